"""`ctx.set_progress`, and testing a step by itself."""

import asyncio

import pytest

from tests.support.journal import is_open, note, pass_gate, until
from worker import App, Retry, StepError, UsageError, current_step, step
from worker.testing import running_step


@pytest.mark.parametrize("is_async", [False, True])
def test_it_shows_during_the_next_step_and_a_resume_never_moves_it_back(stack, is_async):
    def shown():
        note("replayed", value=stack.client.get(handle.id).progress)

    def job(ctx, body):
        ctx.set_progress("begun")
        ctx.set_progress({"done": 0})
        ctx.step(pass_gate, "go")
        shown()
        ctx.set_progress({"done": 1})
        ctx.receive("go")
        ctx.set_progress("over")

    async def job_async(ctx, body):
        await ctx.set_progress("begun")
        ctx.set_progress({"done": 0})
        await ctx.step(pass_gate, "go")
        await asyncio.to_thread(shown)
        await ctx.set_progress({"done": 1})
        await ctx.receive("go")
        await ctx.set_progress("over")

    app = App()
    app.process(name="job")(job_async if is_async else job)
    stack.embed(app)
    handle = stack.client.start("job", {})
    until(lambda: stack.client.get(handle.id).progress == {"done": 0})
    stack.journal.open("go")
    stack.wait_status(handle.id, "waiting")
    stack.client.send_callback(handle.id, "go")
    assert stack.wait_status(handle.id, "completed").progress == "over"
    assert [each["value"] for each in stack.journal.read("replayed")] == [{"done": 0}, {"done": 1}]
    assert "over" in stack.command("show", handle.id).stdout


def test_after_a_retry_it_goes_on_from_the_call_that_failed(stack):
    @step(retry=Retry(attempts=1))
    def charge():
        assert is_open("mended")

    def job(ctx, body):
        ctx.set_progress("charging")
        try:
            ctx.step(charge)
        except StepError:
            ctx.step(note, "told")
            ctx.set_progress("not paid")
            raise
        ctx.set_progress("paid")

    app = App()
    app.process(job)
    stack.embed(app)
    failed = stack.wait_status(stack.client.start("job", {}).id, "failed")
    stack.journal.open("mended")
    stack.client.retry(failed.id)
    assert (failed.progress, stack.wait_status(failed.id, "completed").progress) == ("not paid", "paid")


def test_a_step_can_be_tested_by_itself():
    def copy():
        this = current_step()
        for page in range(this.progress, 3):
            this.save_progress(page + 1)
        return this.idempotency_key, this.attempt

    with running_step(idempotency_key="k", attempt=2, progress=1) as running:
        assert (copy(), running.saved) == (("k", 2), [2, 3])
    with pytest.raises(UsageError):
        current_step()
