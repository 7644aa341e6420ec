"""`expect=`: a callback or an answer that does not fit goes to the dead queue, and the wait stays open."""

import asyncio
import time
from dataclasses import dataclass
from datetime import date

import pytest

from tests.support.journal import note, pass_gate, until
from tests.support.stack import transition
from worker import App, Callback, DefinitionError, InstanceFailedError, ReceiveTimeoutError


@dataclass
class Paid:
    amount: int
    on: date


GOOD, BAD = {"amount": 5, "on": "2030-01-02"}, {"amount": "lots"}
DECODED = "Paid(amount=5, on=datetime.date(2030, 1, 2))"


def dead(stack, count=1):
    until(lambda: len(stack.client.dead_messages()) >= count, "the dead messages")
    return stack.client.dead_messages()


def paying(kind="def", timeout=None, **options):
    app = App()

    def job(ctx, body):
        ctx.step(pass_gate, "begin")
        paid = ctx.receive("paid", "order", timeout, expect=Paid)
        ctx.sleep(0.01)  # so that a replay gets it too
        return repr(paid)

    async def with_tasks(ctx, body):
        await ctx.step(pass_gate, "begin")
        paid, _ = await asyncio.gather(ctx.receive("paid", "order", timeout, expect=Paid), ctx.sleep(0.01))
        await ctx.sleep(0.01)
        return repr(paid)

    app.process(name="job", **options)(job if kind == "def" else with_tasks)
    return app


@pytest.mark.parametrize(("kind", "partitions"), [("def", 1), ("tasks", 1), ("def", 5)])
@pytest.mark.parametrize("early", [False, True], ids=["awaited", "early"])
def test_a_callback_that_does_not_fit_goes_dead_and_the_next_one_counts(stack, kind, partitions, early):
    stack.embed(paying(kind, partitions=partitions))
    handle = stack.client.start("job", {})
    if not early:
        stack.journal.open("begin")
        stack.wait_status(handle.id, "waiting")
    for body in (BAD, {}, GOOD):
        stack.client.send_callback("job", "paid", body, correlation_id="order")
    stack.journal.open("begin")
    assert handle.result(30) == DECODED
    reasons = sorted(each.reason for each in dead(stack, 2))
    assert len(reasons) == stack.counts("job")["dead"] == 2
    assert reasons[1].startswith(f"for instance {handle.id}, the body is not a valid Paid: amount: should be")


def test_the_wait_keeps_its_deadline(stack):
    stack.embed(paying(timeout=3))
    stack.journal.open("begin")
    handle = stack.client.start("job", {})
    (before,) = stack.wait_status(handle.id, "waiting").waits
    stack.client.send_callback("job", "paid", BAD, correlation_id="order")
    dead(stack)
    assert stack.wait_status(handle.id, "waiting").waits == [before]
    with pytest.raises(InstanceFailedError, match="no callback paid came in time"):
        handle.result(30)


def test_a_good_one_that_came_in_time_counts_though_no_worker_ran_until_after_the_deadline(stack):
    worker = stack.embed(paying(timeout=2.5))
    stack.journal.open("begin")
    handle = stack.client.start("job", {})
    (wait,) = stack.wait_status(handle.id, "waiting").waits
    worker.stop()
    for body in (BAD, GOOD):
        stack.client.send_callback("job", "paid", body, correlation_id="order")
    time.sleep(max(wait.deadline.timestamp() - time.time(), 0))
    stack.embed(paying(timeout=2.5))
    assert handle.result(30) == DECODED


def test_a_mended_callback_may_have_the_id_of_the_rejected_one(stack):
    stack.embed(paying())
    stack.journal.open("begin")
    handle = stack.client.start("job", {})
    assert stack.client.send_callback("job", "paid", BAD, correlation_id="order", message_id="m")
    dead(stack)
    assert stack.client.send_callback("job", "paid", GOOD, correlation_id="order", message_id="m")
    assert handle.result(30) == DECODED


def test_a_crash_after_the_rejection_neither_loses_nor_repeats_it(stack):
    redis = stack.proxy(stack.redis_server)
    worker = stack.embed(paying(), redis_url=redis.address, lease=1)
    stack.journal.open("begin")
    handle = stack.client.start("job", {})
    stack.wait_status(handle.id, "waiting")
    rejecting = redis.on(transition("reject"), "hold")
    stack.client.send_callback("job", "paid", BAD, correlation_id="order")
    rejecting.wait()
    worker._ask_to_stop(None)
    worker.wait()
    stack.embed(paying())
    stack.client.send_callback("job", "paid", GOOD, correlation_id="order")
    assert (handle.result(30), len(dead(stack))) == (DECODED, 1)


def test_the_type_of_a_declared_callback_holds_wherever_it_comes_from(stack):
    app = App()

    @app.process(callbacks=[Callback("paid", "payments", expect=Paid)])
    def job(ctx, body):
        return repr(ctx.receive_any(["paid", "refused"], "order").data)

    stack.embed(app)
    stack.amqp.publish("payments", BAD, correlation_id="nobody waits for this")
    assert [each.queue for each in dead(stack)] == ["payments"]
    handle = stack.client.start(job, {})
    stack.client.send_callback("job", "paid", BAD, correlation_id="order")
    assert sorted(each.queue for each in dead(stack, 2)) == ["job", "payments"]
    stack.amqp.publish("payments", GOOD, correlation_id="order")
    assert handle.result(30) == DECODED


@pytest.mark.parametrize("together", [False, True], ids=["in turn", "both before the process looks"])
def test_an_answer_that_does_not_fit_goes_dead_and_the_next_one_counts(stack, together):
    app = App()
    app.process(name="job")(lambda ctx, body: repr(ctx.request("prices", {}, timeout=60, expect=Paid)))
    stack.amqp.declare("prices")
    stack.embed(app)
    handle = stack.client.start("job", {})
    ((request, _),) = stack.amqp.take("prices", 1)
    stack.wait_status(handle.id, "waiting")
    if together:
        stack.client.pause(handle.id)
    for body in (BAD, [], GOOD):
        stack.amqp.publish(request.reply_to, body, correlation_id=request.correlation_id)
    if together:
        stack.amqp.publish(request.reply_to, {}, correlation_id="which is no request's")
        dead(stack)
        stack.client.resume(handle.id)
    assert handle.result(30) == DECODED
    assert {each.queue for each in dead(stack, 2 + together)} == {request.reply_to}
    assert stack.amqp.take("prices") == []


UNTYPED = "got = ctx.receive('paid', timeout=3)"
TYPED = "got = ctx.receive('paid', timeout=3, expect=dict[str, int])"


@pytest.mark.slow
def test_an_instance_that_a_malformed_callback_has_failed_is_mended_by_expect_and_a_retry(stack, deploy):
    deploy(f"{UNTYPED}; got['amount'] + 1")
    handle = stack.client.start("job", {})
    stack.client.send_callback(handle.id, "paid", BAD)
    (wait,) = stack.wait_status(handle.id, "failed").waits
    time.sleep(max(wait.deadline.timestamp() - time.time(), 0))
    deploy(f"{TYPED}; got['amount'] + 1")
    stack.client.retry(handle.id)
    assert dead(stack)[0].message.data == BAD
    for name in ("paid", "go"):
        stack.client.send_callback(handle.id, name, {"amount": 1})
    assert handle.result(30) == {"amount": 1}


def test_one_that_the_process_has_acted_on_is_never_taken_back(stack, deploy):
    deploy(f"{UNTYPED}; ctx.step(note, 'shipped')")
    handle = stack.client.start("job", {})
    stack.client.send_callback(handle.id, "paid", BAD)
    stack.journal.wait("shipped")
    deploy(f"{TYPED}; ctx.step(note, 'shipped')")
    assert [each.kind for each in stack.client.check()] == ["outcome"]
    stack.client.send_callback(handle.id, "go")
    assert "no longer fits its type" in stack.wait_status(handle.id, "paused").error
    assert stack.client.dead_messages() == []


@pytest.mark.slow
def test_the_kit_crashes_it_at_every_boundary(worker_kit):
    app, got = App(), []

    @app.process
    def job(ctx, body):
        try:
            return ctx.receive("paid", timeout="1h", expect=Paid).amount
        except ReceiveTimeoutError:
            ctx.step(note, "late")

    kit = worker_kit(app)

    def scenario():
        handle = kit.send(job, {})
        for body in (BAD, GOOD):
            kit.send_callback(handle, "paid", body)
        got.append((handle.result(), *{each.data["amount"] for each in kit.dead_messages()}))

    tried = kit.crash_test(scenario)
    assert set(got) == {(5, "lots")} and any("rejecting" in each for each in tried)


def test_a_type_that_no_body_can_have_is_refused(stack):
    class Opaque: ...

    with pytest.raises(DefinitionError, match="cannot be read as Opaque"):
        Callback("paid", "payments", expect=Opaque)
    app = App()
    app.process(name="job")(lambda ctx, body: ctx.request("prices", {}, expect=Opaque))
    stack.embed(app)
    with pytest.raises(InstanceFailedError, match="expect: a body cannot be read as Opaque"):
        stack.client.start("job", {}).result(30)
