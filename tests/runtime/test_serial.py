"""Serial processes and max_running."""

import asyncio
import random
import signal
import sqlite3
import time
from contextlib import closing
from itertools import groupby

import pytest

from tests.support.journal import is_open, note, pass_gate, until
from tests.support.stack import ROOT
from worker import App, Message, Retry, StatusError, step
from worker.broker.interface import Queue
from worker.broker.rabbit import RabbitBroker


def assert_in_order_with_no_overlap(stack, keys, per_key):
    for key in keys:
        entries = stack.journal.read(key=key)
        # Any overlap, or any step out of order, would split one of these runs in two.
        runs = [each for each, _ in groupby((entry["n"], entry["half"]) for entry in entries)]
        assert runs == [(n, half) for n in range(per_key) for half in (1, 2)], key
        assert {(entry["n"], entry["half"]) for entry in entries if entry["event"] == "end"} == set(runs)


@pytest.mark.parametrize(
    ("kills", "queue", "partitions"),
    [(0, "ours", 1), (4, "theirs", 1), pytest.param(4, "ours", 3, marks=pytest.mark.slow)],
)
def test_4_workers_20_keys_and_1000_messages_keep_order_with_no_overlap(stack, kills, queue, partitions):
    if queue == "theirs":
        stack.amqp.declare("post")
    # A small backlog keeps intake going, and changing hands, for the whole run.
    settings = {
        "lease": 2,
        "prefetch": 10,
        "max_backlog": 100 // partitions,
        "process__post__partitions": partitions,
    }
    workers = stack.spawn_many(4, "serial", **settings)
    stack.amqp.publish(
        "post", *[{"key": key, "n": n, "seconds": 0.005} for n in range(50) for key in range(20)]
    )

    for kill in range(kills):
        until(lambda: stack.counts("post")["completed"] > 150 * (kill + 1))  # noqa: B023
        intake = stack.redis().get(f"{{{stack.namespace}:post:0}}:intake") or b""
        holder = [worker for worker in workers if f"-{worker.pid}-".encode() in intake]
        victim = holder[0] if holder and kill % 2 == 0 else random.Random(kill).choice(workers)
        victim.kill()
        workers.remove(victim)
        workers.append(stack.spawn("serial", ready=False, **settings))
    assert stack.wait_counts("post", completed=1000, timeout=90)["started"] == 1000
    assert_in_order_with_no_overlap(stack, range(20), 50)
    assert len({entry["pid"] for entry in stack.journal.read()}) >= 4


def test_a_killed_head_resumes_before_the_rest_and_holds_up_no_other_key(stack):
    first = stack.spawn("serial")
    stack.amqp.publish(
        "post", {"key": "K", "n": 0, "block": True}, {"key": "K", "n": 1}, {"key": "K", "n": 2}
    )
    stack.journal.wait("begin", half=2)
    second = stack.spawn("serial")
    first.kill()
    stack.client.start("post", {"key": "L", "n": 0}).result(30)

    (held,) = stack.client.serial_keys()
    assert (held.key, held.backlog, len(held.holders)) == ("K", 2, 1)
    stack.journal.wait("begin", key="K", half=2, pid=second.pid)
    stack.journal.open("go")
    stack.wait_counts("post", completed=4)
    assert_in_order_with_no_overlap(stack, "K", 3)
    histories = [
        [event.event for event in stack.client.get(each.id).history]
        for each in reversed(stack.client.list())
        if each.serial_key == "K"
    ]
    plain = ["created", "enqueued", "running", "completed"]
    assert histories == [["created", "enqueued", "running", "orphaned", *plain[1:]], plain, plain]


def test_a_serial_instance_waits_out_its_dead_workers_lease(stack):
    first = stack.spawn("serial", lease=600)
    stack.amqp.publish("post", {"key": "K", "n": 0, "block": True})
    stack.journal.wait("begin", half=2)
    second = stack.spawn("serial", lease=600)
    first.kill()
    until(lambda: second.logged("takeover"))
    stack.client.start("post", {"key": "L", "n": 0}).result(30)
    assert stack.counts("post")["recoveries"] == 0


@pytest.mark.slow
def test_a_frozen_intake_worker_is_replaced_only_once_its_messages_are_back(stack):
    stack.amqp.declare("post")
    settings = {"lease": 1, "prefetch": 5, "amqp_url": stack.rabbit.url + "?heartbeat=2"}
    first = stack.spawn("serial", **settings)
    until(lambda: stack.amqp.depth("post")[1] == 1)
    stack.spawn("serial", **settings)
    first.freeze()
    stack.amqp.publish("post", *[{"key": "K", "n": n} for n in range(20)])
    stack.wait_counts("post", completed=20)
    assert_in_order_with_no_overlap(stack, "K", 20)


def app_with(**options):
    app = App()

    @app.process(name="job", **options)
    def job(ctx, body: dict):
        ctx.step(note, "ran", name=body["name"])
        if body.get("wait"):
            ctx.receive("go", body["name"])
        if body.get("gate"):
            ctx.step(pass_gate, body["gate"])
        assert not body.get("fail") or is_open("mended"), "broken"

    return app


def names(stack):
    return "".join(entry["name"] for entry in stack.journal.read("ran"))


@pytest.mark.parametrize("rule", [None, "rank"])
def test_order_is_priority_then_queue_order_and_a_waiting_head_keeps_its_turn(stack, rule):
    stack.embed(app_with(serial=True, priority=rule))
    for name, rank in zip("hdabec", (0, 1, 9, 9, 0, 5), strict=True):
        stack.amqp.publish(
            "job", {"name": name, "rank": rank, "wait": name == "h"}, priority=None if rule else rank
        )
    stack.wait_counts("job", waiting=1, created=5)
    assert stack.client.get(stack.client.list(status="created")[0].id).waiting_for == ["its turn"]
    stack.client.send_callback("job", "go", correlation_id="h")
    stack.wait_counts("job", completed=6)
    assert names(stack) == "habcde"


def test_the_hand_over_needs_no_sweep_interval(stack):
    stack.embed(app_with(serial=True), sweep_interval=600)
    stack.amqp.publish("job", *[{"name": name} for name in "abcdef"])
    stack.wait_counts("job", completed=6)
    assert names(stack) == "abcdef"


def test_a_failed_head_lets_the_rest_continue_by_default(stack):
    stack.embed(app_with(serial=True))
    stack.amqp.publish("job", {"name": "a", "fail": True}, {"name": "b"})
    stack.wait_counts("job", failed=1, completed=1)


@pytest.mark.parametrize(("action", "completed"), [("retry", 2), ("cancel", 1), ("purge", 1)])
def test_a_failed_head_can_hold_its_key_until_an_operator_acts(stack, action, completed):
    stack.embed(app_with(serial="key", on_failure="hold", keep_failed=0))
    stack.amqp.publish(
        "job", {"key": 1, "name": "a", "fail": True}, {"key": 1, "name": "b"}, {"key": 2, "name": "c"}
    )
    stack.wait_counts("job", failed=1, created=1, completed=1)
    ((head,),) = [key.holders for key in stack.client.serial_keys()]
    assert head.status == "failed"
    stack.journal.open("mended")
    getattr(stack.client, action)(head.id)
    stack.wait_counts("job", failed=0, created=0, completed=1 + completed)
    assert stack.client.serial_keys() == []


def test_the_sweeper_mends_a_chain_whose_head_was_deleted_by_hand(stack):
    stack.embed(app_with(serial=True), lease=1)
    stack.amqp.publish("job", {"name": "a", "wait": True}, {"name": "b"})
    stack.wait_counts("job", waiting=1, created=1)
    head = stack.client.list(status="waiting")[0].id
    with pytest.raises(StatusError):
        stack.client.purge(head)
    stack.redis().delete(f"{{{stack.namespace}:job:0}}:state:{head[-28:]}")
    stack.wait_counts("job", completed=1)
    stack.redis().delete(*stack.redis().keys(f"*:{head[-28:]}"))  # what the hand had left


def test_max_running_caps_all_workers_together_also_beside_a_serial_key(stack):
    app = app_with(max_running=3, serial="key")
    for _ in range(2):
        stack.embed(app)
    bodies = [{"key": key, "name": name, "gate": name} for key, name in zip("112345", "abcdef", strict=True)]
    stack.amqp.publish("job", *bodies)
    stack.wait_counts("job", running=3, created=3)
    until(lambda: sorted(names(stack)) == list("acd"))
    stack.journal.open("c")
    stack.wait_counts("job", running=3, created=2, completed=1)
    until(lambda: names(stack)[3:] == "e")
    stack.journal.open(*"abdef")
    stack.wait_counts("job", completed=6)


@pytest.mark.slow
def test_past_its_bound_intake_pauses_and_holds_no_delivery(stack):
    stack.embed(app_with(serial=True, max_backlog=20), prefetch=5)
    stack.amqp.publish("job", *[{"name": chr(65 + n), "wait": n == 0} for n in range(60)])
    until(lambda: stack.counts("job")["created"] >= 20 and stack.amqp.depth("job")[1] == 0)
    assert stack.unconfirmed("job") == 0
    stored = stack.counts("job")["started"]
    assert stored <= 1 + 20 + 5
    assert stack.amqp.depth("job") == (60 - stored, 0)
    stack.client.send_callback("job", "go", correlation_id="A")
    stack.wait_counts("job", completed=60)
    assert names(stack) == "".join(chr(65 + n) for n in range(60))


def test_a_queue_that_we_declare_has_a_single_active_consumer(stack):
    stack.embed(app_with(serial=True))
    stack.amqp.declare("job", x_single_active_consumer=True)  # RabbitMQ refuses this if it differs
    until(lambda: stack.amqp.depth("job") == (0, 1))


@pytest.mark.slow
def test_the_examples_fencing_token_stops_a_frozen_workers_late_write(stack):
    example = f"{ROOT}/examples/serial.py:app"

    def read(query):
        with closing(sqlite3.connect(stack.folder / "mainframe.db", timeout=30)) as db:
            return db.execute(query).fetchall()

    first = stack.spawn(example, lease=1)
    stack.client.start("book", {"account": "A", "posting_id": 1, "amount": 5, "seconds": 1.5})
    until(lambda: read("SELECT * FROM fences"))
    time.sleep(0.1)  # out of its SQLite transaction, which would block everyone
    first.freeze()
    stack.spawn(example, lease=1)
    stack.client.start("book", {"account": "A", "posting_id": 2, "amount": 7}).result(30)

    # Its step is still in flight, and about to write a balance of 5.
    first.signal(signal.SIGCONT)
    until(lambda: first.logged("lost"))
    assert read("SELECT balance FROM balances") == [(12,)]


def test_a_timed_out_thread_keeps_its_turn_until_it_ends(stack):
    app = App()

    @step(timeout=0.1, retry=Retry(attempts=2, wait=0))
    def slow():
        note("begin")
        time.sleep(0.3)
        note("end")

    app.process(name="job", serial=True)(lambda ctx, body: ctx.step(slow))
    stack.embed(app)
    stack.amqp.publish("job", {}, {})
    stack.wait_counts("job", failed=2)
    assert stack.journal.events() == ["begin", "end"] * 4


def test_a_consumer_that_closes_while_deliveries_flow_gives_them_back_in_order(stack):
    queue = Queue("flowing", "quorum", single_active_consumer=True)
    stack.amqp.used.add(queue.name)

    async def rounds(broker):
        await broker.connect()
        for _ in range(10):
            first, again = asyncio.Event(), []
            consumer = await broker.consume(queue, 500, lambda _, first=first: first.set())
            sent = asyncio.gather(
                *[broker.publish(Message(b"%d" % n, routing_key=queue.name)) for n in range(300)]
            )
            await first.wait()
            await consumer.close()
            await sent
            while await broker.depth(queue.name) != (300, 0):
                await asyncio.sleep(0.02)
            consumer = await broker.consume(queue, 500, again.append)
            while len(again) < 300:
                await asyncio.sleep(0.02)
            for delivery in again:
                delivery.confirm()
            await consumer.close()
            yield [int(delivery.message.body) for delivery in again]

    async def orders():
        broker = RabbitBroker(stack.client.settings, "test")
        try:
            return [order async for order in rounds(broker)]
        finally:
            await broker.close()

    assert asyncio.run(orders()) == [list(range(300))] * 10
