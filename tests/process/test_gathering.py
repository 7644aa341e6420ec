"""Batches and debounces."""

import time
from dataclasses import dataclass

import pytest

from tests.apps import flowing
from tests.support.journal import is_open, note, pass_gate, until
from worker import App, Batch, Debounce, Encrypted, UnusableMessageError, UsageError
from worker.model.encryption_keys import new_key


@dataclass
class Row:
    id: int
    table: str = "a"
    text: str = ""


def batching(batch, **options):
    app = App()

    @app.process(batch=batch, **{"duplicate_key": "id", **options})
    def job(ctx, rows: list[Row]):
        ctx.step(note, "batch", ids=[row.id for row in rows])
        ctx.sleep(0)
        assert [each.data["id"] for each in ctx.messages] == [row.id for row in rows]
        assert is_open("mended") or not any(row.text == "fails" for row in rows)

    return app


def batches(stack):
    return sorted(each["ids"] for each in stack.journal.read("batch"))


def rows(*ids, **more):
    return [{"id": each, **more} for each in ids]


def test_a_batch_closes_by_size_or_time_without_its_bad_messages_and_duplicates(stack):
    stack.embed(batching(Batch(3, wait=1)))
    began = time.time()
    stack.amqp.publish("job", *rows(1, 2, "x", 1, 3), b"{", *rows(4, 2, 5))
    stack.wait_counts("job", completed=2, duplicates=2, dead=2, gathered=5, gathering=0)
    assert batches(stack) == [[1, 2, 3], [4, 5]]
    assert stack.journal.read("batch", ids=[4, 5])[0]["at"] >= began + 1
    found = stack.client.get(stack.client.by_key("job", 5).id)
    assert (found.input, found.gathered) == (rows(4, 5), 2)
    assert 0 < stack.redis().pttl(f"{{{stack.namespace}:job:0}}:key:2") <= 30 * 60_000


def test_it_closes_by_bytes(stack):
    stack.embed(batching(Batch(100, wait=2)))
    mib = "x" * 2**20
    stack.amqp.publish("job", *rows(1, 2, 3, 4, text=mib), *rows(5, text=mib * 5), *rows(6))
    stack.wait_counts("job", completed=4)
    assert batches(stack) == [[1, 2, 3], [4], [5], [6]]


@pytest.mark.parametrize(("key", "options"), [("table", {}), (None, {"serial": "table", "partitions": 4})])
def test_keys_have_batches_of_their_own(stack, key, options):
    stack.embed(batching(Batch(2, "1h", key), **options))
    stack.amqp.publish("job", *[{"id": n, "table": "abc"[n % 3]} for n in (0, 1, 2, 3, 4, 0, 6)])
    stack.wait_counts("job", completed=2, gathering=2, duplicates=1, delayed=0)
    assert batches(stack) == [[0, 3], [1, 4]]
    waiting = stack.client.get(stack.client.by_key("job", 6).id)
    assert waiting.waiting_for[0].startswith("further messages (1 so far), until")
    stack.client.cancel(waiting.id)
    stack.amqp.publish("job", *rows(9, 12, table="a"))
    stack.wait_counts("job", completed=3, gathering=1)
    assert [9, 12] in batches(stack)


def test_it_is_an_ordinary_instance_for_a_retry_a_rerun_a_check_and_a_start(stack):
    stack.embed(batching(Batch(2, "1h"), serial="header:tenant", duplicate_key_ttl=0))
    stack.amqp.publish("job", *rows(1, 2, text="fails"), headers={"tenant": "a"})
    stack.wait_counts("job", failed=1)
    stack.amqp.publish("job", *rows(2), headers={"tenant": "a"})
    stack.wait_counts("job", duplicates=1)
    stack.journal.open("mended")
    assert stack.client.check() == []
    stack.client.retry(failed := stack.only().id)
    stack.wait_status(failed, "completed")
    stack.client.rerun(failed).result(30)
    assert (batches(stack), stack.redis().keys(f"{{{stack.namespace}*:key:*")) == ([[1, 2]] * 2, [])


def test_in_partitions_a_duplicate_is_found_whatever_its_batch_key(stack):
    stack.embed(batching(Batch(1, "1h", "table"), partitions=8))
    stack.amqp.publish("job", *[{"id": 1, "table": each} for each in "abcdef"])
    stack.wait_counts("job", completed=1, duplicates=5)


def test_a_client_starts_a_batch_of_its_own(stack):
    stack.embed(batching(Batch(2, "1h"), serial="table"))
    for client in (stack.client, stack.new_client()):
        with pytest.raises(UsageError, match="a duplicate key of its own"):
            client.start("job", rows(1))
        with pytest.raises(UnusableMessageError, match="different serial keys"):
            client.start("job", rows(1, table="a") + rows(2, table="b"), "key")
        client.start("job", rows(1, 2, 3, table="a"), "key").result(30)
    assert (batches(stack), stack.only().serial_key) == ([[1, 2, 3]], "a")


def test_a_check_finds_a_batch_that_the_new_code_cannot_take(stack):
    stack.embed(batching(Batch(2, "1h")))
    stack.amqp.publish("job", *rows(1))
    stack.wait_counts("job", gathered=1)
    app = App()

    @app.process
    def job(ctx, row: Row): ...

    (finding,) = stack.new_client(app).check()
    assert (finding.kind, "takes no list" in finding.text) == ("input", True)


def test_its_messages_are_encrypted_each_with_the_key_of_its_time(stack):
    old, new = new_key(), new_key()
    app = batching(Batch(2, "1h"))
    worker = stack.embed(app, encryption_keys=[old])
    stack.amqp.publish("job", *rows(1, text="secret"))
    stack.wait_counts("job", gathered=1)
    worker.stop()
    assert isinstance(stack.only().input, Encrypted)
    assert b"secret" not in stack.redis().get(stack.redis().keys(f"{{{stack.namespace}*:payload:*")[0])
    stack.embed(app, encryption_keys=[new, old])
    stack.amqp.publish("job", *rows(2))
    stack.wait_counts("job", completed=1)
    assert batches(stack) == [[1, 2]]


def test_intake_pauses_when_the_batches_that_wait_hold_max_backlog_messages(stack):
    app = App()
    app.process(name="job", batch=Batch(100, 5))(lambda ctx, rows: ctx.step(pass_gate, "go"))
    stack.embed(app, max_backlog=300, concurrency=1, prefetch=100)
    stack.amqp.publish("job", *range(2000))
    until(lambda: stack.counts("job")["gathered"] and stack.amqp.depth("job")[1] == 0)
    assert stack.counts("job")["gathered"] <= 700
    stack.journal.open("go")
    until(lambda: stack.counts("job")["gathered"] >= 2000)


@pytest.mark.slow
def test_with_three_workers_and_kills_no_message_is_lost_or_in_two_batches(stack):
    workers = stack.spawn_many(3, "flowing")
    for number in range(6):
        ids = range(number * 1500, (number + 1) * 1500)
        stack.amqp.publish("bulk", *rows(*ids, *ids[::10]))
        until(lambda: stack.counts("bulk")["gathered"] > ids[0])  # noqa: B023
        holder = stack.redis().get(f"{{{stack.namespace}:bulk:0}}:intake").decode()
        next(each for each in workers if f"-{each.pid}-" in holder).kill()
        workers.append(stack.spawn("flowing"))
    stack.wait_counts("bulk", gathered=9000, waiting=0, enqueued=0, running=0, timeout=120)
    by_instance = {each["instance"]: each["ids"] for each in stack.journal.read("bulk")}
    assert [each for _, ids in sorted(by_instance.items()) for each in ids] == list(range(9000))


def debouncing(debounce, **options):
    app = App()
    app.process(name="job", debounce=debounce, duplicate_key="id", **options)(
        lambda ctx, change: ctx.step(note, "ran", **change)
    )
    return app


def test_a_debounce_runs_the_last_message_of_each_key_once_it_is_quiet(stack):
    stack.embed(debouncing(Debounce("user", 2), search={"change": "id"}))
    stack.amqp.publish("job", *rows(1, 2, user="a"), *rows(3, user="b"))
    stack.wait_counts("job", gathered=3)
    began = time.time()
    handle = stack.new_client().start("job", {"id": 4, "user": "a"})
    assert [[each.id for each in stack.client.find({"change": n})] for n in (2, 4)] == [[], [handle.id]]
    stack.wait_counts("job", completed=2, started=2)
    assert sorted(each["id"] for each in stack.journal.read("ran")) == [3, 4]
    assert stack.journal.read("ran", id=4)[0]["at"] >= began + 2


def test_a_redelivery_neither_extends_the_wait_nor_brings_back_an_older_body(stack):
    first = stack.spawn("flowing", duplicate_key_ttl=0)
    stack.amqp.publish("reindex", *rows(1, 2, user="a"))
    stack.wait_counts("reindex", gathered=2)
    before = stack.only("reindex")
    first.stop()
    stack.embed(flowing.app)
    stack.amqp.publish("reindex", *rows(2, 1, user="a"))
    stack.wait_counts("reindex", duplicates=2)
    assert (stack.only("reindex").input["id"], stack.only("reindex").due) == (2, before.due)


def test_max_wait_bounds_it_and_so_are_its_keys(stack):
    stack.embed(debouncing(Debounce("user", 60, max_wait=61)))
    stack.amqp.publish("job", *rows(*range(1005), user="a"))
    stack.wait_counts("job", gathered=1005)
    time.sleep(1)
    stack.amqp.publish("job", *rows(1005, user="a"))
    stack.wait_counts("job", gathered=1006)
    found, key = stack.only(), f"{{{stack.namespace}:job:0}}:key:"
    assert (found.due - found.created).total_seconds() == 61
    assert (stack.redis().ttl(f"{key}5") > 0, stack.redis().ttl(f"{key}6")) == (True, -1)


def test_the_kit_closes_them_without_waiting(worker_kit):
    app = App()
    app.process(name="sum", batch=Batch(3, "1h"))(lambda ctx, numbers: ctx.step(sum, numbers))
    app.process(name="last", debounce=Debounce("0", "1h"))(lambda ctx, pair: pair[1])
    kit = worker_kit(app)

    def scenario():
        full, _, _, rest = (kit.send("sum", n) for n in (1, 2, 3, 4))
        last, _ = kit.send("last", ["a", 1]), kit.send("last", ["a", 2])
        for handle in (rest, last):
            handle.skip_timer()
        assert (full.result(), rest.result(), last.result()) == (6, 4, 2)

    scenario()
    assert len(kit.instances()) == 3


@pytest.mark.slow
def test_the_kits_crash_test_loses_no_message_of_a_batch(worker_kit):
    app = App()
    app.process(name="sum", batch=Batch(2, "1h"))(lambda ctx, numbers: ctx.step(sum, numbers))
    kit = worker_kit(app)

    def scenario():
        assert [kit.send("sum", 1), kit.send("sum", 2)][0].result() == 3

    assert "after the first checkpoint of sum" in kit.crash_test(scenario)
