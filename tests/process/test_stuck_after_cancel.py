"""A task that has got the cancel, and then awaits something that never comes."""

import asyncio

import pytest

from tests.process.test_handlers_again import in_a_group
from tests.support.journal import note, until
from worker import App, InstanceCancelledError
from worker.process.tasks import owner


@pytest.fixture(autouse=True)
def little_patience(monkeypatch):
    monkeypatch.setattr(owner, "PATIENCE", 0.3)


async def stuck(ctx):
    try:
        await ctx.receive("never")
    except InstanceCancelledError:
        await ctx.step(note, "refund")
        await asyncio.Event().wait()


def cancelled(stack, job):
    app = App()
    app.process(job)
    stack.embed(app)
    instance_id = stack.client.start(job, {}).id
    stack.wait_status(instance_id, "waiting")
    stack.client.cancel(instance_id)
    return instance_id


def test_its_group_ends_it_once_its_steps_are_done(stack):
    async def job(ctx, body):
        await in_a_group(ctx.sleep(60), stuck(ctx))

    stack.wait_status(cancelled(stack, job), "cancelled")
    assert stack.journal.events() == ["refund"]


def test_with_no_group_the_instance_fails_and_names_the_task(stack):
    async def job(ctx, body):
        await asyncio.gather(ctx.sleep(60), stuck(ctx))

    error = stack.wait_status(cancelled(stack, job), "failed").error
    assert "the compensation in stuck" in error and "was cut short" in error
    assert stack.journal.events() == ["refund"]


def test_the_worker_warns_if_the_main_line_awaits_it(stack, caplog):
    async def job(ctx, body):
        await stuck(ctx)

    cancelled(stack, job)
    until(lambda: "a cancelled instance is still running" in caplog.text)
