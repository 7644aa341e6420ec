"""At a failure or a cancel, the steps that a crash has cut short are finished, and no other step begins."""

import asyncio
import importlib
import time

import pytest

from tests.support.deploys import paid, pay
from tests.support.journal import is_open, note, pass_gate, until
from worker import App, Limit, Retry, step


@step(retry=Retry(attempts=1))
def check_for_fraud():
    pass_gate("fraud")
    raise PermissionError


def charge(gate):
    note("charge", gate=gate)
    pass_gate(gate)


async def undoable(ctx, function, item):
    await ctx.step(function, item)
    ctx.add_compensation(note, f"refund {item}")


def started(stack, job):
    app = App()
    app.process(job)
    worker = stack.embed(app)
    return app, worker, stack.client.start(job, {}).id


def wait_for_states(stack, instance_id, *states):
    until(lambda: sorted(each.state for each in stack.client.get(instance_id).steps) == sorted(states))


def refunds(stack):
    return sorted(each for each in stack.journal.events() if each.startswith("refund"))


def test_a_step_is_finished_though_another_had_ended_between_the_failure_and_the_crash(stack):
    async def job(ctx, body):
        charges = [undoable(ctx, charge, each) for each in ("quick", "slow")]
        await asyncio.gather(*charges, ctx.step(check_for_fraud))

    app, worker, instance_id = started(stack, job)
    stack.journal.wait("charge", 2)
    stack.journal.open("fraud")
    wait_for_states(stack, instance_id, "failed", "running", "running")
    stack.journal.open("quick")
    wait_for_states(stack, instance_id, "failed", "done", "running")
    worker.stop(grace=0)
    stack.journal.open("slow")
    stack.embed(app)
    stack.wait_status(instance_id, "failed")
    assert refunds(stack) == ["refund quick", "refund slow"]


def test_each_of_two_steps_gets_its_attempts_after_a_long_back_off(stack):
    @step(retry=Retry(attempts=3, wait=2.1))
    async def flaky(item):
        note(item)
        while not is_open("crashed"):
            await asyncio.sleep(0.01)
        if len(stack.journal.read(item)) == 2:
            await asyncio.sleep({"a": 0.2, "b": 0.5}[item])
            raise ConnectionError

    async def job(ctx, body):
        await asyncio.gather(*(undoable(ctx, flaky, each) for each in "ab"), ctx.step(check_for_fraud))

    app, worker, instance_id = started(stack, job)
    stack.journal.wait("a"), stack.journal.wait("b")
    worker.stop(grace=0)
    stack.journal.open("crashed", "fraud")
    stack.embed(app)
    stack.wait_status(instance_id, "failed")
    assert refunds(stack) == ["refund a", "refund b"]


def test_a_failure_during_a_shutdown_still_finishes_the_step(stack):
    async def job(ctx, body):
        if stack.journal.events() == ["charge"]:
            note("replay")
            until(lambda: ctx._instance.host.stopping)
        await asyncio.gather(undoable(ctx, charge, "slow"), ctx.step(check_for_fraud))

    app, worker, instance_id = started(stack, job)
    stack.journal.wait("charge")
    stack.journal.open("fraud")
    wait_for_states(stack, instance_id, "failed", "running")
    worker.stop(grace=0)
    stack.journal.open("slow")
    worker = stack.embed(app)
    stack.journal.wait("replay")
    worker.stop()
    stack.embed(app)
    stack.wait_status(instance_id, "failed")
    assert stack.journal.events() == ["charge", "replay", "charge", "refund slow"]


@pytest.mark.parametrize("held_by", ["a limit", "a back-off"])
def test_a_step_that_a_pause_has_held_does_not_begin_after_a_failure(stack, held_by):
    @step(limit=Limit("bank", rate="1/s") if held_by == "a limit" else None, retry=Retry(attempts=2, wait=1))
    def payout(item):
        note("payout")
        if held_by == "a back-off":
            raise ConnectionError

    async def job(ctx, body):
        async def payouts():
            for item in "ab":
                await ctx.step(payout, item)

        await asyncio.gather(payouts(), ctx.step(check_for_fraud))

    _, _, instance_id = started(stack, job)
    stack.journal.wait("payout")
    stack.client.pause(instance_id)
    time.sleep(1.5)  # nothing shows that its turn has come
    stack.journal.open("fraud")
    if until(lambda: {stack.client.get(instance_id).status} & {"paused", "failed"}) == {"paused"}:
        stack.client.resume(instance_id)
    stack.wait_status(instance_id, "failed")
    assert stack.journal.events() == ["payout"]


def test_the_main_lines_step_that_stood_in_line_at_a_crash_does_not_begin_after_a_cancel(stack):
    payout = step(limit=Limit("bank", rate="1/60s"))(lambda to: pay(to))

    async def job(ctx, body):
        beside = asyncio.create_task(undoable(ctx, charge, "slow"))
        for to in "ab":
            await ctx.step(payout, to)
        await beside

    app, worker, instance_id = started(stack, job)
    wait_for_states(stack, instance_id, "done", "running", "throttled")
    worker.stop(grace=0)
    stack.client.cancel(instance_id)
    stack.journal.open("slow")
    stack.embed(app)
    stack.wait_status(instance_id, "cancelled")
    assert (paid(stack), refunds(stack)) == (["a 0"], ["refund slow"])


SAME_NAMES = """
from tests.process.test_cut_short import charge, note, until, is_open

async def order(ctx, is_late):
    if is_late:
        note("waits")
        await asyncio.to_thread(until, lambda: is_open("crashed"))
        await ctx.step(note, "late")
    else:
        await ctx.step(charge, "crashed")
"""


def test_a_file_in_which_the_dead_worker_had_begun_no_step_is_not_taken_for_a_deploy(stack, monkeypatch):
    monkeypatch.syspath_prepend(stack.folder)
    for name in ("early_orders", "late_orders"):
        (stack.folder / f"{name}.py").write_text(f"import asyncio  # {name}{SAME_NAMES}")
    (stack.folder / "all_orders.py").write_text(
        "import asyncio, early_orders, late_orders\n"
        "async def job(ctx, is_late):\n"
        "    await asyncio.create_task((late_orders if is_late else early_orders).order(ctx, is_late))\n"
    )
    app = App()
    app.process(importlib.import_module("all_orders").job)
    worker = stack.embed(app)
    ids = [stack.client.start("job", is_late).id for is_late in (False, True)]
    stack.journal.wait("charge"), stack.journal.wait("waits")
    worker.stop(grace=0)
    stack.journal.open("crashed")
    stack.embed(app)
    assert until(lambda: {stack.client.get(ids[1]).status} & {"paused", "completed"}) == {"completed"}
