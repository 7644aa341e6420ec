"""Code that would take another path on resume, tasks that cancel each other, and what a crash leaves in
doubt."""

import asyncio
import time
from contextlib import suppress
from itertools import chain, repeat

import pytest

from tests.support.journal import note, pass_gate, until
from worker import App, InstanceCancelledError, Retry, StepError, step


def test_arguments_that_come_in_another_order_pause_before_an_effect_repeats(stack):
    app, orders = App(), chain(["abc"], repeat("cab"))

    def pay(payee, at):
        note("pay", payee=payee)

    @app.process
    def job(ctx, body):
        for number, payee in enumerate(next(orders)):  # as a set's order differs between OS processes
            ctx.step(pay, payee, at=time.time())
            if number == 1:
                ctx.sleep(0.05)

    stack.embed(app)
    paused = stack.wait_status(stack.client.start(job, {}).id, "paused")
    assert "step pay#1" in paused.error and "with sorted() around a set" in paused.error
    assert [entry["payee"] for entry in stack.journal.read("pay")] == ["a", "b"]


def test_arguments_that_merely_differ_on_resume_are_no_error(stack):
    app, runs = App(), iter(range(1, 100))

    @app.process
    def job(ctx, body):
        run = next(runs)
        for _ in range(3):
            ctx.step(str, run)
            ctx.sleep(0.05)

    stack.embed(app)
    assert len(stack.wait_status(stack.client.start(job, {}).id, "completed").steps) == 3


@pytest.mark.parametrize("handled", [True, False])
def test_a_step_that_its_task_group_cancelled_runs_again_only_on_a_retry(stack, handled):
    app, faults = App(), [ValueError()]

    @step(retry=Retry(attempts=1))
    async def reserve():
        await asyncio.sleep(0.05)
        if faults:
            raise faults[0]

    async def charge():
        note("charge")
        await asyncio.sleep(60 if faults else 0)

    @app.process
    async def job(ctx, body):
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(ctx.step(reserve))
                group.create_task(ctx.step(charge))
        except* StepError:
            if not handled:
                raise
        for _ in range(3):
            await ctx.sleep(0.05)

    stack.embed(app)
    handle = stack.client.start(job, {})
    if not handled:
        stack.wait_status(handle.id, "failed")
        faults.clear()
        stack.client.retry(handle.id)
    handle.result(30)
    assert stack.journal.events() == ["charge"] * (1 if handled else 2)


def test_a_wait_that_lost_a_race_and_was_cancelled_takes_no_late_callback(stack):
    app = App()

    @app.process
    async def job(ctx, body):
        paid, timer = asyncio.create_task(ctx.receive("paid")), asyncio.create_task(ctx.sleep(0.05))
        done, pending = await asyncio.wait([paid, timer], return_when=asyncio.FIRST_COMPLETED)
        for task in pending:
            task.cancel()
        await ctx.step(
            step(name="ship" if paid in done else "refund")(note), "ship" if paid in done else "refund"
        )
        await ctx.receive("end")

    stack.embed(app)
    handle = stack.client.start(job, {})
    stack.journal.wait("refund")
    stack.wait_status(handle.id, "waiting")
    stack.client.send_callback(handle.id, "paid")
    stack.client.send_callback(handle.id, "end")
    handle.result(30)
    assert stack.journal.events() == ["refund"]
    assert ("paid", "unmatched") in [
        (each.name, each.state) for each in stack.client.get(handle.id).callbacks
    ]


def test_a_wait_does_not_freeze_a_task_that_awaits_something_else(stack):
    app = App()

    @app.process
    async def job(ctx, body):
        async def ask():
            await asyncio.sleep(0.1)
            await ctx.step(note, "asked")

        return (await asyncio.gather(ctx.receive("answer"), ask()))[0]

    stack.embed(app)
    handle = stack.client.start(job, {})
    stack.journal.wait("asked")
    stack.wait_status(handle.id, "waiting")
    stack.client.send_callback(handle.id, "answer", 42)
    assert handle.result(30) == 42


def test_every_gathered_task_finishes_its_compensation(stack):
    app = App()

    @app.process
    async def job(ctx, body):
        async def leg(name, pause):
            try:
                await ctx.receive(name)
            except InstanceCancelledError:
                await ctx.step(asyncio.sleep, pause)
                if pause:
                    await ctx.sleep(pause)
                await ctx.step(note, name)
                raise

        await asyncio.gather(leg("quick", 0), leg("slow", 0.2))

    stack.embed(app)
    handle = stack.client.start(job, {})
    stack.wait_status(handle.id, "waiting")
    stack.client.cancel(handle.id)
    stack.wait_status(handle.id, "cancelled")
    assert stack.journal.events() == ["quick", "slow"]


@pytest.mark.parametrize("cheap_steps", [0, 2])
def test_a_step_in_flight_at_a_crash_is_finished_before_a_cancellation_arrives(stack, cheap_steps):
    app = App()

    @app.process
    def job(ctx, body):
        for _ in range(cheap_steps):
            ctx.step(step(checkpoint=False)(int))
        ctx.step(lambda: (note("debit"), pass_gate("go")))
        with suppress(InstanceCancelledError):
            return ctx.step(note, "ship")
        ctx.step(note, "refund")

    worker = stack.embed(app)
    handle = stack.client.start(job, {})
    stack.journal.wait("debit")
    worker.stop(grace=0)
    stack.client.cancel(handle.id)
    stack.journal.open("go")
    stack.embed(app)
    until(lambda: handle.status() == "cancelled")
    assert stack.journal.events() == ["debit", "debit", "refund"]


@pytest.mark.parametrize("lines", ["one", "several"])
def test_an_argument_that_is_the_time_does_not_draw_a_call_to_a_later_entry(stack, lines):
    app, runs = App(), iter(range(1, 100))

    def look(second):
        note("look")

    @app.process
    def job(ctx, body):
        second = min(next(runs), 3)  # the last two runs fall within one second
        for _ in range(3 if lines == "one" else 0):
            ctx.step(look, second)
            ctx.sleep(0.01)
        if lines == "several":
            ctx.step(look, second - 0)
            ctx.sleep(0.01)
            ctx.step(look, second + 0)
            ctx.sleep(0.01)
            ctx.step(look, second * 1)
            ctx.sleep(0.01)
        ctx.step(note, "ship")

    stack.embed(app)
    stack.client.start(job, {}).result(30)
    assert stack.journal.events() == ["look", "look", "look", "ship"]


def test_a_loop_that_has_lost_an_item_pauses_before_the_next_is_skipped(stack):
    app, lists = App(), chain(["abc"], repeat("bc"))

    @app.process
    def job(ctx, body):
        for item in next(lists):
            ctx.step(note, item)
            if item == "b":
                ctx.sleep(0.01)

    stack.embed(app)
    assert (
        "with the arguments of step note#2"
        in stack.wait_status(stack.client.start(job, {}).id, "paused").error
    )
    assert stack.journal.events() == ["a", "b"]
