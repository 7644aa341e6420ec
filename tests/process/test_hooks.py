"""Hooks around steps and on failures, and what the log is told."""

import asyncio
import logging
import threading
import traceback
from contextvars import ContextVar

import pytest

from tests.support.journal import note, until
from worker import App, DefinitionError, InstanceFailedError, Retry, StepError, current_step, step

TENANT = ContextVar("tenant", default=None)


def work(seen):
    seen.append(("step", threading.get_ident(), TENANT.get()))
    if current_step().attempt == 1:
        raise LookupError("first")
    return 7


async def work_async(seen):
    return work(seen)


def app_with(is_async, function, *arguments):
    def job(ctx, body):
        result = ctx.step(function, *arguments)
        ctx.sleep(0.01)
        return result

    async def job_async(ctx, body):
        result = await ctx.step(function, *arguments)
        await ctx.sleep(0.01)
        return result

    app = App()
    app.process(name="job")(job_async if is_async else job)
    return app


@pytest.mark.parametrize("is_async", [False, True])
@pytest.mark.parametrize(("function", "timeout"), [(work, None), (work, 30), (work_async, None)])
def test_hooks_of_both_kinds_run_around_each_attempt_and_never_on_a_replay(
    stack, is_async, function, timeout
):
    seen, around = [], []

    def attempt():
        return function(seen)

    async def attempt_async():
        return await function(seen)

    chosen = attempt_async if function is work_async else attempt
    app = app_with(is_async, step(name="work", retry=Retry(wait=0), timeout=timeout)(chosen))

    @app.around_step
    def plain(running):
        token = TENANT.set("shop")
        try:
            yield
        except LookupError as error:
            seen.append((f"{running.name} {running.attempt} {error}", threading.get_ident(), "shop"))
        else:
            seen.append((f"{running.name} {running.attempt}", threading.get_ident(), "shop"))
        TENANT.reset(token)

    @app.around_step
    async def awaiting(running):
        await asyncio.sleep(0)
        around.append(running.instance_id)
        try:
            yield
        except LookupError as error:
            around.append(repr(error))
            raise

    stack.embed(app)
    handle = stack.client.start("job", {})
    assert handle.result(30) == 7
    assert [each[0] for each in seen] == ["step", "work 1 first", "step", "work 2"]
    assert (seen[0][1:], seen[2][1:]) == (seen[1][1:], seen[3][1:])
    assert around == [handle.id, "LookupError('first')", handle.id]


@pytest.mark.parametrize("is_async", [False, True])
def test_a_hook_that_goes_wrong_is_logged_and_changes_nothing(stack, caplog, is_async):
    app = app_with(is_async, note, "ran")

    def before(running):
        raise SystemExit
        yield

    def after(running):
        yield
        raise ValueError

    def twice(running):
        yield
        yield

    async def never(running):
        return
        yield

    for hook in (before, after, twice, never):
        app.around_step(hook)
    stack.embed(app)
    stack.client.start("job", {}).result(30)
    logged = [each.args[0] for each in caplog.records if getattr(each, "event", "") == "hook_failed"]
    assert (stack.journal.events(), sorted(logged)) == (["ran"], ["after", "before", "never", "twice"])


@step(retry=Retry(attempts=1))
def charge():
    raise ConnectionError("the gateway is down")


@pytest.mark.parametrize("keep_failed", ["1h", 0])
def test_a_failure_reaches_the_hooks_and_the_log_as_the_steps_own_exception(stack, caplog, keep_failed):
    app, told = app_with(False, charge), []
    app.on_failed(lambda instance, error: 1 / 0)

    @app.on_failed
    async def alert(instance, error):
        told.append((instance, repr(error), traceback.extract_tb(error.__traceback__)[-1].name))

    stack.embed(app, keep_failed=keep_failed)
    handle = stack.client.start("job", {}, "order-1")
    ((instance, error, function),) = until(lambda: told)
    assert (instance.id, instance.status, instance.duplicate_key) == (handle.id, "failed", "order-1")
    assert (error, function) == ("ConnectionError('the gateway is down')", "charge")
    failed, hook_failed = [each for each in caplog.records if each.levelno == logging.ERROR]
    assert (failed.exc_info[0], traceback.extract_tb(failed.exc_info[2])[-1].name) == (
        ConnectionError,
        "charge",
    )
    assert hook_failed.event == "hook_failed"


def test_an_error_of_the_process_has_the_steps_exception_in_its_chain(stack):
    app, told = App(), []
    app.on_failed(lambda instance, error: told.append([type(error), type(error.__cause__.__cause__)]))

    @app.process
    def job(ctx, body):
        try:
            ctx.step(charge)
        except StepError as error:
            raise ValueError("not paid") from error

    stack.embed(app)
    handle = stack.client.start("job", {})
    with pytest.raises(InstanceFailedError):
        handle.result(30)
    assert until(lambda: told) == [[ValueError, ConnectionError]]
    stored = stack.client.get(handle.id).traceback
    files = {line.split('"')[1] for line in stored.splitlines() if line.startswith("  File ")}
    assert (files, "in charge" in stored, "in job" in stored) == ({__file__}, True, True)


def test_a_line_that_a_step_logs_carries_the_instance_and_the_step(stack):
    (stack.folder / "noisy.py").write_text(
        """
import logging, worker
app = worker.App()
own = logging.getLogger("shop")
own.addHandler(handler := logging.StreamHandler())
handler.setFormatter(logging.Formatter("own %(worker_instance)s %(worker_step)s"))
def pack():
    own.warning("packing", extra={"event": "packing"})
app.process(name="job")(lambda ctx, body: ctx.step(pack))
"""
    )
    worker = stack.spawn("noisy:app")
    handle = stack.client.start("job", {})
    handle.result(30)
    assert [(each["instance_id"], each["step"]) for each in worker.logged("packing")] == [(handle.id, "pack")]
    assert f"own {handle.id} pack" in worker.log


def test_a_hook_of_the_wrong_form_is_refused():
    def takes_nothing():
        yield

    for register, hook, words in [
        (App().around_step, print, "is a generator"),
        (App().around_step, takes_nothing, "takes the running step"),
        (App().on_failed, lambda error: None, "takes two arguments"),
    ]:
        with pytest.raises(DefinitionError, match=words):
            register(hook)


def test_an_app_takes_in_the_processes_and_hooks_of_another_once(worker_kit):
    shared, billing, app, started = App(), App(), App(), []
    shared.on_startup(lambda: started.append("shared"))
    shared.process(name="mail")(lambda ctx, body: "sent")
    billing.include(shared)
    billing.process(name="bill")(lambda ctx, body: ctx.spawn("mail", {}).result())
    for other in (billing, shared):
        app.include(other)
    assert (worker_kit(app).send("bill", {}).result(), started) == ("sent", ["shared"])
    rival = App()
    rival.process(name="mail")(lambda ctx, body: None)
    with pytest.raises(DefinitionError, match="registered twice"):
        app.include(rival)


@pytest.mark.slow
def test_sentrys_default_set_up_gets_one_event_with_the_steps_stack(stack):
    (stack.folder / "watched.py").write_text(
        """
import sentry_sdk, worker
from tests.process.test_hooks import charge, note

class Transport(sentry_sdk.transport.Transport):
    def capture_envelope(self, envelope):
        if event := envelope.get_event():
            raised = event["exception"]["values"][-1]
            assert event["tags"]["instance_id"].startswith("job-0-")
            note("event", type=raised["type"], function=raised["stacktrace"]["frames"][-1]["function"])

sentry_sdk.init(dsn="http://key@127.0.0.1:1/1", transport=Transport)
app = worker.App()
app.process(name="job")(lambda ctx, body: ctx.step(charge))
"""
    )
    worker = stack.spawn("watched:app")
    stack.wait_status(stack.client.start("job", {}).id, "failed")
    worker.stop()
    assert [(each["type"], each["function"]) for each in stack.journal.read()] == [
        ("ConnectionError", "charge")
    ]
