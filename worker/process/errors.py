"""An exception as text, to be stored, and as itself, for the log and the hooks."""

import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from worker.process.journal.failures import causes, drop_tracebacks
from worker.store.records import Failure

_MAX_MESSAGE, _MAX_TRACEBACK = 4000, 32000
_TIMED_OUT = "_worker_timed_out"
_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


def timed_out(text: str) -> TimeoutError:
    """Return the error for an attempt that has passed its step's timeout."""
    error = TimeoutError(text)
    vars(error)[_TIMED_OUT] = True
    return error


def has_timed_out(error: BaseException) -> bool:
    """Such an attempt's outcome is unknown, so it is no answer, whatever the step's `raises` has."""
    return _TIMED_OUT in vars(error)


def describe_error(error: BaseException) -> Failure:
    try:
        message = str(error)
        if isinstance(error, BaseExceptionGroup):
            first = error.exceptions[0]
            message += f", first {type(first).__name__}: {first}"
    except BaseException:
        message = "(its text could not be read)"
    try:
        lines = _traceback_of(error)
    except BaseException:
        lines = "(its traceback could not be read)"
    if len(lines) > _MAX_TRACEBACK:
        lines = f"{lines[: _MAX_TRACEBACK // 2]}\n...\n{lines[-_MAX_TRACEBACK // 2 :]}"
    return Failure(type(error).__name__, message[:_MAX_MESSAGE], lines)


def _traceback_of(error: BaseException) -> str:
    """Leave out the worker's own frames."""
    whole = traceback.TracebackException.from_exception(error, compact=True)
    waiting = [whole]
    while waiting:
        each = waiting.pop()
        each.stack[:] = [frame for frame in each.stack if not frame.filename.startswith(_PACKAGE)]
        waiting += filter(None, (each.__cause__, each.__context__, *(each.exceptions or ())))
    return "".join(whole.format())


class Raised:
    """The exception that has failed an instance. A run's end takes its tracebacks, and this keeps them."""

    def __init__(self, error: BaseException) -> None:
        self._tracebacks = [(each, each.__traceback__) for each in causes(error)]

    @contextmanager
    def whole(self) -> Iterator[BaseException]:
        """Give it with its tracebacks, once, and then free their locals."""
        kept, self._tracebacks = self._tracebacks, []
        error = [each.with_traceback(frames) for each, frames in kept][0]  # noqa: RUF015
        kept.clear()
        try:
            yield error
        finally:
            drop_tracebacks(error)
