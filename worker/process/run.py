"""Calling a process's function, and reading how that run ended."""

import asyncio
import inspect
from contextlib import suppress
from typing import Any

from worker.codec import round_trip
from worker.model.errors import DuplicateError, InstanceCancelledError, StepError, UsageError
from worker.process.async_context import AsyncContext
from worker.process.context import Context
from worker.process.ending import Ending
from worker.process.errors import Raised, describe_error
from worker.process.forgotten import warn_of_forgotten
from worker.process.instance import Instance, running_instance
from worker.process.journal.failures import causes, drop_tracebacks, is_only
from worker.process.matching import omissions
from worker.process.standing import Unwind
from worker.process.stepping.threads import StepThreads
from worker.process.tasks.branches import current_branch
from worker.process.undoing.compensations import undo
from worker.store.records import UNDOING

_HANDLED = (
    "\nThe process has acted on the step's failure, so a retry keeps it. For a retry to run the step again, "
    "raise this error `from` the StepError.\n"
)


async def run(instance: Instance, argument: Any) -> Ending:
    """Run an instance on its lane until it ends, waits or must stop."""
    process, flow = instance.process, instance.flow
    running_instance.set(instance)
    for observer in instance.observers:
        observer.run_began(instance)
    if process.policy.takes_turns:
        flow.threads = StepThreads(instance.lane)
    current_branch.set(flow.begin(asyncio.current_task() if process.is_async else None))
    value, error = b"", None
    try:
        if process.is_async:
            result = await process.function(AsyncContext(instance), argument)
            if flow.unawaited or flow.scheduler:
                warn_of_forgotten(instance)
        else:
            result = process.function(Context(instance), argument)
            _refuse_coroutine(result)
        value, _ = round_trip(result, process.result_type)
    except BaseException as raised:
        if isinstance(raised, GeneratorExit) and instance.standing.halt == "lost":
            raise  # the loop has closed
        error = raised
    if instance.journal.in_doubt and instance.standing.halt is None:
        with suppress(Unwind):
            instance.journal.check_no_doubts()
    await flow.end(error)
    if instance.journal.records and instance.standing.is_over and flow.is_in_earnest:
        instance.patches.check_at_end()

    ending = _ending(instance, value, error)
    if instance.checkpoints.token is None:
        ending = await _store_at_end(instance, ending, error) if not flow.is_rehearsal else ending
    elif instance.held_sends and not instance.journal.in_doubt and ending.kind != "paused":
        instance.release_sends()
    if instance.journal.records or instance.standing.in_doubt:
        ending = omissions.checked(instance, ending)
    if instance.compensations or UNDOING in instance.journal.records:
        ending = await undo(instance, ending)
    is_own_error = ending.failure is not None and ending.failure.error_type == type(error).__name__
    if error is not None and is_own_error and not flow.is_rehearsal:
        ending.raised = Raised(flow.failures.real_behind(error))
    for observer in instance.observers:
        observer.run_ended(instance, ending.kind, error if ending.failure else None)
    flow.clear_failures()
    if error is not None:
        drop_tracebacks(error)
    return ending


def _ending(instance: Instance, value: bytes, error: BaseException | None) -> Ending:
    # The run's own state decides, since a process can swallow what it was unwound with.
    halt, flow = instance.standing.halt, instance.flow
    if halt is not None and halt != "ended":
        return Ending(halt)
    errors = [] if error is None or (flow.cancel_seen and is_only(error, InstanceCancelledError)) else [error]
    if flow.scheduler is not None:
        errors += flow.scheduler.cancelling.errors
    if not errors:
        return Ending("cancelled") if flow.cancel_seen else Ending("completed", value)
    failure, blame = describe_error(errors[0]), instance.failures.blame(errors)
    steps = [each for each in causes(errors[0]) if isinstance(each, StepError)]
    inner = "".join(f"In step {each.step}:\n{each.traceback}\n" for each in steps)
    hint = _HANDLED if steps and not blame.calls else ""
    return Ending.failed(failure._replace(traceback=inner + failure.traceback + hint), blame)


async def _store_at_end(instance: Instance, ending: Ending, error: BaseException | None) -> Ending:
    """Make the first checkpoint of an instance that has had none, if anything is left to keep."""
    first = instance.first_checkpoint
    assert first.origin is not None
    if ending.kind == "lost" or (ending.kind == "released" and not first.origin.confirmed):
        return Ending("lost")  # nothing is stored, and the message is delivered again
    if first.duplicate_of is not None:
        uncaught = error is not None and is_only(error, DuplicateError)
        if uncaught or (ending.kind == "completed" and not instance.held_sends):
            return Ending("duplicate" if uncaught else "handled_duplicate")
    try:
        await first.store(instance)
    except DuplicateError:
        return Ending("duplicate")
    except Unwind:
        return Ending("lost")
    return ending


def _refuse_coroutine(result: object) -> None:
    if inspect.iscoroutine(result):
        result.close()
        raise UsageError(
            "the process returned a coroutine: declare it, and any decorator around it, `async def`"
        )
