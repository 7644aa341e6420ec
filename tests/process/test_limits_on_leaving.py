"""asyncio's time limits go on working while a cancel, a pause or a mismatch waits for a step in flight."""

import asyncio
import time
from contextlib import suppress

import pytest

from tests.process.test_handlers_again import failing_again_after, in_a_group, until_retried
from tests.process.test_retrying import failed, retried
from tests.support.journal import is_open, note, pass_gate, until
from worker import App, Limit, Retry, RetryLaterError, StepError, step
from worker.process.stepping.throttling import Throttle
from worker.process.tasks import winding_down


async def hang():
    note("hang")
    await asyncio.Event().wait()


async def with_wait_for(ctx):
    await asyncio.wait_for(ctx.step(hang), 2)


async def with_timeout(ctx):
    async with asyncio.timeout(2):
        await ctx.step(hang)


async def around_a_group(ctx):
    async def one():
        await ctx.step(hang)

    async with asyncio.timeout(2):
        await in_a_group(one())


async def around_a_step_and_a_timer(ctx):
    await asyncio.wait_for(asyncio.gather(ctx.step(hang), ctx.sleep(60)), 2)


def disturbed(stack, job, event, **settings):
    app = App()
    app.process(job)
    stack.embed(app, **settings)
    instance_id = stack.client.start(job, {}).id
    stack.journal.wait("hang")
    getattr(stack.client, event)(instance_id)
    stack.journal.open("go")
    return instance_id


@pytest.mark.parametrize("limited", [with_wait_for, with_timeout, around_a_group, around_a_step_and_a_timer])
@pytest.mark.parametrize("event", ["cancel", "pause"])
def test_a_limit_fires_after_another_task_has_met_the_operators_request(stack, limited, event):
    async def job(ctx, body):
        async def pay():
            try:
                await limited(ctx)
            except TimeoutError:
                note("timed out")

        async def other():
            await ctx.step(pass_gate, "go")
            await ctx.step(note, "booked")

        await in_a_group(pay(), other())

    instance_id = disturbed(stack, job, event)
    stack.wait_status(instance_id, "cancelled" if event == "cancel" else "paused")
    if event == "pause":
        stack.client.resume(instance_id)
        stack.wait_status(instance_id, "completed")
    assert stack.journal.events().count("hang") == 1 and stack.journal.read("timed out")


@pytest.mark.parametrize("event", ["cancel", "pause"])
def test_a_retry_after_a_timeout_heeds_the_request(stack, event):
    async def job(ctx, body):
        async def other():
            await ctx.step(pass_gate, "go")
            await ctx.step(note, "shipped")

        await (with_wait_for(ctx) if event == "cancel" else asyncio.gather(with_wait_for(ctx), other()))

    instance_id = disturbed(stack, job, event)
    assert "TimeoutError" in stack.wait_status(instance_id, "failed").error
    if event == "cancel":
        retried(stack, instance_id, status="cancelled")
    assert stack.journal.events() == ["hang"]


@pytest.mark.parametrize("form", ["timeout", "wait_for", "wait"])
@pytest.mark.parametrize("awaited", ["a callback", "a timer", "a back-off"])
def test_a_cancel_goes_before_a_limit_that_has_run_out_while_no_worker_was_there(stack, form, awaited):
    @step(retry=Retry(attempts=2, wait=60))
    def unreachable():
        raise ConnectionError

    async def job(ctx, body):
        async def wait():
            if awaited == "a back-off":
                await ctx.step(unreachable)
            await (ctx.sleep(60) if awaited == "a timer" else ctx.receive("veto"))

        ctx.add_compensation(note, "refund")
        try:
            if form == "wait":
                await (await asyncio.wait([asyncio.create_task(wait())], timeout=2))[0].pop()
            async with asyncio.timeout(2 if form == "timeout" else None):
                await asyncio.wait_for(wait(), 2 if form == "wait_for" else None)
        except (TimeoutError, KeyError):
            await ctx.step(note, "charge")

    app = App()
    app.process(job)
    worker = stack.embed(app)
    instance_id = stack.client.start(job, {}).id
    stack.wait_status(instance_id, "waiting")
    worker.stop()
    stack.client.cancel(instance_id)
    time.sleep(2)  # the limit runs out
    stack.embed(app)
    stack.wait_status(instance_id, "cancelled")
    assert stack.journal.events() == ["refund"]


async def after_a_wait(ctx):
    async with asyncio.timeout(4):
        await ctx.sleep(1)
        await ctx.step(hang)


@pytest.mark.parametrize("limited", [with_wait_for, with_timeout, after_a_wait])
def test_a_limit_still_cuts_off_its_step_when_another_has_failed_the_process(stack, limited):
    async def job(ctx, body):
        await asyncio.gather(limited(ctx), limited(ctx))

    assert "TimeoutError" in stack.client.get(failed(stack, job)).error
    assert stack.journal.events() == ["hang", "hang"]


@step(retry=Retry(attempts=1))
def refuse():
    pass_gate("refuse")
    raise PermissionError


@pytest.mark.parametrize("form", ["timeout", "wait_for", "nested"])
def test_so_does_a_limit_around_the_gather_that_the_error_has_left(stack, form):
    async def inner(ctx):
        await asyncio.gather(ctx.step(hang))

    async def job(ctx, body):
        together = asyncio.gather(inner(ctx) if form == "nested" else ctx.step(hang), ctx.step(refuse))
        async with asyncio.timeout(None if form == "wait_for" else 2):
            await asyncio.wait_for(together, 2 if form == "wait_for" else None)

    stack.journal.open("refuse")
    assert "PermissionError" in stack.client.get(failed(stack, job)).error
    assert stack.journal.events() == ["hang"]


def test_also_if_the_process_raises_another_error_for_it(stack):
    async def job(ctx, body):
        try:
            async with asyncio.timeout(2):
                await asyncio.gather(ctx.step(hang), ctx.step(refuse))
        except StepError:
            raise RuntimeError("given up") from None

    stack.journal.open("refuse")
    assert "given up" in stack.client.get(failed(stack, job)).error


@pytest.mark.parametrize("around_all", [False, True])
def test_a_step_that_has_ended_within_its_limit_is_undone_though_the_run_waits_longer(stack, around_all):
    async def take(seconds):
        await asyncio.sleep(seconds)

    async def job(ctx, body):
        async def pay():
            async with asyncio.timeout(None if around_all else 2):
                await ctx.step(take, 0.5)
                ctx.add_compensation(note, "refund")

        async with asyncio.timeout(2 if around_all else None):
            await asyncio.gather(pay(), ctx.step(take, 3), ctx.step(refuse))

    stack.journal.open("refuse")
    failed(stack, job)
    assert stack.journal.events() == ["refund"]


async def pay_and_add_refund(ctx, seconds):
    async def pay():
        await asyncio.sleep(seconds)

    await ctx.step(pay)
    ctx.add_compensation(note, "refund")


async def past_a_handled_error(ctx):
    payment = asyncio.create_task(pay_and_add_refund(ctx, 2))
    with suppress(StepError):
        async with asyncio.timeout(1):
            await asyncio.gather(payment, ctx.step(refuse))
    await asyncio.gather(payment, ctx.step(refuse))


async def polling(ctx):
    payment = asyncio.create_task(pay_and_add_refund(ctx, 2))

    async def poll():
        while not payment.done():
            await asyncio.wait([payment], timeout=1)

    await asyncio.gather(poll(), ctx.step(refuse))


async def with_a_watchdog(ctx):
    async def watch():
        tasks = [asyncio.create_task(each) for each in (pay_and_add_refund(ctx, 0.5), ctx.step(hang))]
        for task in (await asyncio.wait(tasks, timeout=2))[1]:
            task.cancel()

    await asyncio.gather(watch(), ctx.step(refuse))


@pytest.mark.parametrize("paying", [past_a_handled_error, polling, with_a_watchdog])
def test_a_payment_that_no_limit_would_have_cancelled_is_finished_and_undone(stack, paying):
    async def job(ctx, body):
        await paying(ctx)

    stack.journal.open("refuse")
    failed(stack, job)
    assert len(stack.journal.read("refund")) == 1


def test_tasks_that_await_each_other_do_not_keep_an_instance_from_failing(stack):
    async def job(ctx, body):
        async def wait_for_task(number):
            await tasks[number]

        async def limited():
            async with asyncio.timeout(60):
                await wait_for_task(0)

        tasks = [asyncio.create_task(each) for each in (wait_for_task(1), wait_for_task(0), limited())]
        await asyncio.gather(ctx.step(refuse))

    stack.journal.open("refuse")
    assert "PermissionError" in stack.client.get(failed(stack, job)).error


def test_the_worker_says_when_a_step_with_no_limit_holds_up_a_failure(stack, monkeypatch, caplog):
    async def job(ctx, body):
        await asyncio.gather(ctx.step(pass_gate, "end"), ctx.step(refuse))

    monkeypatch.setattr(winding_down, "_LONG_WAIT", 0.1)
    stack.journal.open("refuse")
    app = App()
    app.process(job)
    stack.embed(app)
    instance_id = stack.client.start(job, {}).id
    until(lambda: "its step pass_gate is still running" in caplog.text)
    stack.journal.open("end")
    stack.wait_status(instance_id, "failed")


@pytest.mark.parametrize("is_left", [True, False], ids=["left by the error", "still open"])
def test_a_limit_spares_a_step_that_was_not_in_it(stack, is_left):
    async def pay():
        await asyncio.sleep(2)
        note("paid")

    async def order(ctx):
        beside = asyncio.create_task(ctx.step(pay))
        async with asyncio.timeout(1):
            await asyncio.gather(ctx.step(refuse) if is_left else ctx.receive("go"))
        await beside

    async def job(ctx, body):
        await (order(ctx) if is_left else asyncio.gather(order(ctx), ctx.step(refuse)))

    stack.journal.open("refuse")
    failed(stack, job)
    assert stack.journal.events() == ["paid"]


@pytest.mark.parametrize("around_all", [False, True])
def test_a_limit_ends_the_attempts_of_a_step_that_a_crash_has_cut_short(stack, around_all):
    def poll():
        note("poll")
        pass_gate("crashed")
        raise RetryLaterError(2.1)

    async def job(ctx, body):
        polling = asyncio.wait_for(ctx.step(poll), None if around_all else 3)
        await asyncio.wait_for(asyncio.gather(polling, ctx.step(refuse)), 3 if around_all else None)

    app = App()
    app.process(job)
    worker = stack.embed(app)
    instance_id = stack.client.start(job, {}).id
    stack.journal.wait("poll")
    stack.journal.open("refuse")
    until(lambda: any(each.state == "failed" for each in stack.client.get(instance_id).steps))
    worker.stop(grace=0)
    stack.journal.open("crashed")
    stack.embed(app)
    assert "PermissionError" in stack.wait_status(instance_id, "failed").error
    stack.wait_counts("job", waiting=0)


@pytest.mark.parametrize("look_up_fails", [False, True])
def test_a_retrys_limit_does_not_count_the_time_that_its_call_waits_for_the_replay(stack, look_up_fails):
    @step(retry=Retry(attempts=1))
    async def look_up():
        if not is_open("mended"):
            await asyncio.sleep(0.2 if look_up_fails else 60)
            raise ConnectionError

    async def charge():
        await asyncio.sleep(2.5)
        note("charged")

    async def job(ctx, body):
        async def ship():
            await asyncio.wait_for(ctx.step(look_up), 1)
            await ctx.step(note, "shipped")

        async def pay():
            try:
                await ctx.step(charge)
            finally:
                await ctx.step(note, "told")

        await in_a_group(ship(), pay())

    retried(stack, failed(stack, job), "mended")
    assert sorted(stack.journal.events()) == ["charged", "shipped", "told"]


def test_a_limit_does_not_fire_for_a_step_that_a_pause_has_kept_from_beginning(stack):
    async def job(ctx, body):
        async def pay():
            with suppress(TimeoutError):
                await with_wait_for(ctx)

        async def other():
            await ctx.step(pass_gate, "go")
            await asyncio.wait_for(ctx.step(note, "shipped"), 1)

        await in_a_group(pay(), other())

    instance_id = disturbed(stack, job, "pause")
    stack.wait_status(instance_id, "paused")
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "completed")
    assert stack.journal.events() == ["hang", "shipped"]


def test_a_pause_keeps_steps_that_wait_for_a_rate_limit_from_beginning(stack):
    @step(limit=Limit("bank", rate="1/s"))
    async def payout(_):
        note("hang")
        await asyncio.sleep(2.5)

    async def job(ctx, body):
        await asyncio.gather(*(ctx.step(payout, n) for n in range(5)))

    stack.wait_status(disturbed(stack, job, "pause"), "paused")
    assert len(stack.journal.read("hang")) < 5


def test_a_step_whose_back_off_ends_in_a_short_pause_goes_on_with_the_slow_one(stack):
    @step(retry=Retry(attempts=2, wait=0.4))
    def flaky():
        if not stack.journal.read("hang"):
            note("hang")
            raise ConnectionError

    async def job(ctx, body):
        await asyncio.gather(ctx.step(pass_gate, "end"), ctx.step(flaky))

    instance_id = disturbed(stack, job, "pause", lease=600)
    time.sleep(1)  # nothing shows that the back-off has ended
    stack.client.resume(instance_id)
    stack.journal.open("end")
    stack.wait_status(instance_id, "completed")


def test_a_race_with_a_timer_still_limits_a_step_during_a_pause(stack):
    async def job(ctx, body):
        tasks = [asyncio.ensure_future(each) for each in (ctx.step(hang), ctx.sleep(2))]
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        tasks[0].cancel()
        await ctx.step(note, "void")

    instance_id = disturbed(stack, job, "pause")
    stack.wait_status(instance_id, "paused")
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "completed")
    assert stack.journal.events() == ["hang", "void"]


@pytest.mark.parametrize("limited", [with_wait_for, with_timeout])
def test_a_run_that_pauses_for_a_mismatch_waits_for_a_step_no_longer_than_its_limit(stack, limited):
    ship = failing_again_after(stack, "hang")

    async def job(ctx, body):
        async def one():
            try:
                await ctx.step(ship)
            except StepError:
                await ctx.step(note, f"refund {is_open('second')}")
                raise

        async def other():
            await ctx.step(until_retried)
            await limited(ctx)

        await in_a_group(one(), other())

    instance_id = failed(stack, job)
    stack.journal.open("second")
    stack.client.retry(instance_id)
    stack.wait_status(instance_id, "paused")


def test_a_retry_after_a_cancel_and_a_timeout_gets_past_a_finally_step(stack):
    async def job(ctx, body):
        async def pay():
            try:
                await with_wait_for(ctx)
            finally:
                await ctx.step(note, "released")

        await asyncio.gather(pay(), ctx.sleep(60))

    instance_id = disturbed(stack, job, "cancel")
    assert "TimeoutError" in stack.wait_status(instance_id, "failed").error
    retried(stack, instance_id, status="cancelled")
    assert stack.journal.events() == ["hang", "released"]


def test_a_step_whose_turn_comes_after_a_pause_does_not_begin(stack, monkeypatch):
    admit = Throttle.admit

    async def admit_after_pause(throttle, *args):
        is_admitted = await admit(throttle, *args)
        note("hang")
        while not (is_open("resumed") or throttle._call.instance.standing.pause_requested):
            await asyncio.sleep(0.01)
        return is_admitted

    @step(limit=Limit("bank", rate="100/s"))
    async def payout():
        note("paid", after_resume=is_open("resumed"))

    async def job(ctx, body):
        await ctx.step(payout)

    monkeypatch.setattr(Throttle, "admit", admit_after_pause)
    monkeypatch.setattr(Throttle, "begins_in_time", lambda _: True)
    instance_id = disturbed(stack, job, "pause")
    stack.wait_status(instance_id, "paused")
    stack.journal.open("resumed")
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "completed")
    assert [each["after_resume"] for each in stack.journal.read("paid")] == [True]


@pytest.mark.parametrize("together", [asyncio.gather, in_a_group])
@pytest.mark.parametrize("cleans_up", [True, False])
@pytest.mark.parametrize("fails_by", ["a limit", "an error"])
def test_one_retry_is_enough_for_tasks_that_have_each_failed_after_a_cancel(
    stack, together, cleans_up, fails_by
):
    @step(retry=Retry(attempts=1))
    async def break_down():
        note("hang")
        await asyncio.sleep(1)
        raise ConnectionError

    async def job(ctx, body):
        async def one(item):
            try:
                await (with_timeout(ctx) if fails_by == "a limit" else ctx.step(break_down))
            finally:
                if cleans_up:
                    await ctx.step(note, f"released {item}")

        await together(one("a"), one("b"))

    instance_id = disturbed(stack, job, "cancel")
    stack.wait_status(instance_id, "failed")
    stack.client.retry(instance_id)
    assert until(lambda: {stack.client.get(instance_id).status} & {"failed", "cancelled"}) == {"cancelled"}
    assert len(stack.journal.read("released a")) == len(stack.journal.read("released b")) == cleans_up
