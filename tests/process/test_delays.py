"""Delayed starts, sleeping until a time, and deadlines."""

import asyncio
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta, timezone

import pytest

from tests.support.journal import is_open, note, pass_gate, until
from worker import App, InstanceCancelledError, InstanceFailedError, UsageError


def noting(**options):
    app = App()
    app.process(name="job", **options)(lambda ctx, name: ctx.step(note, name))
    return app


def in_seconds(seconds):
    return datetime.now(timezone(timedelta(hours=-5))) + timedelta(seconds=seconds)


@pytest.mark.parametrize("delay", [lambda: "1s", lambda: in_seconds(1)], ids=["duration", "datetime"])
def test_a_delayed_start_holds_its_key_at_once_and_its_turn_only_when_due(stack, delay):
    stack.embed(noting(serial=True))
    began = time.time()
    late = stack.client.start("job", "late", "key", delay=delay())
    far = stack.client.start("job", "far", delay="1h")
    assert stack.client.start("job", "again", "key").id == late.id
    stack.client.start("job", "now").result(30)
    late.result(30)
    assert stack.journal.read("late")[0]["at"] >= began + 1
    found = stack.client.get(far.id)
    assert (found.status, found.waiting_for[0][:16]) == ("waiting", "its start, until")
    assert (found.due - found.created, stack.counts("job")["delayed"]) == (timedelta(hours=1), 1)
    stack.client.cancel(far.id)
    stack.client.purge(far.id)
    assert (sorted(stack.journal.events()), stack.counts("job")["delayed"]) == (["late", "now"], 0)


@pytest.mark.parametrize("serial", [False, True])
def test_a_pause_and_a_resume_neither_hasten_nor_lose_it(stack, serial):
    stack.embed(noting(serial=serial))
    far, near = (stack.client.start("job", name, delay=delay) for name, delay in (("far", "1h"), ("near", 1)))
    for handle in (far, near):
        stack.client.pause(handle.id)
    stack.client.resume(far.id)
    until(lambda: stack.client.get(near.id).due is None)
    assert (far.status(), near.status(), stack.journal.events()) == ("waiting", "paused", [])
    stack.client.resume(near.id)
    near.result(30)


def test_nor_do_those_of_a_released_client(stack):
    stack.embed(noting())
    handle = stack.client.start("job", "x", delay="1h")
    program = f"from worker import Client\nc = Client()\nc.pause({handle.id!r})\nc.resume({handle.id!r})"
    subprocess.run(
        [sys.executable, "-c", program], env=stack.environment(released=True), cwd=stack.folder, check=True
    )
    found = stack.wait_status(handle.id, "waiting")
    assert [each.event for each in found.history][-3:] == ["paused", "enqueued", "waiting"]
    assert (stack.journal.events(), stack.counts("job")["delayed"]) == ([], 1)


def test_a_child_can_be_delayed_and_a_process_can_sleep_until_a_time(stack):
    app = noting()

    @app.process
    def parent(ctx, body):
        child = ctx.spawn("job", "child", delay=1)
        ctx.sleep(datetime(2001, 1, 1, tzinfo=UTC))
        ctx.sleep(in_seconds(0.5))
        ctx.step(note, "woke")
        child.result()

    stack.embed(app)
    began = time.time()
    stack.client.start(parent, {}).result(30)
    after = {each["event"]: each["at"] - began for each in stack.journal.read()}
    assert (after["woke"] >= 0.5, after["child"] >= 1, len(stack.journal.read())) == (True, True, 2)


@pytest.mark.slow
def test_a_time_with_no_zone_is_refused(stack):
    app, naive = App(), datetime(2040, 1, 1)
    app.process(name="job")(lambda ctx, body: ctx.sleep(naive))
    stack.embed(app)
    with pytest.raises(UsageError, match="has no time zone"):
        stack.client.start("job", {}, delay=naive)
    with pytest.raises(UsageError, match="too far away"):
        stack.client.start("job", {}, delay=datetime.max.replace(tzinfo=UTC))
    with pytest.raises(InstanceFailedError, match="has no time zone"):
        stack.client.start("job", {}).result(30)
    assert "has no time zone" in stack.command("start", "job", "--delay", "2040-01-01T09:00").stderr
    created = stack.command("start", "job", "--delay", "2040-01-01T09:00+01:00").stdout.split()[1]
    assert stack.client.get(created).due == datetime(2040, 1, 1, 8, tzinfo=UTC)


@pytest.mark.parametrize("where", ["wait", "step", "task"])
def test_a_deadline_arrives_as_a_cancel_with_its_reason(stack, where):
    app = App()

    @app.process(deadline=1)
    async def job(ctx, body):
        ctx.add_compensation(note, "undone")
        try:
            if where == "step":
                await ctx.step(pass_gate, "go")
            await (asyncio.gather(ctx.receive("a"), ctx.sleep("1h")) if where == "task" else ctx.receive("a"))
        except InstanceCancelledError as error:
            await ctx.sleep(0.01)
            await ctx.step(note, error.reason)
            raise

    @app.process
    def parent(ctx, body):
        ctx.spawn(job, {}).result()

    stack.embed(app)
    handle = stack.client.start(parent, {})
    stack.wait_counts("job", deadlines_passed=1)
    stack.journal.open("go")
    with pytest.raises(InstanceFailedError, match="cancelled.*DeadlinePassed"):
        handle.result(30)
    found = stack.only("job")
    assert (found.status, found.error, found.deadline - found.created) == (
        "cancelled",
        "DeadlinePassed",
        timedelta(seconds=1),
    )
    assert stack.journal.events() == ["deadline", "undone"]
    assert "deadline_passed" in [each.event for each in found.history]


def test_it_ends_one_that_never_got_its_turn_and_leaves_a_paused_one_paused(stack):
    app = App()
    app.process(name="job", serial=True, deadline=2)(lambda ctx, body: ctx.receive("x"))
    stack.embed(app)
    first, unrun, second = (stack.client.start("job", n) for n in range(3))
    stack.client.pause(unrun.id)
    stack.client.pause(stack.wait_status(first.id, "waiting").id)
    with pytest.raises(InstanceFailedError, match="DeadlinePassed"):
        second.result(30)
    for handle in (first, unrun):
        assert (handle.status(), stack.client.get(handle.id).requested) == ("paused", "cancel")
        stack.client.resume(handle.id)
        stack.wait_status(handle.id, "cancelled")


@pytest.mark.slow
def test_it_counts_from_a_delayed_start_and_anew_from_a_retry(stack):
    app = App()

    @app.process(deadline=2)
    def job(ctx, body):
        ctx.checkpoint()
        assert is_open("mended")
        ctx.sleep(0.1)

    stack.embed(app)
    handle = stack.client.start(job, {}, delay=2.5)
    stack.wait_status(handle.id, "failed")
    assert stack.redis().exists(f"{{{stack.namespace}:job:0}}:deadlines") == 0
    time.sleep(2)
    stack.journal.open("mended")
    stack.client.retry(handle.id)
    handle.result(30)


def test_the_kit_skips_to_whichever_comes_first(worker_kit):
    app = App()

    @app.process(deadline="1d")
    def job(ctx, body):
        ctx.sleep("1h")
        ctx.sleep("2d")

    kit = worker_kit(app)
    app.client().start(job, {}, delay="1w")
    (handle,) = kit.instances()
    for timers in (1, 2):
        handle.skip_timer()
        assert (handle.status(), len(handle.details().waits)) == ("waiting", timers)
    handle.skip_timer()
    assert (handle.status(), handle.details().error) == ("cancelled", "DeadlinePassed")
