"""A step that was in flight at a crash comes to its outcome before the instance is undone."""

import asyncio

import pytest

from tests.support.journal import is_open, note, pass_gate, until
from worker import App, Limit, Retry, RetryLaterError, step


def charging(**options):
    """Return a step that waits at the gate "go", and then fails until the gate "mended" is open."""

    @step(**options)
    def charge():
        note("charge")
        pass_gate("go")
        if not is_open("mended"):
            raise ConnectionError

    return charge


def crash(stack, job, then=None):
    app = App()
    app.process(job)
    worker, instance_id = stack.embed(app), stack.client.start("job", {}).id
    stack.journal.wait("charge")
    if then:
        then(instance_id)
    worker.stop(grace=0)
    stack.journal.open("go")
    return app, instance_id


@pytest.mark.parametrize("has_tasks", [False, True])
def test_a_cancel_waits_for_the_further_attempts_of_the_step_in_flight(stack, has_tasks):
    charge = charging(retry=Retry(attempts=3, wait="2.1s"))

    async def job(ctx, body):
        await (asyncio.gather(ctx.step(charge), ctx.step(pass_gate, "go")) if has_tasks else ctx.step(charge))
        ctx.add_compensation(note, "refund")
        await ctx.step(note, "ship")

    app, instance_id = crash(stack, job)
    stack.embed(app)
    stack.wait_status(instance_id, "waiting")
    stack.client.cancel(instance_id)
    stack.journal.open("mended")
    stack.wait_status(instance_id, "cancelled")
    assert stack.journal.events() == ["charge", "charge", "charge", "refund"]


def test_so_it_does_if_the_step_first_has_to_wait_for_its_limit(stack):
    charge = charging(retry=Retry(attempts=3, wait=0.01), limit=Limit("bank", rate="1/2s"))

    def job(ctx, body):
        ctx.step(charge)
        ctx.add_compensation(note, "refund")
        ctx.step(note, "ship")

    app, instance_id = crash(stack, job)
    stack.client.cancel(instance_id)
    stack.embed(app)
    stack.journal.wait("charge", 2)
    stack.wait_status(instance_id, "waiting")
    stack.journal.open("mended")
    stack.wait_status(instance_id, "cancelled")
    assert stack.journal.events() == ["charge", "charge", "charge", "refund"]


@pytest.mark.parametrize("meanwhile", ["nothing", "deploy", "pause"])
@pytest.mark.parametrize(
    "options",
    [
        {"retry": Retry(attempts=100, wait=0.2)},
        {"retry": Retry(attempts=100, wait=2.1)},
        {"retry": Retry(attempts=100, wait=0.01), "limit": Limit("bank", rate="1/s")},
    ],
    ids=["short back-off", "long back-off", "limit"],
)
def test_so_does_the_failure_of_another_task(stack, options, meanwhile):
    charge = charging(**options)

    @step(retry=Retry(attempts=1))
    def vet():
        raise ValueError

    async def job(ctx, body):
        async def pay():
            await ctx.step(charge)
            ctx.add_compensation(note, "refund")
            await ctx.step(note, "ship")

        await asyncio.gather(pay(), ctx.step(vet))

    def has_failed(instance_id):
        until(lambda: "failed" in [each.state for each in stack.client.get(instance_id).steps])

    app, instance_id = crash(stack, job, has_failed)
    worker = stack.embed(app)
    stack.journal.wait("charge", 3)
    if options["retry"].wait != 0.2:  # it holds no place
        stack.wait_status(instance_id, "waiting")
    if meanwhile == "deploy":
        worker.stop()
        assert stack.client.get(instance_id).recoveries == 1
        stack.embed(app)
    elif meanwhile == "pause":
        stack.client.pause(instance_id)
        stack.wait_status(instance_id, "paused")
        stack.client.resume(instance_id)
    stack.journal.open("mended")
    assert "vet" in stack.wait_status(instance_id, "failed").error
    assert [each for each in stack.journal.events() if each != "charge"] == ["refund"]


@pytest.mark.parametrize("items", ["a", "ab"])
@pytest.mark.parametrize("is_async", [False, True])
def test_a_cancel_arrives_at_the_step_after_a_cheap_one_that_was_in_flight(stack, is_async, items):
    """Its worker has run that step for another instance, and in the round before."""

    @step(checkpoint=False)
    def look(is_slow):
        if is_slow:
            note("look")
            pass_gate("go")

    def job(ctx, body):
        for item in items:
            ctx.step(look, bool(body) and item == items[-1])
            ctx.step(note, "charge")

    async def async_job(ctx, body):
        for item in items:
            await ctx.step(look, bool(body) and item == items[-1])
            await ctx.step(note, "charge")

    app = App()
    app.process(name="job")(async_job if is_async else job)
    worker = stack.embed(app)
    stack.wait_status(stack.client.start("job", {}).id, "completed")
    instance_id = stack.client.start("job", {"is_slow": True}).id
    stack.journal.wait("look")
    worker.stop(grace=0)
    stack.journal.open("go")
    stack.client.cancel(instance_id)
    stack.embed(app)
    stack.wait_status(instance_id, "cancelled")
    assert stack.journal.events() == [*["charge"] * (2 * len(items) - 1), "look", "look"]


def test_a_step_that_is_first_in_its_run_and_follows_a_cheap_one_is_finished_before_a_cancel(stack):
    charge = charging()

    def job(ctx, body):
        ctx.step(step(name="look", checkpoint=False)(lambda: note("look")))
        ctx.sleep(0.01)
        ctx.step(charge)
        ctx.add_compensation(note, "refund")
        ctx.step(note, "ship")

    app, instance_id = crash(stack, job)
    stack.journal.open("mended")
    stack.client.cancel(instance_id)
    stack.embed(app)
    stack.wait_status(instance_id, "cancelled")
    assert stack.journal.events() == ["look", "charge", "charge", "refund"]


@pytest.mark.parametrize("again", [False, ConnectionError(), RetryLaterError(2.1)], ids=repr)
def test_a_cheap_step_above_it_has_no_second_outcome_that_could_hide_it(stack, again):
    charge, outcomes = charging(), [True, again]

    @step(checkpoint=False, retry=Retry(attempts=1))
    def look():
        note("look")
        if isinstance(outcome := outcomes.pop(0) if outcomes else True, Exception):
            raise outcome
        return outcome

    def job(ctx, body):
        if ctx.step(look):
            ctx.step(charge)
            ctx.add_compensation(note, "refund")
        ctx.step(note, "ship")

    app, instance_id = crash(stack, job)
    stack.journal.open("mended")
    stack.client.cancel(instance_id)
    stack.embed(app)
    stack.wait_status(instance_id, "cancelled")
    assert stack.journal.events() == ["look", "charge", "charge", "refund"]
