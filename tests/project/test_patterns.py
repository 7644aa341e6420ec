"""The examples in examples/patterns, with a real worker killed at each of their commit points in turn."""

import itertools
import json
import re

import pytest

from tests.support.journal import until
from tests.support.stack import BASIC_ACK, ROOT, transition

COMMITS = [
    transition(name)
    for name in ("start", "claim", "checkpoint", "poll", "suspend", "callback", "sent", "finish")
]
# Killed with the write held back, and killed once Redis has made it.
SIDES = pytest.mark.parametrize("side", ["hold", "hold_reply"], ids=["before", "after"])


def example(name):
    return f"{ROOT}/examples/patterns/{name}.py:app"


def nth_commit(number):
    seen = itertools.count(1)
    return lambda chunk: any(commit in chunk for commit in COMMITS) and next(seen) == number


def kill_at_every_commit(stack, name, side, begin, is_done, when_killed=lambda run: None):
    """Run the scenario with a kill at its first commit, then its second, and so on.

    Returns the number of runs.
    """
    redis = stack.proxy(stack.redis_server)

    def spawn():
        return stack.spawn(example(name), redis_url=redis.address, lease=1)

    worker = spawn()
    for run in itertools.count(1):
        trap = redis.on(nth_commit(run), side)
        begin(run)
        until(lambda: trap.fired or is_done(run), f"run {run}")  # noqa: B023
        if not trap.fired:
            trap.release()
            return run
        worker.kill()
        when_killed(run)
        redis.cut()
        trap.release()
        worker = spawn()
        until(lambda: is_done(run), lambda: f"run {run} to recover: {stack.client.stats()}")  # noqa: B023


def has_completed(stack, count, *processes):
    counts = stack.client.stats()["processes"]
    return all((counts[name]["completed"], counts[name]["outboxes"]) == (count, 0) for name in processes)


@pytest.mark.slow
@pytest.mark.timeout(400)
@SIDES
def test_async_to_async_killed_at_every_commit(stack, side):
    runs = kill_at_every_commit(
        stack,
        "async_to_async",
        side,
        lambda run: stack.amqp.publish("loans", {"loan_id": run, "amount": 900}),
        lambda run: has_completed(stack, run, "apply_for_loan", "rate"),
    )
    assert runs > 12
    assert (stack.counts("apply_for_loan")["started"], stack.counts("rate")["started"]) == (runs, runs)
    assert {stack.client.get(each.id).result for each in stack.client.list("apply_for_loan")} == {"granted"}
    assert stack.redis().zcard(f"{{{stack.namespace}:apply_for_loan:0}}:mailbox") == 0


def test_async_to_async_shows_what_it_received_and_sent(stack):
    stack.spawn(example("async_to_async"))
    stack.amqp.publish("loans", {"loan_id": 1, "amount": 5000})
    until(lambda: has_completed(stack, 1, "apply_for_loan", "rate"))
    loan = stack.only("apply_for_loan")
    assert loan.result == "refused"
    assert [(each.routing_key, each.state) for each in loan.outbox] == [("rating-requests", "sent")]
    assert [(each.name, each.state, each.data["score"]) for each in loan.callbacks] == [
        ("rating", "handled", 500)
    ]
    assert stack.only("rate").duplicate_key == loan.outbox[0].message_id


@SIDES
@pytest.mark.slow
def test_async_to_sync_killed_at_every_commit(stack, side):
    stack.amqp.declare("answers")

    def nothing_is_confirmed_early(run):
        if stack.counts("make_quote")["completed"] < run:
            until(lambda: stack.amqp.depth("quotes") == (1, 0), "the message to come back")

    runs = kill_at_every_commit(
        stack,
        "async_to_sync",
        side,
        lambda run: stack.amqp.publish("quotes", {"quote_id": run, "items": 3}, reply_to="answers"),
        lambda run: has_completed(stack, run, "make_quote") and stack.unconfirmed("quotes") == 0,
        nothing_is_confirmed_early,
    )
    assert runs > 2
    assert stack.counts("make_quote")["started"] == runs
    replies = {properties.message_id: json.loads(body) for properties, body in stack.amqp.take("answers")}
    assert list(replies.values()) == [{"quote_id": run, "price": 120} for run in range(1, runs + 1)]
    pricings = re.findall(
        r"quote (\d+) with idempotency key ([\w-]+)", "".join(each.log for each in stack.workers)
    )
    # Only a kill before the first commit rolls the step back, and it then runs again under the same key.
    assert len(pricings) == runs + (side == "hold")
    assert len(set(pricings)) == runs


@pytest.mark.slow
def test_async_to_sync_killed_between_its_end_and_its_ack_answers_once(stack):
    stack.amqp.declare("answers")
    rabbit = stack.proxy(stack.rabbit)
    worker = stack.spawn(example("async_to_sync"), amqp_url=rabbit.address)
    ack = rabbit.on(BASIC_ACK, "hold")
    stack.amqp.publish("quotes", {"quote_id": 1, "items": 3}, reply_to="answers")
    ack.wait()
    worker.kill()
    stack.spawn(example("async_to_sync"))
    stack.wait_counts("make_quote", completed=1, duplicates=1, outboxes=0)
    assert len({properties.message_id for properties, _ in stack.amqp.take("answers", 1)}) == 1


@pytest.mark.slow
@SIDES
def test_acknowledge_then_go_on_killed_at_every_commit(stack, side):
    stack.amqp.declare("answers")
    replies = {}

    def read_replies(run):
        for properties, body in stack.amqp.take("answers"):
            if properties.message_id not in replies:
                replies[properties.message_id] = reply = json.loads(body)
                # Not before it is durable, or this finds nothing; and not only at the end, which needs this.
                assert stack.client.get(reply["instance_id"]).status != "completed"
                stack.client.send_callback(reply["instance_id"], "inspected")
        return has_completed(stack, run, "handle_claim")

    runs = kill_at_every_commit(
        stack,
        "acknowledge_then_go_on",
        side,
        lambda run: stack.amqp.publish("claims", {"claim_id": run}, reply_to="answers"),
        read_replies,
        read_replies,
    )
    assert runs > 4
    assert [reply["accepted"] for reply in replies.values()] == list(range(1, runs + 1))


def test_acknowledge_then_go_on_replies_once_durable_and_before_the_end(stack):
    stack.amqp.declare("answers")
    redis = stack.proxy(stack.redis_server)
    stack.spawn(example("acknowledge_then_go_on"), redis_url=redis.address)
    commit = redis.on(transition("checkpoint"), "hold")
    stack.amqp.publish("claims", {"claim_id": 1}, reply_to="answers", correlation_id="c1")
    commit.wait()
    assert stack.amqp.depth("answers")[0] == 0
    commit.release()

    ((properties, body),) = stack.amqp.take("answers", 1)
    instance_id = json.loads(body)["instance_id"]
    assert properties.correlation_id == "c1"
    stack.wait_status(instance_id, "waiting")
    stack.client.send_callback(instance_id, "inspected")
    assert stack.wait_status(instance_id, "completed").result == "claim 1 settled"
