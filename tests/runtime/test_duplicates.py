"""One duplicate key starts one instance."""

import logging
import random
from collections import Counter
from contextlib import suppress

import pytest

from tests.support.journal import note, pass_gate, until
from worker import App, DuplicateError, InstanceFailedError, Retry, current_step, step


def app_with(**options):
    app = App()

    @app.process(name="job", **options)
    def job(ctx, body):
        ctx.step(note, "ran")
        if body.get("block"):
            ctx.step(pass_gate, "go")
        assert not body.get("fail")

    return app


def key_ttl(stack, key):
    return stack.redis().pttl(f"{{{stack.namespace}:job:0}}:key:{key}")


@pytest.mark.slow
def test_8_workers_given_20_copies_each_of_500_keys_start_500_instances(stack):
    workers = stack.spawn_many(8, "orders", lease=15, concurrency=16, log_level="info", sweep_interval=1)
    orders = [{"id": key} for key in range(500) for _ in range(20)]
    # Some copies stay side by side, so that they reach different workers at the same moment.
    random.Random(1).shuffle(later := orders[5000:])
    stack.amqp.publish("orders", *orders[:5000], *later)

    counts = stack.wait_counts("fulfil", completed=500, duplicates=9500, timeout=90)
    assert counts["started"] == 500
    assert Counter(entry["id"] for entry in stack.journal.read("charge")) == Counter(range(500))
    assert {entry["pid"] for entry in stack.journal.read()} == {worker.pid for worker in workers}


@pytest.mark.parametrize(
    ("options", "messages", "keys"),
    [
        ({}, [({}, {"message_id": "a"}), ({}, {"message_id": "a"}), ({}, {"message_id": "b"})], {"a", "b"}),
        (
            {"duplicate_key": "o.id"},
            [({"o": {"id": each}}, {}) for each in (42, 42.0, "42", 43)],
            {"42", "43"},
        ),
        ({"duplicate_key": "header:k"}, [({}, {"headers": {"k": each}}) for each in (1, "1", b"1")], {"1"}),
        ({"duplicate_key": "property:correlation_id"}, [({}, {"correlation_id": "c"})] * 2, {"c"}),
        ({"duplicate_key": lambda m: m.data["n"] % 2}, [({"n": n}, {}) for n in (1, 2, 3)], {"0", "1"}),
    ],
)
def test_every_key_rule(stack, options, messages, keys):
    stack.embed(app_with(**options))
    for body, properties in messages:
        stack.amqp.publish("job", body, **properties)
    stack.wait_counts("job", completed=len(keys), duplicates=len(messages) - len(keys))
    assert {found.duplicate_key for found in stack.client.list()} == keys


def test_the_parts_of_a_tuple_key_stay_apart(stack):
    stack.embed(app_with(duplicate_key=("x", "y")))
    stack.amqp.publish("job", {"x": "a:b", "y": "c"}, {"x": "a", "y": "b:c"}, {"x": "a", "y": "b:c"})
    stack.wait_counts("job", completed=2, duplicates=1)


@pytest.mark.parametrize(
    "options", [{"duplicate_key": None}, {"duplicate_key": "id", "duplicate_detection": False}]
)
def test_without_detection_every_copy_runs(stack, options):
    stack.embed(app_with(**options))
    stack.amqp.publish("job", {"id": 1}, {"id": 1}, {}, message_id="same")
    stack.wait_counts("job", completed=3, duplicates=0, dead=0)


def test_a_key_cannot_expire_while_its_instance_runs_and_its_time_runs_from_the_end(stack):
    stack.embed(app_with(duplicate_key="id", duplicate_key_ttl="2s"))
    stack.amqp.publish("job", {"id": 1, "block": True})
    stack.journal.wait("ran")
    assert key_ttl(stack, 1) == -1
    stack.journal.open("go")
    assert 0 < until(lambda: max(key_ttl(stack, 1), 0)) <= 2000
    until(lambda: key_ttl(stack, 1) == -2)
    stack.amqp.publish("job", {"id": 1})
    stack.wait_counts("job", completed=2, duplicates=0)


def test_ttl_0_frees_the_key_at_the_end_but_a_kept_failure_holds_it(stack):
    stack.embed(app_with(duplicate_key="id", duplicate_key_ttl=0))
    stack.amqp.publish("job", {"id": "good"}, {"id": "bad", "fail": True})
    stack.wait_counts("job", completed=1, failed=1)
    stack.amqp.publish("job", {"id": "good"}, {"id": "bad", "fail": True})
    stack.wait_counts("job", completed=2, failed=1, duplicates=1)

    stack.client.purge(stack.client.list(status="failed")[0].id)
    stack.amqp.publish("job", {"id": "bad"})
    stack.wait_counts("job", completed=3, failed=0, duplicates=1)


def test_ttl_forever_outlives_the_instance(stack):
    stack.embed(app_with(duplicate_key="id", duplicate_key_ttl=-1, keep_completed=0))
    stack.amqp.publish("job", {"id": 1})
    stack.wait_counts("job", completed_total=1, completed=0)
    assert key_ttl(stack, 1) == -1
    stack.amqp.publish("job", {"id": 1})
    stack.wait_counts("job", started=1, duplicates=1)


def test_all_that_a_finished_instance_leaves_expires(stack):
    app = app_with(duplicate_key="id", serial="id", search={"number": "id"})
    stack.embed(app, keep_completed=0.3, keep_failed=0.3, duplicate_key_ttl=0.3)
    stack.amqp.publish("job", {"id": 1}, {"id": 2, "fail": True})
    stack.wait_counts("job", completed_total=1, failed_total=1)
    redis = stack.redis()

    def kinds():
        return {key.decode().split("}:")[1].split(":")[0] for key in redis.keys(f"{{{stack.namespace}:job:*")}

    until(
        lambda: kinds() <= {"meta", "counts", "leases", "worker-leases", "receipt", "intake", "marks"}, kinds
    )


def test_on_duplicate_gets_the_message_and_the_original_and_a_different_body_is_a_warning(stack, caplog):
    seen = []

    def on_duplicate(message, original):
        seen.append((message.data, original))
        raise RuntimeError("a broken hook must not hold the message")

    worker = stack.embed(app_with(duplicate_key="id", on_duplicate=on_duplicate))
    stack.amqp.publish("job", {"id": 1, "amount": 5}, {"id": 1, "amount": 6})
    until(lambda: seen)
    assert seen == [({"id": 1, "amount": 6}, stack.only().id)]
    worker.stop()
    assert stack.amqp.depth("job") == (0, 0)
    warnings = [record.getMessage() for record in caplog.records if record.levelno == logging.WARNING]
    assert warnings == ["a duplicate's body differs from the original's: is the duplicate key too broad?"]


def test_a_message_with_no_key_warns_once_and_its_redelivery_is_counted(stack, caplog):
    stack.amqp.declare("job")
    stack.amqp.publish("job", {}, {}, {})
    with stack.amqp.channel() as channel:
        channel.basic_get("job")  # unconfirmed, so it comes back as a redelivery
    stack.embed(app_with())
    stack.wait_counts("job", completed=3, keyless_redeliveries=1)
    assert sum("no duplicate key" in record.getMessage() for record in caplog.records) == 1


@pytest.mark.parametrize("partitions", [1, 4])
def test_a_manual_first_checkpoint_stores_earlier_steps_with_a_key_that_they_found(stack, partitions):
    app = App()

    @app.process(first_checkpoint="manual", duplicate_key=None, partitions=partitions)
    def job(ctx, body):
        key = ctx.step(
            step(name="look_up")(lambda: (note("look up"), pass_gate("go"), body["alias"].lower())[-1])
        )
        ctx.checkpoint(duplicate_key=key)
        ctx.checkpoint(duplicate_key=key)
        ctx.step(note, "pay")
        return ctx.instance_id

    worker = stack.embed(app)
    stack.amqp.publish("job", {"alias": "A"}, {"alias": "a"})
    stack.journal.wait("look up", 2)
    assert stack.counts("job")["started"] == 0
    stack.journal.open("go")
    stack.wait_counts("job", completed=1, duplicates=1)
    found = stack.only()
    assert (found.duplicate_key, found.result) == ("a", found.id)
    assert [each.name for each in found.steps] == ["look_up#1", "note#1"]
    worker.stop()
    assert stack.amqp.depth("job") == (0, 0)


def test_a_process_can_handle_its_duplicate_and_answer_the_caller(stack):
    app = App()

    @app.process(first_checkpoint="manual", duplicate_key="id")
    def job(ctx, body):
        ctx.publish("answers", "about to pay")
        try:
            ctx.checkpoint()
        except DuplicateError as duplicate:
            if body["answer"]:
                ctx.reply({"already": duplicate.instance_id})
            return
        ctx.step(note, "pay")

    stack.amqp.declare("answers")
    stack.embed(app)
    stack.amqp.publish("job", {"id": 1})
    stack.wait_counts("job", completed=1)
    original = stack.only().id
    stack.amqp.publish("job", {"id": 1, "answer": False}, {"id": 1, "answer": True}, reply_to="answers")
    stack.wait_counts("job", duplicates=2, completed=2, outboxes=0)
    assert [body for _, body in stack.amqp.take("answers", 2)] == [
        b"about to pay",
        b'{"already":"%s"}' % original.encode(),
    ]
    assert stack.journal.events() == ["pay"]


def test_a_different_key_after_the_first_checkpoint_is_an_error(stack):
    app = App()

    @app.process
    def job(ctx, body):
        ctx.checkpoint(duplicate_key="another")

    stack.embed(app)
    with pytest.raises(InstanceFailedError, match="only its first checkpoint can store one"):
        stack.client.start(job, {}, duplicate_key="first").result(30)


def test_an_instance_that_fails_before_its_first_checkpoint_is_kept_for_retry(stack):
    app, faults = App(), [ConnectionError("down")]

    @step(retry=Retry(attempts=1))
    def flaky():
        if faults:
            raise faults.pop()

    @app.process(first_checkpoint="manual")
    def job(ctx, body):
        ctx.step(note, "first")
        ctx.step(flaky)

    stack.embed(app)
    stack.amqp.publish("job", {})
    stack.wait_counts("job", failed=1)
    stack.client.retry(stack.only().id)
    stack.wait_counts("job", completed=1)
    assert stack.journal.events() == ["first"]


@pytest.mark.parametrize("stored_early_by", ["a client", "a failure"])
def test_a_manual_checkpoint_claims_its_key_for_an_instance_that_was_stored_early(stack, stored_early_by):
    app, faults = App(), [ConnectionError()] * (2 * (stored_early_by == "a failure"))

    @step(retry=Retry(attempts=1))
    def look_up():
        if faults:
            raise faults.pop()
        return "invoice"

    @app.process(first_checkpoint="manual")
    def job(ctx, body):
        with suppress(DuplicateError):
            ctx.checkpoint(duplicate_key=ctx.step(look_up))
            ctx.step(note, "pay")
        ctx.sleep(0.01)

    stack.embed(app, duplicate_key_ttl=60)
    if stored_early_by == "a client":
        for key in ("first", "second"):
            stack.client.start(job, {}, key)
    else:
        stack.amqp.publish("job", {}, {})
        stack.wait_counts("job", failed=2)
        for failed in stack.client.list():
            stack.client.retry(failed.id)
    stack.wait_counts("job", completed=2, duplicates=1)
    assert stack.journal.events() == ["pay"]
    keys = ["invoice", "first", "second"] if stored_early_by == "a client" else ["invoice"]
    assert all(0 < key_ttl(stack, key) <= 60_000 for key in keys)


def test_a_like_message_after_the_keys_time_gets_new_idempotency_keys(stack):
    app = App()

    @app.process(duplicate_key="id", duplicate_key_ttl=0.05, confirm="on_completion")
    def job(ctx, body):
        ctx.step(lambda: note("top up", key=current_step().idempotency_key))

    stack.embed(app)
    for day in (1, 2):
        stack.amqp.publish("job", {"id": 1})
        stack.wait_counts("job", completed=day)
        until(lambda: key_ttl(stack, 1) == -2)
    assert len({entry["key"] for entry in stack.journal.read()}) == 2


@pytest.mark.parametrize("told_apart_by", ["a header", "a step"])
def test_like_messages_that_get_two_duplicate_keys_share_no_idempotency_key(stack, told_apart_by):
    app, tenants = App(), ["acme", "globex"]

    def charge(when):
        note(when, key=current_step().idempotency_key)

    @app.process(first_checkpoint="manual", duplicate_key=None)
    def job(ctx, body):
        ctx.step(charge, "before")
        ctx.publish("out", "before")
        ctx.checkpoint(duplicate_key=ctx.message.headers.get("tenant") or ctx.step(tenants.pop))
        ctx.step(charge, "after")
        ctx.publish("out", "after")

    stack.amqp.declare("out")
    stack.embed(app)
    for tenant in list(tenants):
        headers = {"tenant": tenant} if told_apart_by == "a header" else {}
        stack.amqp.publish("job", {}, message_id="invoice-1", headers=headers)
    assert len({properties.message_id for properties, _ in stack.amqp.take("out", 4)}) == 4
    keys = [len({each["key"] for each in stack.journal.read(when)}) for when in ("before", "after")]
    # Until a step has told them apart, the second could be the first's redelivery.
    assert keys == [2 if told_apart_by == "a header" else 1, 2]


def test_a_child_that_a_duplicate_had_meant_to_spawn_counts_as_cancelled(stack):
    app = App()
    app.process(name="kid")(lambda ctx, body: "ran")

    @app.process(first_checkpoint="manual", duplicate_key="id")
    def job(ctx, body):
        child = ctx.spawn("kid", {})
        ctx.publish("nowhere-needed", 1) if body["second"] else None
        with suppress(DuplicateError):
            ctx.checkpoint()
        try:
            return child.result()
        except InstanceFailedError as error:
            return error.status

    stack.embed(app)
    for second in (False, True):
        stack.amqp.publish("job", {"id": 1, "second": second})
        stack.wait_counts("job", completed=1 + second, outboxes=0)
    duplicate, original = [stack.client.get(each.id) for each in stack.client.list("job")]
    assert (original.result, duplicate.result, duplicate.children, duplicate.outbox) == (
        "ran",
        "cancelled",
        [],
        [],
    )
    assert stack.counts("kid")["started"] == 1
