"""Timers and callbacks."""

import asyncio
import random
import time
from contextlib import suppress

import pytest

from tests.support.journal import note, pass_gate, until
from worker import App, Callback, InstanceFailedError, ReceiveTimeoutError, current_step
from worker.servers import RabbitServer, RedisServer

PARTITIONS = pytest.mark.parametrize("partitions", [1, 5])


@pytest.mark.slow
def test_waiting_instances_hold_nothing_and_outlive_every_worker_and_both_servers(make_stack):
    stack = make_stack(RabbitServer(), RedisServer())
    workers = stack.spawn_many(1, "waiting", concurrency=4, confirm="on_completion")
    stack.amqp.publish("await_payment", *[{"id": n, "sleep": 0.1} for n in range(200)])
    stack.wait_counts("await_payment", waiting=200)
    until(lambda: stack.unconfirmed("await_payment") == 0)
    stack.amqp.publish("sleeper", {"id": 1, "seconds": 6})  # last, or it could wake while threads are counted
    stack.wait_counts("sleeper", waiting=1)
    assert stack.client.start("busy_threads", {}).result(30) == 1
    assert stack.redis().keys(f"{{{stack.namespace}:await_payment:*owned*") == []

    workers[0].kill()
    stack.redis_server.kill()
    stack.rabbit.stop()
    stack.redis_server.start()
    stack.rabbit.start()
    stack.amqp.publish("payments", *[{"id": n, "amount": n} for n in range(200)])
    stack.spawn("waiting")
    assert stack.wait_counts("await_payment", completed=200)["recoveries"] == 0
    stack.wait_counts("sleeper", completed=1)
    assert len(stack.journal.read("ordered")) == 200
    assert all(
        stack.client.get(each.id).result == int(each.duplicate_key)
        for each in stack.client.list("await_payment")
    )


@pytest.mark.slow
def test_a_timer_a_back_off_and_a_serial_wait_outlast_the_consumer_timeout(make_stack, redis_server):
    rabbit = RabbitServer(config={"consumer_timeout": "2000"})
    # RabbitMQ looks for timeouts once a minute, unless it is told otherwise.
    (rabbit.directory / "advanced.config").write_text("[{rabbit, [{channel_tick_interval, 200}]}].")
    stack = make_stack(rabbit, redis_server)
    # The timeout is real: it closes the channel of a consumer that does hold a delivery.
    stack.amqp.declare("control")
    stack.amqp.publish("control", {})
    stack.spawn("waiting")
    with stack.amqp.channel() as channel:
        channel.basic_consume("control", lambda *_: None)
        for queue in ("sleeper", "backing_off", "one_at_a_time"):
            stack.amqp.publish(queue, {"id": 1, "seconds": 4})
        stack.amqp.publish("one_at_a_time", {"id": 2, "seconds": 0})
        for process, count in (("sleeper", 1), ("backing_off", 1), ("one_at_a_time", 2)):
            assert stack.wait_counts(process, completed=count)["duplicates"] == 0
        assert stack.amqp.depth("control") == (1, 0)
    first, second = stack.journal.read("attempt")
    assert second["at"] - first["at"] >= 4
    assert "waiting" in [event.event for event in stack.only("backing_off").history]


@PARTITIONS
def test_callbacks_are_kept_when_early_deduplicated_and_consumed_once_in_order(stack, partitions):
    app = App()

    @app.process(partitions=partitions, callbacks=[Callback("bid", queue="bids", correlation_id="lot")])
    def auction(ctx, lot: dict):
        return [ctx.receive("bid", correlation_id=lot["lot"])["price"] for _ in range(3)]

    stack.embed(app)
    for lot in range(6):
        for price in (10, 10, 20):
            stack.amqp.publish("bids", {"lot": lot, "price": price}, message_id=f"m{price}")
    until(lambda: stack.amqp.depth("bids")[0] == 0)
    handles = [stack.client.start(auction, {"lot": lot}) for lot in range(6)]
    for lot, handle in enumerate(handles):
        until(lambda: len(stack.client.get(handle.id).callbacks) == 2)  # noqa: B023
        sent = [
            stack.client.send_callback("auction", "bid", {"price": 30}, correlation_id=lot, message_id="m30")
            for _ in "12"
        ]
        assert sent == [True, False]
    assert [handle.result(30) for handle in handles] == [[10, 20, 30]] * 6


@PARTITIONS
def test_a_callback_and_its_timeout_have_exactly_one_winner(stack, partitions):
    app = App()

    @app.process(partitions=partitions)
    async def race(ctx, body: dict):
        try:
            winner = await ctx.receive("answer", body["n"], timeout=0.5)
        except ReceiveTimeoutError:
            winner = "timeout"
        note("saw", n=body["n"], winner=winner)
        await ctx.sleep(0.01)  # so that it is resumed, and sees the wait again
        if winner == "timeout":
            # The loser is not lost: it is still there for a later wait.
            return await ctx.receive("answer", body["n"]), "later"
        return winner, "in time"

    stack.embed(app)

    async def one(n, delay):
        handle = await stack.client.start_async(race, {"n": n})
        while not (waits := (await asyncio.to_thread(stack.client.get, handle.id)).waits):
            await asyncio.sleep(0.02)
        await asyncio.sleep(waits[0].deadline.timestamp() + delay - time.time())
        await asyncio.to_thread(stack.client.send_callback, "race", "answer", n, correlation_id=n)
        return await handle.result_async(30)

    async def everyone():
        chance = random.Random(1)
        return await asyncio.gather(*[one(n, chance.uniform(-0.06, 0.01)) for n in range(40)], one(40, 0.3))

    results = asyncio.run(everyone())
    for n, (payload, how) in enumerate(results):
        seen = {entry["winner"] for entry in stack.journal.read("saw", n=n)}
        assert (payload, seen) == (n, {"timeout" if how == "later" else n})
    assert results[40][1] == "later"
    assert stack.redis().keys(f"{{{stack.namespace}:race:*}}:mailbox") == []


@PARTITIONS
def test_the_first_of_several_callbacks_wins_and_the_rest_stay(stack, partitions):
    app = App()

    @app.process(partitions=partitions)
    def approval(ctx, body):
        ctx.step(pass_gate, "go")
        first = ctx.receive_any(["approved", "rejected"], timeout="1h")
        ctx.receive("closed")
        return first.name, first.data, first.message.message_id

    stack.embed(app)
    handle = stack.client.start(approval, {})
    stack.client.send_callback(handle.id, "rejected", "too dear", message_id="r")
    stack.client.send_callback(handle.id, "approved", "fine")
    stack.journal.open("go")
    found = stack.wait_status(handle.id, "waiting")
    assert [(each.name, each.state) for each in found.callbacks] == [
        ("rejected", "handled"),
        ("approved", "unmatched"),
    ]
    assert [(each.names, each.state) for each in found.waits] == [
        (["approved", "rejected"], "received"),
        (["closed"], "pending"),
    ]
    assert found.waiting_for == [f"callback closed with correlation id {handle.id}"]
    stack.client.send_callback(handle.id, "closed")
    assert handle.result(30) == ("rejected", "too dear", "r")


def test_a_callback_that_nobody_claims_goes_to_the_dead_queue_and_can_be_replayed(stack):
    app = App()

    @app.process(callbacks=[Callback("paid", queue="payments")])
    def order(ctx, body):
        return [ctx.receive("paid", "from-queue"), ctx.receive("paid", "from-client")]

    worker = stack.embed(app, keep_callbacks=0.2)
    stack.amqp.publish("payments", {"n": 1}, correlation_id="from-queue", message_id="1")
    stack.amqp.publish("payments", {"n": "no correlation id"})
    stack.new_client(keep_callbacks=0.2).send_callback(
        "order", "paid", {"n": 2}, correlation_id="from-client"
    )
    stack.wait_counts("order", dead=3, outboxes=0)
    dead = {each.message.data["n"]: each for each in stack.client.dead_messages()}
    assert (dead[1].queue, dead[2].queue) == ("payments", "order")
    assert dead[1].reason == dead[2].reason == "no instance claimed callback paid within keep_callbacks"
    assert "correlation_id" in dead["no correlation id"].reason

    worker.stop()
    stack.embed(app)
    assert stack.client.replay_dead(ids=[dead[1].id, dead[2].id]) == 2
    assert stack.client.start(order, {}).result(30) == [{"n": 1}, {"n": 2}]
    assert stack.counts("order")["started"] == 1


def test_a_callback_is_not_confirmed_until_it_is_stored(stack):
    redis = stack.proxy(stack.redis_server)
    worker = stack.spawn("waiting", redis_url=redis.address)
    write = redis.on(b"\xa8callback", "hold")
    stack.amqp.publish("payments", {"id": 1, "amount": 5})
    write.wait()
    worker.kill()
    stack.spawn("waiting")
    assert stack.client.start("await_payment", {"id": 1}).result(30) == 5


def test_finally_and_with_run_at_each_unwinding_but_can_start_no_step(stack):
    app = App()

    @app.process
    def job(ctx, body):
        try:
            try:
                ctx.sleep(0.05)
            except Exception:
                note("never")
        finally:
            note("finally")
            ctx.step(note, "step in finally")

    stack.embed(app)
    stack.client.start(job, {}).result(30)
    assert stack.journal.events() == ["finally", "finally", "step in finally"]


def test_swallowing_the_unwinding_does_not_end_the_wait(stack):
    app = App()

    @app.process
    async def job(ctx, body):
        return await asyncio.gather(ctx.receive("a"), ctx.receive("b"), return_exceptions=True)

    stack.embed(app)
    handle = stack.client.start(job, {})
    for name in "ba":
        until(lambda: stack.client.get(handle.id).status == "waiting")
        stack.client.send_callback(handle.id, name, name)
    assert handle.result(30) == ["a", "b"]


def test_a_wait_beside_a_running_step_neither_cuts_it_short_nor_waits_for_it(stack):
    app = App()

    @app.process
    async def job(ctx, body):
        async def after_a_nap():
            await ctx.sleep(0.05)
            await ctx.step(note, "napped")
            await ctx.receive("done")

        async with asyncio.TaskGroup() as group:
            group.create_task(ctx.step(lambda: (note("long"), pass_gate("go"))))
            group.create_task(after_a_nap())

    stack.embed(app)
    handle = stack.client.start(job, {})
    stack.journal.wait("napped")
    assert handle.status() == "running"
    stack.journal.open("go")
    stack.wait_status(handle.id, "waiting")
    stack.client.send_callback(handle.id, "done")
    handle.result(30)
    assert sorted(stack.journal.events()) == ["long", "napped"]


def test_retry_after_an_unhandled_timeout_waits_again(stack):
    app = App()

    @app.process
    def job(ctx, body):
        return ctx.receive("late", timeout=0.05)

    stack.embed(app)
    handle = stack.client.start(job, {})
    with pytest.raises(InstanceFailedError, match="ReceiveTimeoutError: no callback late came in time"):
        handle.result(30)
    stack.client.send_callback(handle.id, "late", "here")
    stack.client.retry(handle.id)
    assert handle.result(30) == "here"


def test_restart_keeps_the_id_and_forgets_the_steps(stack):
    app = App()

    @app.process
    def counter(ctx, state: dict):
        ctx.step(lambda: note("tick", key=current_step().idempotency_key, id=ctx.instance_id))
        ctx.publish("ticks", state["n"])
        if state["n"] < 30:
            ctx.restart({"n": state["n"] + 1})
        return state["n"]

    stack.amqp.declare("ticks")
    stack.embed(app)
    handle = stack.client.start(counter, {"n": 1})
    assert handle.result(30) == 30
    ticks = stack.journal.read("tick")
    assert ({entry["id"] for entry in ticks}, len({entry["key"] for entry in ticks})) == ({handle.id}, 30)
    assert [int(body) for _, body in stack.amqp.take("ticks", 30)] == list(range(1, 31))
    found = stack.client.get(handle.id)
    assert (found.restarts, len(found.steps), len(found.history)) == (29, 1, 4)


@pytest.mark.slow
@PARTITIONS
def test_a_callback_that_was_stored_in_time_wins_although_no_worker_ran(stack, partitions):
    app = App()

    @app.process(partitions=partitions)
    def job(ctx, body: dict):
        with suppress(ReceiveTimeoutError):
            return ctx.receive_any(["yes", "no"], body["n"], timeout=4).name

    worker = stack.embed(app)
    handles = [stack.client.start(job, {"n": n}) for n in range(12)]
    stack.wait_counts("job", waiting=12, outboxes=0)
    worker.stop()
    for n in range(6):
        stack.client.send_callback("job", "yes", correlation_id=n)
    deadline = max(stack.client.get(handle.id).waits[0].deadline.timestamp() for handle in handles)
    until(lambda: time.time() > deadline)
    stack.client.send_callback("job", "no", correlation_id=6)
    stack.embed(app)
    assert [handle.result(30) for handle in handles] == ["yes"] * 6 + [None] * 6


@pytest.mark.parametrize("early", [True, False])
def test_the_first_of_several_callbacks_wins_across_partitions(stack, early):
    app = App()

    @app.process(partitions=4)
    def job(ctx, body: dict):
        return [ctx.receive_any(["approved", "rejected"], body["order"]).data for _ in range(3)]

    worker = stack.embed(app)
    orders = [f"order-{n * 7919}" for n in range(12)]
    if not early:
        handles = [stack.client.start(job, {"order": order}) for order in orders]
        stack.wait_counts("job", waiting=12, outboxes=0)
    worker.stop()
    for number, name in enumerate(["rejected", "approved", "rejected"]):
        for order in orders:
            stack.client.send_callback("job", name, number, correlation_id=order)
    stack.embed(app)
    if early:
        handles = [stack.client.start(job, {"order": order}) for order in orders]
    assert [handle.result(30) for handle in handles] == [[0, 1, 2]] * 12


def test_the_queues_for_answers_exist_before_the_first_instance_runs(stack):
    def ask(ctx, body):
        return ctx.request("prices", body)

    app = App()
    for number in range(6):
        app.process(name=f"ask{number}")(ask)
    client = stack.new_client(app)
    handles = [client.start(f"ask{number}", number) for number in range(6)]
    with stack.amqp.rpc_server("prices", lambda body: body):
        stack.embed(app)
        assert [each.result(30) for each in handles] == list(range(6))
