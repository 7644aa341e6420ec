"""Calling a process's function, and reading how that run ended."""

import inspect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from worker.codec import round_trip
from worker.model.errors import DuplicateError, InstanceCancelledError, StepError, UsageError
from worker.process.branches import Branch, current_branch
from worker.process.context import AsyncContext, Context
from worker.process.instance import Instance, Unwind, running_instance
from worker.process.steps import describe_error
from worker.store.records import Failure

EndingKind = Literal[
    "completed",
    "failed",
    "cancelled",
    "waiting",
    "released",
    "restarted",
    "lost",
    "duplicate",
    "handled_duplicate",
]


@dataclass(slots=True)
class Ending:
    """How a run ended. The runtime records it."""

    kind: EndingKind
    value: bytes = b""
    failure: Failure | None = None
    failed_steps: Sequence[str] = ()

    @classmethod
    def failed(cls, failure: Failure, failed_steps: Sequence[str] = ()) -> "Ending":
        return cls("failed", failure.packed(), failure, failed_steps)


async def run(instance: Instance, argument: Any) -> Ending:
    """Run an instance on its lane until it ends, waits or must stop."""
    process = instance.process
    running_instance.set(instance)
    current_branch.set(root := Branch())
    for observer in instance.host.observers:
        observer.run_began(instance)
    value, error = b"", None
    try:
        if process.is_async:
            result = await process.function(AsyncContext(instance), argument)
        else:
            result = process.function(Context(instance), argument)
            _refuse_coroutine(result)
        value, _ = round_trip(result, process.result_type)
    except GeneratorExit:
        raise
    except BaseException as raised:
        error = raised
    if instance.cancel_seen:
        # `gather` raises with its first task, and the others may still be compensating.
        root.end()
        while instance.halt is None and (instance.waiting_in or not await instance.is_still()):
            await instance.lane.sleep(0.005)
    instance.halt = instance.halt or "ended"
    if instance.busy:
        await instance.until_idle()

    ending = _ending(instance, value, error)
    if instance.token is None:
        ending = await _store_at_end(instance, ending, error)
    for observer in instance.host.observers:
        observer.run_ended(instance, ending.kind, error if ending.failure else None)
    instance.failures.clear()  # their tracebacks hold the instance
    return ending


def _ending(instance: Instance, value: bytes, error: BaseException | None) -> Ending:
    # The instance's own state decides, since a process can swallow what it was unwound with.
    if instance.halt is not None and instance.halt != "ended":
        return Ending(instance.halt)
    if error is None:
        return Ending("cancelled") if instance.cancel_seen else Ending("completed", value)
    if instance.cancel_seen and _is_only(error, InstanceCancelledError):
        return Ending("cancelled")
    causes = list(_causes(error))
    failure = describe_error(error)
    inner = "".join(
        f"In step {each.step}:\n{each.traceback}\n" for each in causes if isinstance(each, StepError)
    )
    blamed = [
        key for each, keys in instance.failures if any(each is cause for cause in causes) for key in keys
    ]
    return Ending.failed(failure._replace(traceback=inner + failure.traceback), blamed)


async def _store_at_end(instance: Instance, ending: Ending, error: BaseException | None) -> Ending:
    """Make the first checkpoint of an instance that has had none, if anything is left to keep."""
    assert instance.origin is not None
    if ending.kind == "lost" or (ending.kind == "released" and not instance.origin.confirmed):
        return Ending("lost")  # nothing is stored, and the message is delivered again
    if instance.duplicate_of is not None:
        uncaught = error is not None and _is_only(error, DuplicateError)
        if uncaught or (ending.kind == "completed" and not instance.has_unsent):
            return Ending("duplicate" if uncaught else "handled_duplicate")
    try:
        await instance.store()
    except DuplicateError:
        return Ending("duplicate")
    except Unwind:
        return Ending("lost")
    return ending


def _is_only(error: BaseException, kind: type[BaseException]) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return error.split(kind)[1] is None
    return isinstance(error, kind)


def _causes(error: BaseException) -> Iterator[BaseException]:
    seen, waiting = set(), [error]
    while waiting:
        each = waiting.pop()
        if id(each) not in seen:
            seen.add(id(each))
            yield each
            waiting += [other for other in (each.__cause__, each.__context__) if other is not None]
            waiting += each.exceptions if isinstance(each, BaseExceptionGroup) else ()


def _refuse_coroutine(result: object) -> None:
    if inspect.iscoroutine(result):
        result.close()
        raise UsageError(
            "the process returned a coroutine: declare it, and any decorator around it, `async def`"
        )
