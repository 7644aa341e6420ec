"""An `except` block that runs again after a retry gets only its own calls' outcomes."""

import asyncio
import time
import uuid

import pytest

from tests.process.test_retrying import effect, failed, retried, shaky
from tests.support.journal import is_open, note
from worker import App, Retry, StepError, step


@step(retry=Retry(attempts=1))
def charge():
    raise ConnectionError("declined" if is_open("second") else "down")


def sorry(ctx):
    ctx.step(effect, "sorry")


def warn(ctx):
    ctx.step(effect, "warn")


@pytest.mark.parametrize("by_table", [False, True])
def test_a_handler_that_takes_another_branch_does_not_get_the_first_ones_outcome(stack, by_table):
    def job(ctx, body):
        try:
            ctx.step(charge)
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


async def tell(ctx, word):
    await ctx.step(effect, word)


async def in_tasks(ctx, is_down):
    if is_down:
        await asyncio.gather(tell(ctx, "sorry"))
    else:
        await asyncio.gather(tell(ctx, "warn"))


async def by_list(ctx, is_down):
    for word in ["sorry"] if is_down else ["warn", "sorry"]:
        await ctx.step(effect, word)


async def on_one_line(ctx, is_down):
    await (ctx.step(effect, "sorry") if is_down else ctx.step(effect, "warn"))


@pytest.mark.parametrize("handle", [in_tasks, by_list, on_one_line])
def test_a_line_that_gives_its_call_other_arguments_pauses(stack, handle):
    async def job(ctx, body):
        try:
            await ctx.step(charge)
        except StepError as error:
            await handle(ctx, error.message == "down")
            raise

    instance_id = failed(stack, job)
    assert (
        "The retry has changed its arguments" in retried(stack, instance_id, "second", status="paused").error
    )
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "failed")
    assert stack.journal.events() == ["sorry", "warn"]


@pytest.mark.parametrize(
    "value",
    [
        str,
        lambda error: {"why": error.message},
        lambda error: f"order 7: {error}",
        lambda _: time.time(),
        lambda _: str(uuid.uuid4()),
    ],
    ids=["the error", "its message", "a text with it", "the time", "a new UUID"],
)
def test_not_if_only_the_errors_text_or_what_varies_is_new(stack, value):
    def job(ctx, body):
        try:
            ctx.step(charge)
        except StepError as error:
            ctx.step(effect, "sorry", value(error))
            raise

    assert "declined" in retried(stack, failed(stack, job), "second", status="failed").error
    assert stack.journal.events() == ["sorry"]


@pytest.mark.parametrize("in_loop", [False, True])
def test_the_rest_of_a_text_that_quotes_the_error_counts(stack, in_loop):
    def job(ctx, body):
        try:
            ctx.step(charge)
        except StepError as error:
            people = ["customer"] if error.message == "down" else ["risk", "customer"]
            for who in people if in_loop else ():
                ctx.step(effect, f"{who}: {error.message}")
            if not in_loop:
                ctx.step(effect, f"{people[0]}: {error.message}")
            raise

    instance_id = retried(stack, failed(stack, job), "second", status="paused").id
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "failed")
    assert stack.journal.events() == ["customer: down", "risk: declined"]


def test_a_loop_whose_items_hide_in_what_varies_pauses(stack):
    def job(ctx, body):
        try:
            ctx.step(charge)
        except StepError as error:
            for who in ["customer" if error.message == "down" else "risk"]:
                ctx.step(effect, "told", f"{who}/{uuid.uuid4()}")
            raise

    assert "may hide which item" in retried(stack, failed(stack, job), "second", status="paused").error


def test_a_question_that_stays_asked_stays_answered(stack):
    def job(ctx, body):
        try:
            for name in ("charge", "ship"):
                ctx.step(step(retry=Retry(attempts=1))(shaky), name)
        except StepError:
            ctx.step(effect, "ask")
            note("heard", answer=ctx.receive("go"))
            raise

    app = App()
    app.process(job)
    stack.embed(app)
    instance_id = stack.client.start(job, {}).id
    stack.client.send_callback(instance_id, "go", "yes")
    stack.wait_status(instance_id, "failed")
    assert "ship" in retried(stack, instance_id, "charge", status="failed").error
    assert stack.journal.events().count("ask") == 1
    assert {each["answer"] for each in stack.journal.read("heard")} == {"yes"}
