"""A call that an async process forgets to await is reported, and never skipped in silence."""

import asyncio
from contextlib import suppress

import pytest

from tests.support.journal import note
from worker import App, Context, UsageError

pytestmark = pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")


def run(stack, function, status):
    app = App()
    app.process(name="job")(function)
    stack.embed(app)
    return stack.wait_status(stack.client.start("job", {}).id, status)


def test_a_call_that_is_a_whole_statement_fails_at_once(stack, caplog):
    async def job(ctx: Context, body):
        ctx.step(
            note,
            "charge",
        )
        await ctx.step(note, "ship")

    failed = run(stack, job, "failed")
    assert ("ctx.step(note) is never awaited" in failed.error, stack.journal.events()) == (True, [])
    assert "annotate its ctx with AsyncContext" in caplog.text


def test_one_that_is_kept_and_never_awaited_is_warned_of(stack, caplog):
    async def job(ctx, body):
        sent = ctx.publish("out", "paid")
        return bool(sent)

    run(stack, job, "completed")
    assert "in process job, ctx.publish is never awaited" in caplog.text


def test_calls_that_are_awaited_later_cancelled_or_refused_are_left_alone(stack, caplog):
    async def job(ctx, body):
        later = ctx.step(note, "later")
        await ctx.sleep(0.01)
        await later
        ctx.add_compensation(note, "undo")
        with suppress(UsageError):
            await ctx.publish("out", 1, colour="red")
        if "tasks" in body:
            asyncio.create_task(ctx.step(note, "cancelled")).cancel()

    run(stack, job, "completed")
    stack.client.start("job", {"tasks": 1}).result(30)
    assert (stack.journal.events(), "never awaited" in caplog.text) == (["later"] * 2, False)
