"""A worker takes what its own batches make runnable, and keeps short waits in memory."""

import asyncio
import time
from collections import Counter

import pytest

from tests.support.journal import is_open, note, pass_gate, until
from worker import App, InstanceCancelledError


async def held(name):
    note(name)
    while not is_open(name):
        await asyncio.sleep(0.01)


def events(stack, instance_id):
    return [each.event for each in stack.client.get(instance_id).history]


def test_timers_turns_and_children_need_no_resume_message(stack):
    app, rabbit = App(), stack.proxy(stack.rabbit, record=True)
    child = app.process(name="child")(lambda ctx, body: body)

    @app.process(serial=True)
    def job(ctx, body):
        ctx.sleep(0.05)
        return ctx.spawn(child, body).result()

    stack.embed(app, amqp_url=rabbit.address)
    handles = [stack.client.start(job, n) for n in range(5)]
    assert [each.result(30) for each in handles] == list(range(5))
    assert b"resume.job" in rabbit.recorded and not any(
        each.id.encode() in rabbit.recorded for each in handles
    )


def test_what_a_worker_has_no_room_for_goes_to_another(stack):
    app = App()
    child = app.process(name="child", concurrency=2)(lambda ctx, n: ctx.step(pass_gate, "go"))
    app.process(name="parent")(lambda ctx, body: [ctx.spawn(child, n).id for n in range(4)])
    workers = [stack.embed(app), stack.embed(app)]
    stack.client.start("parent", {}).result(30)
    until(
        lambda: (
            Counter(each.worker for each in stack.client.list("child", "running"))
            == {each.id: 2 for each in workers}
        )
    )
    stack.journal.open("go")


def test_a_full_worker_leaves_the_resume_queue_to_its_peers_and_stays_ready(stack, caplog):
    def app_with(*names):
        app = App()
        for name in names:
            app.process(name=name)(lambda ctx, gate: gate and ctx.step(pass_gate, gate))
        return app

    def consumers():
        return stack.amqp.depth(f"{stack.namespace}.resume.job.v1")[1]

    full = stack.embed(app_with("job", "hog"), concurrency=1)
    stack.embed(app_with("job"))
    stack.amqp.publish("hog", "go")
    until(lambda: consumers() == 1)
    assert full.problems() == []
    for handle in [stack.client.start("job", "") for _ in range(6)]:
        handle.result(30)
    stack.journal.open("go")
    until(lambda: consumers() == 2)
    assert "no live worker" not in caplog.text


def test_serial_keys_spread_over_workers_that_all_have_room(stack):
    app = App()

    @app.process(serial="key")
    async def job(ctx, body):
        await ctx.step(held, "go")

    workers = [stack.embed(app) for _ in range(3)]
    until(lambda: all(len(each._engine.core.peers["job"]) == 2 for each in workers))
    stack.amqp.publish("job", *[{"key": n} for n in range(90)])
    stack.wait_counts("job", running=90)
    shares = Counter(each.worker for each in stack.client.list("job"))
    assert min(shares[each.id] for each in workers) >= 10, shares
    stack.journal.open("go")


def test_an_instance_that_is_taken_while_its_worker_reconciles_is_not_taken_for_forgotten(stack):
    app = App()
    app.process(name="job", serial="key")(lambda ctx, body: ctx.step(note, "ran", n=body["n"]))
    worker = stack.embed(app)
    stack.amqp.publish("job", *[{"key": n % 5, "n": n} for n in range(300)])
    (sweeper,), forgotten = worker._engine._sweepers.values(), 0
    while stack.counts("job")["completed"] < 300:
        loop = worker._engine.core.lanes.engine.loop
        forgotten += asyncio.run_coroutine_threadsafe(sweeper._reconcile(), loop).result()
    assert (forgotten, len(stack.journal.read("ran"))) == (0, 300)


def napping(seconds=0.3, **options):
    app = App()

    @app.process(**options)
    async def job(ctx, body):
        note("run", body=body)
        if body == "hog":
            return await ctx.step(held, "hog")
        try:
            began = await ctx.step(time.time)
            for _ in range(body):
                await ctx.sleep(seconds)
        except InstanceCancelledError:
            await ctx.step(note, "undone")
            raise
        return await ctx.step(time.time) - began

    return app


def test_a_short_timer_needs_no_replay_holds_no_place_and_is_never_early(stack):
    stack.embed(napping(), concurrency=2)
    stack.amqp.publish("job", *[4] * 10)
    stack.wait_counts("job", running=10)
    stack.wait_counts("job", completed=10)
    assert len(stack.journal.read("run")) == 10
    assert min(stack.client.get(each.id).result for each in stack.client.list("job")) >= 1.2


def test_a_parent_stays_for_a_quick_child_and_leaves_for_a_slow_one(stack):
    app = App()
    child = app.process(name="child")(lambda ctx, slow: slow and ctx.step(pass_gate, "go"))

    @app.process
    async def parent(ctx, slow):
        note("run", slow=slow)
        await (await ctx.spawn(child, slow)).result()

    stack.embed(app)
    until(
        lambda: (
            "waiting" not in events(stack, (each := stack.client.start(parent, False), each.result(30))[0].id)
        )
    )
    handle = stack.client.start(parent, True)
    stack.wait_status(handle.id, "waiting")
    stack.journal.open("go")
    handle.result(30)
    assert len(stack.journal.read("run", slow=True)) == 2


@pytest.mark.slow
def test_on_a_crowded_worker_parents_stay_for_longer_but_not_for_good(stack):
    app = App()
    child = app.process(name="child")(lambda ctx, gate: ctx.step(pass_gate, gate))

    @app.process
    async def parent(ctx, gate):
        note("run", gate=gate)
        await (await ctx.spawn(child, gate)).result()

    stack.embed(app, concurrency=12)
    stack.amqp.publish("parent", "soon", *["late"] * 9)
    stack.wait_counts("child", running=10)
    time.sleep(1)
    stack.journal.open("soon")
    stack.wait_counts("parent", completed=1, waiting=9)
    assert len(stack.journal.read("run", gate="soon")) == 1
    stack.journal.open("late")
    stack.wait_counts("parent", completed=10)


@pytest.mark.slow
def test_one_whose_place_is_taken_for_long_is_left_to_any_worker(stack):
    stack.embed(napping(), concurrency=1)
    handle = stack.client.start("job", 3)
    stack.journal.wait("run")
    stack.amqp.publish("job", "hog")
    stack.journal.wait("hog")
    stack.wait_status(handle.id, "enqueued")
    stack.embed(napping())
    assert handle.result(30) >= 0.9
    stack.journal.open("hog")


@pytest.mark.parametrize("action", ["cancel", "pause", "stop", "crash"])
def test_an_endless_loop_of_short_timers_can_be_acted_on(stack, action):
    worker = stack.embed(napping(0.05), lease=1)
    handle = stack.client.start("job", 10_000)
    until(lambda: len(stack.client.get(handle.id).waits) > 1)
    if action in ("cancel", "pause"):
        getattr(stack.client, action)(handle.id)
        stack.wait_status(handle.id, "cancelled" if action == "cancel" else "paused")
        assert len(stack.journal.read("undone")) == (action == "cancel")
    else:
        worker.stop() if action == "stop" else worker._ask_to_stop(None)
        before = len(stack.client.get(handle.id).waits)
        stack.embed(napping(0.05))
        until(lambda: len(stack.client.get(handle.id).waits) > before + 3)
        assert stack.client.get(handle.id).recoveries == (action == "crash")
        worker.wait()
    places = worker._engine.core.places
    until(lambda: action in ("stop", "crash") or (places._all.taken, places._aside) == (0, set()))


def test_a_held_delivery_is_confirmed_at_the_first_wait_however_short(stack):
    stack.embed(napping(0.05, confirm="on_completion"))
    stack.amqp.publish("job", 10_000)
    stack.journal.wait("run", 2)
    until(lambda: stack.unconfirmed("job") == 0)
