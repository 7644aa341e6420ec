"""Items that take turns, and of which some are made after the one that failed."""

import asyncio
import time

import pytest

from tests.process.test_retrying import retried
from tests.support.deploys import go_on, paid
from tests.support.journal import is_open, note, until
from worker import App, Retry, current_step, step
from worker.process.tasks import awaiting
from worker.runtime.execution import rehearsals

TIME, UUID = ", __import__('time').time()", ", str(__import__('uuid').uuid4())"
HERE = f"from {__name__} import charge"


@step(retry=Retry(attempts=1))
def charge(to, *_, **__):
    note("pay", to=to, key=current_step().idempotency_key)
    if to in "bB" and not is_open("mended"):
        raise ConnectionError


def in_turns(arguments="", top="pass", inside="pass", items="abcd"):
    return (
        f"{HERE}; {top}; gate = asyncio.Semaphore(1); async def one(to):;     async with gate:;"
        f"         {inside};         await ctx.step(charge, to{arguments});"
        f" for each in await asyncio.gather(*map(one, '{items}'), return_exceptions=True):;"
        "     if each: raise each"
    )


def in_a_loop(arguments="", top="pass", inside="pass", items="abcd"):
    return (
        f"{HERE}; {top}; errors = []; for to in '{items}':;     {inside};     try:;"
        f"         await ctx.step(charge, to{arguments});     except StepError as error:;"
        "         errors.append(error); if errors: raise errors[0]"
    )


@pytest.fixture(autouse=True)
def never_out_of_patience(monkeypatch):
    monkeypatch.setattr("worker.process.tasks.owner.PATIENCE", 600)


def failed_and_deployed(stack, deploy, before, after):
    deploy(before, then_receive=False)
    instance_id = stack.wait_status(stack.client.start("job", {}).id, "failed").id
    deploy(after, then_receive=False)
    return instance_id


@pytest.mark.parametrize("lines", [in_turns, in_a_loop])
@pytest.mark.parametrize(
    ("arguments", "change"),
    [
        (TIME, {}),
        (TIME, {"top": "await ctx.step(note, 'audit')"}),
        (UUID, {"top": "await ctx.step(note, 'audit')"}),
        (TIME, {"inside": "await ctx.step(note, 'audit', to=to)"}),
        ("", {"arguments": ", currency='EUR'"}),
    ],
    ids=["unchanged", "a step above", "a step above UUIDs", "a step for each", "another argument"],
)
def test_a_retry_makes_only_the_failed_call(stack, deploy, lines, arguments, change):
    instance_id = failed_and_deployed(
        stack, deploy, lines(arguments), lines(**{"arguments": arguments} | change)
    )
    retried(stack, instance_id, status="failed")
    retried(stack, instance_id, "mended")
    assert paid(stack) == ["a 0", "b 1", "c 2", "d 3", "b 1", "b 1"]


@pytest.mark.parametrize("lines", [in_turns, in_a_loop])
def test_another_item_still_pauses(stack, deploy, lines):
    after = lines(TIME, top="await ctx.step(note, 'audit')", items="abxd")
    retried(stack, failed_and_deployed(stack, deploy, lines(TIME), after), "mended", status="paused")
    assert paid(stack) == ["a 0", "b 1", "c 2", "d 3", "b 1"]


@pytest.mark.parametrize("lines", [in_turns, in_a_loop])
def test_an_edit_that_one_retry_has_accepted_holds_for_the_next(stack, deploy, lines):
    instance_id = failed_and_deployed(
        stack, deploy, *(lines(each, items="abcBde") for each in (", 1", ", 2"))
    )
    retried(stack, instance_id, "mended", status="failed")
    retried(stack, instance_id)
    assert paid(stack) == ["a 0", "b 1", "c 2", "B 3", "d 4", "e 5", "b 1", "B 3"]


def test_a_slow_replay_is_not_rehearsed_again_and_again(stack, monkeypatch):
    async def job(ctx, body):
        note("run")
        await asyncio.to_thread(time.sleep, 0.2)
        for to in "ac":  # only the run after the wait sees another value
            await ctx.step(charge, to, len(stack.journal.read("run")) == 2)
        await ctx.receive("go")

    monkeypatch.setattr(rehearsals, "_TIME_FOR_DRAWS", 0.1)
    app = App()
    app.process(job)
    stack.embed(app)
    instance_id = stack.wait_status(stack.client.start(job, {}).id, "waiting").id
    stack.client.send_callback(instance_id, "go")
    stack.wait_status(instance_id, "completed")
    assert len(stack.journal.read("run")) == 5  # three real ones, and two rehearsals


@step
async def last_first(to):
    await asyncio.sleep(0.1 * "dcba".index(to))
    note("pay", to=to, key=current_step().idempotency_key)
    return to


def test_a_deploy_that_makes_items_take_turns_repeats_none(stack, deploy):
    def lines(places):
        return (
            f"from {__name__} import last_first; gate = asyncio.Semaphore({places}); async def one(to):;"
            "     async with gate:;         return await ctx.step(last_first, to);"
            " got = await asyncio.gather(*map(one, 'abcd'))"
        )

    assert go_on(stack, deploy, lines(4), lines(1), "completed").result == list("abcd")
    assert len(paid(stack)) == 4


@pytest.mark.parametrize("kind", [asyncio.Lock, asyncio.Semaphore, asyncio.BoundedSemaphore])
def test_a_run_leaves_to_wait_at_once_if_its_other_tasks_are_behind_its_own_lock(stack, caplog, kind):
    async def job(ctx, body):
        lock = asyncio.Lock()
        semaphore = asyncio.Semaphore(len([body]))
        bounded = asyncio.BoundedSemaphore()

        async def one(name):
            async with next(each for each in (lock, semaphore, bounded) if type(each) is kind):
                await ctx.receive(name)

        await asyncio.gather(one("first"), one("second"))

    app = App()
    app.process(job)
    stack.embed(app)
    instance_id = stack.client.start(job, {}).id
    for name in ("first", "second"):
        until(lambda name=name: name in stack.wait_status(instance_id, "waiting").waiting_for[0])
        stack.client.send_callback(instance_id, name)
    stack.wait_status(instance_id, "completed")
    assert "went on awaiting" not in caplog.text


def test_a_lock_that_other_instances_may_hold_is_not_the_runs_own():
    shared = {}

    async def job(given):
        own = asyncio.Lock()
        kept = shared.setdefault("a", asyncio.Lock())
        both = shared["b"] = asyncio.Lock()
        found = awaiting.locks_made_by([asyncio.current_task()])
        return [each in found for each in (own, given, kept, both)]

    assert asyncio.run(job(asyncio.Lock())) == [True, False, False, False]
