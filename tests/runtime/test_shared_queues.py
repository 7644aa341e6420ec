"""Several processes on one queue, by `when`."""

import pytest

from tests.support.journal import note, pass_gate, until
from worker import App, Binding, DefinitionError, UsageError


def noting(app, name, **options):
    app.process(name=name, **{"queue": "events"} | options)(lambda ctx, body: ctx.step(note, name, body=body))


def bodies(stack, name):
    return [each["body"] for each in stack.journal.read(name)]


def test_the_first_that_matches_takes_it_and_one_with_no_when_takes_the_rest(stack):
    app = App()
    noting(app, "rest")
    noting(app, "urgent", when={"type": ["created", "changed"], "header:level": 1})
    noting(app, "created", when={"type": "created"})
    noting(app, "large", when={lambda message: message.data["size"] > 9: True})
    stack.embed(app)
    stack.amqp.publish("events", {"type": "changed"}, headers={"level": "1"})
    stack.amqp.publish("events", {"type": "created", "size": 10}, {"size": 10}, {"size": 1}, {"type": []})
    until(lambda: len(stack.journal.read()) == 5)
    assert [bodies(stack, name) for name in ("urgent", "created", "large")] == [
        [{"type": "changed"}],
        [{"type": "created", "size": 10}],
        [{"size": 10}],
    ]


def test_what_none_takes_is_dead_once_and_can_be_replayed_to_a_new_process(stack):
    app = App()
    for name in ("created", "changed"):
        noting(
            app, name, when={"property:routing_key": f"order.{name}"}, bindings=[Binding("shop", "order.*")]
        )
    noting(app, "paid", when={"property:routing_key": "payment.in"}, bindings=[Binding("shop", "payment.in")])
    worker = stack.embed(app)
    for key in ("order.created", "order.lost", "payment.in"):
        stack.amqp.publish(key, key, exchange="shop")
    stack.journal.wait("paid")
    (dead,) = until(stack.client.dead_messages)
    assert dead.reason == "it matches the `when` of no process of this queue (created, changed, paid)"
    assert [each.name for each in stack.client.queues()].count("events") == 1
    worker.stop()
    noting(app, "lost", when={"property:routing_key": "order.lost"})
    stack.embed(app)
    assert stack.client.replay_dead("events") == 1
    assert stack.journal.wait("lost")[0]["body"] == "order.lost"


def test_a_rule_that_raises_and_a_body_that_cannot_be_read_go_dead(stack):
    app = App()
    noting(app, "one", when={lambda message: 1 / message.data["n"]: 1})
    stack.embed(app)
    stack.amqp.publish("events", {"n": 0}, b"\xff", {"n": 1})
    stack.journal.wait("one")
    until(lambda: len(stack.client.dead_messages()) == 2)
    assert "ZeroDivisionError" in str([each.reason for each in stack.client.dead_messages()])


def test_each_has_its_own_duplicate_keys_and_confirm_policy(stack):
    app = App()
    for name, confirm in (("early", "after_checkpoint"), ("late", "on_completion")):
        app.process(name=name, queue="events", when={"type": name}, duplicate_key="id", confirm=confirm)(
            lambda ctx, body: ctx.step(pass_gate, "go")
        )
    stack.embed(app)
    stack.amqp.publish("events", *[{"type": name, "id": 1} for name in ("early", "late", "early")])
    stack.wait_counts("early", running=1, duplicates=1)
    stack.wait_counts("late", running=1, duplicates=0)
    until(lambda: stack.unconfirmed("events") == 1)
    stack.journal.open("go")


@pytest.mark.slow
def test_serial_ones_keep_their_order_beside_others_through_kills(stack):
    workers = stack.spawn_many(2, "sharing", lease=1)
    events = [
        {"type": kind, "account": n % 3, "id": n} for n in range(150) for kind in ("move", "audit", "unknown")
    ]
    stack.amqp.publish("events", *events[:300])
    stack.journal.wait("move", 10)
    for worker in workers:
        worker.kill()
    stack.amqp.publish("events", *events[300:])
    stack.spawn_many(2, "sharing", lease=1)
    for name in ("move", "audit", "other"):
        stack.wait_counts(name, completed=150, started=150)
    for account in range(3):
        seen = [each["id"] for each in stack.journal.read("move", account=account)]
        assert seen == sorted(seen) and len(set(seen)) == 50


def test_beside_a_serial_one_the_backlog_of_another_is_bounded_too(stack):
    app = App()
    noting(app, "move", when={"type": "move"}, serial=True)
    app.process(name="slow", queue="events", concurrency=1, max_backlog=5)(
        lambda ctx, _: ctx.step(pass_gate, "go")
    )
    stack.embed(app, prefetch=2)
    stack.amqp.publish("events", *[{}] * 30)
    until(lambda: stack.counts("slow")["enqueued"] >= 5 and stack.amqp.depth("events")[1] == 0)
    assert stack.counts("slow")["started"] < 12
    stack.journal.open("go")
    stack.wait_counts("slow", completed=30)


def test_a_dead_callback_goes_back_to_its_own_process(stack):
    app = App()
    noting(app, "first", when={"type": "first"})
    app.process(name="second", queue="events")(lambda ctx, body: ctx.receive("go", "x"))
    stack.embed(app, keep_callbacks=1)
    stack.client.send_callback("second", "go", 7, correlation_id="x")
    until(stack.client.dead_messages)
    handle = stack.client.start("second", {})
    stack.wait_status(handle.id, "waiting")
    assert (stack.client.replay_dead(), handle.result(30)) == (1, 7)


@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [
        ({}, {}, "give each a queue of its own, or a `when`"),
        ({"when": {"a": [1, 2]}}, {"when": {"a": "1", "b": 1}}, "put the narrower first"),
        ({"when": {"a": 1}}, {"queue_type": "quorum"}, "the same queue_type"),
        ({"when": {"a": 1}, "serial": True}, {"first_checkpoint": "manual"}, "two needs first_checkpoint"),
    ],
)
def test_a_combination_that_cannot_work_is_refused(first, second, reason):
    app = App()
    noting(app, "one", **first)
    noting(app, "two", **second)
    with pytest.raises(DefinitionError, match=f"both consume queue events, .*{reason}"):
        app.worker()


@pytest.mark.parametrize(
    ("when", "reason"),
    [
        ({}, "is a dict"),
        ("type", "is a dict"),
        ({"type": []}, "no value"),
        ({"type": None}, "no message can have"),
        ({"headers:type": 1}, "misspelt"),
        ({("a", "b"): "ab"}, "a tuple of as many"),
        ({"property:routing_key": "order.*"}, "no wildcards"),
    ],
)
def test_a_wrong_when_is_refused(when, reason):
    with pytest.raises(DefinitionError, match=f"process one: .*{reason}"):
        noting(App(), "one", when=when)


def test_the_kit_says_when_a_message_went_to_another_process(worker_kit):
    app = App()
    first = app.process(name="first", queue="events", when={("a", "b"): [(1, 2)]})(lambda ctx, body: 1)
    app.process(name="second", queue="events")(lambda ctx, body: 2)
    kit = worker_kit(app)
    assert [kit.send(first, {"a": 1, "b": 2}).result(), kit.send("events", {"a": 1}).result()] == [1, 2]
    with pytest.raises(UsageError, match="it went to second"):
        kit.send(first, {})
