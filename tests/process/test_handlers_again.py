"""An `except` block that runs again after a retry gets only its own calls' outcomes."""

import asyncio

import pytest

from tests.process.test_retrying import effect, failed, retried, shaky
from tests.support.journal import is_open, note
from worker import Retry, StepError, step


def sorry(ctx):
    ctx.step(effect, "sorry")


def warn(ctx):
    ctx.step(effect, "warn")


@pytest.mark.parametrize("by_table", [False, True])
def test_a_handler_that_takes_another_branch_does_not_get_the_first_ones_outcome(stack, by_table):
    def charge():
        raise ConnectionError("declined" if is_open("second") else "down")

    def job(ctx, body):
        try:
            ctx.step(step(retry=Retry(attempts=1))(charge))
        except StepError as error:
            if by_table:
                (sorry, warn)["declined" in str(error)](ctx)
            elif "down" in str(error):
                sorry(ctx)
            else:
                ctx.step(effect, "warn")
            raise

    instance_id = failed(stack, job)
    if by_table:  # the source does not show that the first call is still there
        assert "step effect#1" in retried(stack, instance_id, "second", status="paused").error
        stack.client.resume(instance_id)
        stack.wait_status(instance_id, "failed")
    else:
        retried(stack, instance_id, "second", status="failed")
    assert stack.journal.events() == ["sorry", "warn"]


def test_nor_does_it_get_that_of_a_task_that_it_has_made(stack):
    def say(word):
        note(word)
        return word

    async def job(ctx, body):
        async def beside():
            await ctx.step(say, "beside")

        try:
            await ctx.step(step(retry=Retry(attempts=1))(shaky), "charge")
        except StepError:
            if is_open("second"):
                note("saw", word=await ctx.step(say, "main"))
            await asyncio.create_task(beside())
            raise

    retried(stack, failed(stack, job), "second", status="failed")
    assert [each["word"] for each in stack.journal.read("saw")][-1] == "main"
    assert stack.journal.events().count("beside") == 1


def test_an_edited_call_stays_done(stack, deploy):
    lines = "try:;     ctx.step(step(retry=Retry(attempts=1))(pay), 'broken'); except StepError:; "
    lines += "    ctx.step(note, 'sorry', word={!r});     raise"
    deploy(lines.format("before"))
    instance_id = stack.wait_status(stack.client.start("job", {}).id, "failed").id
    deploy(lines.format("after"))
    retried(stack, instance_id, status="failed")
    assert stack.journal.events() == ["pay", "sorry", "pay"]
