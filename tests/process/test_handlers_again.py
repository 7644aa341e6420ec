"""An `except` block that runs again after a retry gets only its own calls' outcomes."""

import asyncio
import time
import uuid

import pytest

from tests.process.test_retrying import effect, failed, retried, shaky
from tests.support.journal import is_open, note, pass_gate, until
from worker import App, InstanceCancelledError, Retry, StepError, step


@step(retry=Retry(attempts=1))
def charge():
    raise ConnectionError("card declined" if is_open("second") else "bank down")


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
            await handle(ctx, error.message == "bank down")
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
            people = ["customer"] if error.message == "bank down" else ["risk", "customer"]
            for who in people if in_loop else ():
                ctx.step(effect, f"{who}: {error.message}")
            if not in_loop:
                ctx.step(effect, f"{people[0]}: {error.message}")
            raise

    instance_id = retried(stack, failed(stack, job), "second", status="paused").id
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "failed")
    assert stack.journal.events() == ["customer: bank down", "risk: card declined"]


def test_a_loop_whose_items_hide_in_what_varies_pauses(stack):
    def job(ctx, body):
        try:
            ctx.step(charge)
        except StepError as error:
            for who in ["customer" if error.message == "bank down" else "risk"]:
                ctx.step(effect, "told", f"{who}/{uuid.uuid4()}")
            raise

    assert "may hide which item" in retried(stack, failed(stack, job), "second", status="paused").error


REFUNDS = {
    "the time": lambda item, _: (item, time.time()),
    "a new UUID": lambda item, _: (item, uuid.uuid4()),
    "the error": lambda item, error: (item, str(error)),
    "a text with the time": lambda item, _: (f"{item} {time.time()}",),
}


def refund(text, *_):
    note(f"refund {text[0]}")


@pytest.mark.parametrize("items", ["a", "ab"])
@pytest.mark.parametrize("form", REFUNDS)
def test_refunds_stay_done_when_another_call_fails(stack, form, items):
    def job(ctx, body):
        try:
            ctx.step(shaky, "charge")
            ctx.step(shaky, "ship")
        except StepError as error:
            for item in items:
                ctx.step(refund, *REFUNDS[form](item, error))
            raise

    is_hidden = form == "a text with the time"
    found = retried(stack, failed(stack, job), "charge", status="paused" if is_hidden else "failed")
    if is_hidden:
        stack.client.resume(found.id)
    assert "ship" in stack.wait_status(found.id, "failed").error
    assert stack.journal.events() == ["charge", *(f"refund {each}" for each in items), "charge", "ship"]
    if is_hidden:  # the resume has not spoken for a later retry's list
        retried(stack, found.id, status="paused")


@pytest.mark.parametrize("form", REFUNDS)
def test_a_growing_list_of_refunds_has_each_once(stack, form):
    def job(ctx, body):
        done = []
        try:
            for item in "abc":
                ctx.step(shaky, item)
                done.append(item)
        except StepError as error:
            for item in reversed(done):
                ctx.step(refund, *REFUNDS[form](item, error))
            raise

    stack.journal.open("a")
    is_hidden = form == "a text with the time"
    retried(stack, failed(stack, job), "b", status="paused" if is_hidden else "failed")
    refunds = [each for each in stack.journal.events() if each.startswith("refund")]
    assert refunds == ["refund a", "refund b"][: 2 - is_hidden]


@pytest.mark.parametrize("form", REFUNDS)
def test_a_later_rounds_refund_is_its_own(stack, form):
    def job(ctx, body):
        for item in "ab":
            try:
                ctx.step(shaky, item)
            except StepError as error:
                ctx.step(refund, *REFUNDS[form](item, error))
                raise

    retried(stack, failed(stack, job), "a", status="failed")
    assert stack.journal.events() == ["a", "refund a", "a", "b", "refund b"]


async def ship_or_refund(ctx, item):
    try:
        await ctx.step(shaky, item)
    except StepError:
        await ctx.step(refund, "order", 10)
        raise


async def in_a_task_each(ctx):
    for item in "ab":
        await asyncio.create_task(ship_or_refund(ctx, item))


async def on_two_lines(ctx):
    await ship_or_refund(ctx, "a")
    await ship_or_refund(ctx, "b")


async def in_two_blocks(ctx):
    try:
        await ctx.step(shaky, "a")
    except StepError:
        await ctx.step(refund, "order", 10)
        raise
    await ctx.step(effect, "between")
    try:
        await ctx.step(shaky, "b")
    except StepError:
        await ctx.step(refund, "order", 10)
        raise


@pytest.mark.parametrize("ship", [in_a_task_each, on_two_lines, in_two_blocks])
def test_another_items_refund_of_the_same_amount_is_not_taken_for_done(stack, ship):
    async def job(ctx, body):
        await ship(ctx)

    instance_id = retried(stack, failed(stack, job), "a", status="paused").id
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "failed")
    assert stack.journal.events().count("refund o") == 2


@pytest.mark.parametrize("in_tasks", [False, True])
def test_refunds_that_are_gathered_with_the_time_stay_done_when_they_shift(stack, in_tasks):
    async def job(ctx, body):
        async def one(item):
            await ctx.step(refund, item, time.time())

        left = list("abc")
        try:
            for item in "abc":
                await ctx.step(shaky, item)
                left.remove(item)
        except StepError:
            await asyncio.gather(*(one(n) if in_tasks else ctx.step(refund, n, time.time()) for n in left))
            raise

    retried(stack, failed(stack, job), "a", status="failed")
    assert sorted(stack.journal.events()) == ["a", "a", "b", "refund a", "refund b", "refund c"]


@pytest.mark.parametrize("is_wrapped", [False, True])
def test_the_errors_text_does_not_count_in_a_finally_block_either(stack, is_wrapped):
    def job(ctx, body):
        why = None
        try:
            ctx.step(charge)
        except StepError as error:
            why = f"unpaid: {error}"
            if is_wrapped:
                raise OutOfStockError(why) from error
            raise
        finally:
            ctx.step(refund, "a", why)

    assert "declined" in retried(stack, failed(stack, job), "second", status="failed").error
    assert stack.journal.events() == ["refund a"]


def test_a_finally_loop_in_reverse_with_the_time_undoes_each_item_once_over_two_retries(stack):
    def job(ctx, body):
        held = []
        try:
            for item in "abcd":
                ctx.step(shaky, item)
                held.append(item)
        finally:
            for item in reversed(held):
                ctx.step(refund, item, time.time())
        ctx.sleep(0.01)

    stack.journal.open("a", "d")
    retried(stack, retried(stack, failed(stack, job), "b", status="failed").id, "c")
    refunds = [each[-1] for each in stack.journal.events() if each.startswith("refund")]
    assert refunds == list("abdc")


def test_a_clock_that_counts_seconds_keeps_a_refund_done(stack):
    def job(ctx, body):
        try:
            ctx.step(charge)
        except StepError:
            ctx.step(refund, "a", time.strftime("%H:%M:%S"))
            raise

    instance_id, second = failed(stack, job), int(time.time())
    until(lambda: int(time.time()) > second)
    assert "may hide" in retried(stack, instance_id, status="paused").error
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "failed")
    assert stack.journal.events() == ["refund a"]


async def until_retried():
    while not is_open("second"):
        await asyncio.sleep(0.01)


def failing_again_after(stack, event):
    @step(retry=Retry(attempts=1))
    async def ship():
        while is_open("second") and not stack.journal.read(event):
            await asyncio.sleep(0.01)
        raise ConnectionError

    return ship


async def in_a_group(*coroutines):
    async with asyncio.TaskGroup() as group:
        for each in coroutines:
            group.create_task(each)


@pytest.mark.parametrize("join", [in_a_group, asyncio.gather])
def test_one_retry_forgets_the_failures_of_all_tasks_that_would_have_raised_them(stack, join):
    async def report(item):
        note("report", item=item)
        while not is_open("raise" if item == "a" else "end"):
            await asyncio.sleep(0.01)

    async def job(ctx, body):
        async def one(item):
            try:
                await ctx.step(shaky, item)
            except StepError as error:
                await ctx.step(report, item)
                if item == "a":
                    raise
                else:  # noqa: RET506
                    await ctx.step(refund, item)
                    raise OutOfStockError from error

        try:
            await join(*map(one, "abc"))
        finally:
            note("ended")

    app = App()
    app.process(job)
    stack.embed(app)
    instance_id = stack.client.start(job, {}).id
    stack.journal.wait("report", 3)
    stack.journal.open("raise")
    stack.journal.wait("ended")
    stack.journal.open("end")
    named = stack.wait_status(instance_id, "failed").after_failure
    assert sorted(each for each in named if "report" in each) == [f"report#1@one:{n}" for n in (1, 2, 3)]
    retried(stack, instance_id, *"abc")
    assert sorted({*stack.journal.events()}) == ["a", "b", "c", "ended", "report"]
    assert len(stack.journal.read("report")) == 3


def test_but_not_a_failure_whose_block_has_itself_failed(stack):
    async def slow():
        await asyncio.sleep(0.3)

    async def job(ctx, body):
        try:
            await ctx.step(shaky, "charge")
        except StepError:
            await asyncio.gather(ctx.step(slow), ctx.step(shaky, "refund"))
            raise

    assert "charge" in retried(stack, failed(stack, job), "charge", "refund", status="failed").error
    assert stack.journal.events() == ["charge", "refund", "refund"]


def test_a_refund_from_before_an_earlier_retry_is_still_named(stack):
    def job(ctx, body):
        try:
            ctx.step(shaky, "a")
        except StepError:
            ctx.step(refund, "a")
            raise
        ctx.step(shaky, "b")

    assert retried(stack, failed(stack, job), "a", status="failed").after_failure == ["refund#1"]


@pytest.mark.parametrize("leaves", ["to rehearse", "to pause"])
def test_a_task_that_leaves_with_the_run_does_not_cut_off_its_groups_steps(stack, leaves):
    @step(at_most_once=True)
    async def slow():
        note("slow")
        while not is_open("end"):
            await asyncio.sleep(0.01)

    ship = failing_again_after(stack, "slow")

    async def job(ctx, body):
        async def one():
            try:
                await ctx.step(ship)
            except StepError:
                try:
                    await ctx.step(
                        refund, "a", uuid.uuid4() if leaves == "to rehearse" else is_open("second")
                    )
                finally:
                    note("left")
                raise

        async def other():
            await ctx.step(until_retried)
            await ctx.step(slow)

        await in_a_group(one(), other())

    instance_id = failed(stack, job)
    before = len(stack.journal.read("left"))
    stack.journal.open("second")
    stack.client.retry(instance_id)
    stack.journal.wait("slow")
    stack.journal.wait("left", before + 1)
    stack.journal.open("end")
    found = stack.wait_status(instance_id, "failed" if leaves == "to rehearse" else "paused")
    assert [each.state for each in found.steps if "slow" in each.name] == ["done"]


def test_a_cancel_that_came_too_late_arrives_at_the_retry(stack):
    def job(ctx, body):
        try:
            ctx.step(shaky, "a")
        except StepError:
            note("handling")
            ctx.step(pass_gate, "go")
            raise

    app = App()
    app.process(job)
    stack.embed(app)
    instance_id = stack.client.start(job, {}).id
    stack.journal.wait("handling")
    stack.client.cancel(instance_id)
    stack.journal.open("go")
    stack.wait_status(instance_id, "failed")
    retried(stack, instance_id, "a", status="cancelled")
    assert stack.journal.events().count("a") == 1


@pytest.mark.parametrize("amount", ["all", "the rest"])
def test_that_cancel_does_not_refund_again_in_a_block_of_its_own(stack, amount):
    def job(ctx, body):
        try:
            ctx.step(shaky, "a")
        except StepError:
            ctx.step(refund, "all")
            note("handling")
            ctx.step(pass_gate, "go")
            raise
        except InstanceCancelledError:
            ctx.step(refund, amount)
            raise

    app = App()
    app.process(job)
    stack.embed(app)
    instance_id = stack.client.start(job, {}).id
    stack.journal.wait("handling")
    stack.client.cancel(instance_id)
    stack.journal.open("go")
    stack.wait_status(instance_id, "failed")
    retried(stack, instance_id, status="paused")
    assert "After a cancel, another line or block" in stack.client.get(instance_id).error
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "cancelled")


def test_a_message_of_one_word_may_be_an_id(stack):
    def job(ctx, body):
        try:
            ctx.step(shaky, "a")
            ctx.step(shaky, "b")
        except StepError as error:
            ctx.step(refund, error.message)
            raise

    retried(stack, failed(stack, job), "a", status="paused")


class OutOfStockError(Exception):
    pass


@pytest.mark.parametrize("hides", [False, True], ids=["the error's own id", "an amount beside the time"])
def test_what_only_looks_like_an_errors_text_or_the_time_counts(stack, hides):
    @step(raises=(OutOfStockError,))
    def reserve():
        raise OutOfStockError("b" if is_open("second") else "a")

    def job(ctx, body):
        try:
            ctx.step(reserve)
        except OutOfStockError as error:
            ctx.step(refund, f"{ord(error.args[0])} at {time.time()}" if hides else error.args[0])
            raise

    retried(stack, failed(stack, job), "second", status="paused")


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
