"""A cancel is not lost where a time limit, or another task's error, comes while it is on its way."""

import asyncio
import time
from contextlib import suppress

import pytest

from tests.process.test_handlers_again import in_a_group
from tests.process.test_retrying import retried
from tests.support.journal import is_open, note, pass_gate
from worker import App, InstanceCancelledError, ReceiveTimeoutError, Retry, StepError, step

LIMIT = 1.5


async def in_timeout(work):
    async with asyncio.timeout(LIMIT):
        await work


async def in_wait_for(work):
    await asyncio.wait_for(work, LIMIT)


async def gathered_in_timeout(work):
    await in_timeout(asyncio.gather(work))


async def grouped_in_timeout(work):
    await in_timeout(in_a_group(work))


async def shielded(work):
    task = asyncio.ensure_future(work)
    try:
        await in_wait_for(asyncio.shield(task))
    finally:
        task.cancel()


def going_on_to_charge(before):
    async def job(ctx, body):
        ctx.add_compensation(note, "release")
        with suppress(TimeoutError, StepError):
            await before(ctx)
        await ctx.step(note, "charge")

    app = App()
    app.process(job)
    return app, job


def cancelled_at(stack, event, before):
    app, job = going_on_to_charge(before)
    stack.embed(app)
    instance_id = stack.client.start(job, {}).id
    stack.journal.wait(event)
    stack.client.cancel(instance_id)
    return instance_id


async def hang():
    note("hang")
    await asyncio.Event().wait()


async def close_slowly():
    await asyncio.sleep(LIMIT)
    note("closed")


@pytest.mark.parametrize("limited", [in_timeout, in_wait_for, gathered_in_timeout, grouped_in_timeout])
@pytest.mark.parametrize("block", ["finally", "except"])
def test_a_limit_from_before_the_cancel_does_not_cut_its_clean_up_short(stack, limited, block):
    async def session(ctx):
        try:
            await ctx.step(note, "opened")
            await ctx.receive("veto")
        except InstanceCancelledError:
            if block == "except":  # a later run comes through the limit again
                await ctx.sleep(LIMIT + 0.2)
                await ctx.sleep(0.6)
                await ctx.step(note, "closed")
            raise
        finally:
            if block == "finally":
                await ctx.step(close_slowly)

    stack.wait_status(cancelled_at(stack, "opened", lambda ctx: limited(session(ctx))), "cancelled")
    assert stack.journal.events() == ["opened", "closed", "release"]


@pytest.mark.parametrize("limited", [in_timeout, in_wait_for])
def test_a_limit_that_the_clean_up_sets_itself_fires(stack, limited):
    async def session(ctx):
        try:
            await ctx.step(note, "opened")
            await ctx.receive("veto")
        except InstanceCancelledError:
            with suppress(TimeoutError):
                await limited(ctx.receive("closed"))
            raise

    stack.wait_status(cancelled_at(stack, "opened", session), "cancelled")
    assert stack.journal.events() == ["opened", "release"]


@pytest.mark.parametrize("limited", [in_timeout, in_wait_for])
@pytest.mark.parametrize("step_first", [True, False])
def test_the_cancel_arrives_after_a_limit_has_cut_off_the_step_that_held_it_back(stack, limited, step_first):
    async def both(ctx):
        calls = [ctx.step(hang), ctx.receive("approval")]
        await limited(asyncio.gather(*(calls if step_first else reversed(calls))))

    stack.wait_status(cancelled_at(stack, "hang", both), "cancelled")
    assert stack.journal.events() == ["hang", "release"]


def test_that_limit_lets_another_tasks_clean_up_finish(stack):
    async def session(ctx):
        try:
            await ctx.receive("veto")
        except InstanceCancelledError:
            await ctx.step(close_slowly)
            raise

    instance_id = cancelled_at(
        stack, "hang", lambda ctx: in_timeout(asyncio.gather(ctx.step(hang), session(ctx)))
    )
    stack.wait_status(instance_id, "cancelled")
    assert stack.journal.events() == ["hang", "closed", "release"]


def test_the_cancel_arrives_after_that_step_has_failed(stack):
    @step(retry=Retry(attempts=1))
    def check():
        note("check")
        pass_gate("refuse")
        raise PermissionError

    async def approval(ctx):
        try:
            await ctx.receive("approval")
        finally:
            stack.journal.open("refuse")

    instance_id = cancelled_at(stack, "check", lambda ctx: asyncio.gather(ctx.step(check), approval(ctx)))
    stack.wait_status(instance_id, "cancelled")
    assert stack.journal.events() == ["check", "release"]


@pytest.mark.parametrize("limited", [in_timeout, in_wait_for, gathered_in_timeout, shielded])
@pytest.mark.parametrize("checkpoint", [True, False])
def test_after_a_crash_the_step_below_a_limit_that_fires_was_not_in_flight(stack, limited, checkpoint):
    async def check(ctx):
        await ctx.checkpoint()
        await limited(ctx.step(step(checkpoint=checkpoint)(hang)))

    app, job = going_on_to_charge(check)
    worker = stack.embed(app)
    instance_id = stack.client.start(job, {}).id
    stack.journal.wait("hang")
    worker.stop(grace=0)
    stack.client.cancel(instance_id)
    stack.embed(app)
    stack.wait_status(instance_id, "cancelled")
    assert stack.journal.events() == ["hang", "hang", "release"]


def test_but_it_is_finished_if_the_limit_was_on_real_io_that_had_been_quicker(stack):
    async def job(ctx, body):
        await ctx.checkpoint()
        ctx.add_compensation(note, "refund")
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.to_thread(time.sleep, 0.6 if is_open("crashed") else 0), 0.3)
        await ctx.step(charge)
        await ctx.step(note, "ship")

    def charge():
        note("charge")
        pass_gate("crashed")

    app = App()
    app.process(job)
    worker = stack.embed(app)
    instance_id = stack.client.start(job, {}).id
    stack.journal.wait("charge")
    worker.stop(grace=0)
    stack.journal.open("crashed")
    stack.client.cancel(instance_id)
    stack.embed(app)
    stack.wait_status(instance_id, "cancelled")
    assert stack.journal.events() == ["charge", "charge", "refund"]


def test_a_retry_gives_a_late_cancel_to_the_wait_though_its_handler_has_cut_off_a_step(stack):
    async def job(ctx, body):
        try:
            await in_a_group(ctx.receive("paid", timeout=0.1))
        except* ReceiveTimeoutError:
            with suppress(TimeoutError):
                await in_wait_for(ctx.step(hang))
            raise

    app = App()
    app.process(job)
    stack.embed(app)
    instance_id = stack.client.start(job, {}).id
    stack.journal.wait("hang")
    stack.client.cancel(instance_id)
    stack.wait_status(instance_id, "failed")
    retried(stack, instance_id, status="cancelled")
    assert stack.journal.events() == ["hang"]
