"""Which recorded failure an exception stands for, and which calls were made because of it."""

import asyncio
import dis
import functools
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from types import CodeType
from typing import TYPE_CHECKING, TypeVar

from worker.model.errors import InstanceCancelledError
from worker.process.reading import source
from worker.store.records import Blame, Record

if TYPE_CHECKING:
    from worker.process.calls import Call
    from worker.process.tasks.branches import Branch

E = TypeVar("E", bound=BaseException)
Failed = list[tuple[str, str | None]]
"""The key and the wait of each call that a retry would make again."""
_REAL_KEPT = 4


class Failures:
    __slots__ = (
        "_errors",
        "_fired",
        "_others",
        "_overtaken",
        "_real",
        "_unseen",
        "any",
        "cleanups",
        "handlers",
        "passing",
    )

    def __init__(self) -> None:
        self.any = False
        """Whether the process has been given a failure or a cancel."""
        self.handlers: dict[str, Sequence[str]] = {}
        """The calls made in `except` blocks, and the keys of the failures that each was handling."""
        self.cleanups: dict[str, BaseException] = {}
        """The calls made in `finally` blocks and the like, and the error that was passing through."""
        self.passing: dict[str, BaseException] = {}
        """Those, and the ones in `except` blocks that end by raising their error again."""
        self._unseen: list[tuple[Failed, float]] = []
        """Failures that came too late for the process, and how many errors had been raised by then."""
        self._errors: dict[int, tuple[BaseException, Failed]] = {}
        self._others: dict[int, tuple[BaseException, str]] = {}
        """Errors that no call raised, each with a key such as "!KeyError 2"."""
        self._real: dict[str, BaseException] = {}
        self._fired: dict[str, Failed] = {}
        """For each task, the time limit whose TimeoutError has not been seen yet."""
        self._overtaken: list[tuple[BaseException, float]] = []
        """Errors whose task was stopped on their way out, and how many had been raised by then."""

    def keep_real(self, key: str, error: BaseException) -> None:
        """Keep what a step has raised, with its locals, in case that ends the instance."""
        self._real[key] = error
        if len(self._real) > _REAL_KEPT:
            drop_tracebacks(self._real.pop(next(iter(self._real))))

    def real_behind(self, error: BaseException) -> BaseException:
        """For a step's error, return what it raised in this run. Another error gets that in its chain."""
        for each in list(causes(error)):
            calls = self._errors[id(each)][1] if id(each) in self._errors else []
            if real := next((self._real[key] for key, _ in calls if key in self._real), None):
                if each is error:
                    return real
                object.__setattr__(each, "__cause__", real)
        return error

    def add(self, error: E, call: "Call") -> E:
        self.any = True
        self._errors[id(error)] = error, _failed(call)
        return error

    def note_call(self, key: str, handling: Sequence[str], error: BaseException | None) -> None:
        """Note a call that is made because of a failure, or while an error passes."""
        if handling:
            self.handlers[key] = handling
        elif error:
            self.cleanups[key] = error
        if error and (not handling or source.will_raise_again(error)):
            self.passing[key] = error

    def note_fired(self, limit: "Call") -> None:
        """asyncio will raise its own TimeoutError for this time limit."""
        self.any, self._fired[limit.branch.suffix] = True, [(limit.key, limit.wait)]

    def note_raised(self, error: BaseException, task: str) -> None:
        """Find the limit behind a TimeoutError, while it is known in which task that is."""
        for each in causes(error) if task in self._fired else ():
            from_limit = type(each) is TimeoutError and isinstance(each.__context__, asyncio.CancelledError)
            if from_limit and id(each) not in self._errors:
                self._errors[id(each)] = each, self._fired.pop(task)
                return

    def note_unseen(self, call: "Call", outcome: object) -> None:
        """Note an outcome that the process does not get, as the call's task or the whole run has ended."""
        if isinstance(outcome, Record) and outcome.state in ("failed", "timeout") and not call.is_time_limit:
            self._unseen.append((_failed(call), len(self._errors) if call.abandoned else math.inf))

    def note_abandoned(self, call: "Call") -> None:
        if call.wait is not None and call.position is None:
            self.note_unseen(call, call.outcome)
        if error := self.passing.get(call.key):
            self._overtaken.append((error, len(self._errors)))

    def note_left(self, call: "Call", outcome: object) -> None:
        """Note a call whose task is ended with the run."""
        self.note_unseen(call, outcome)
        if error := self.passing.get(call.key):
            self._overtaken.append((error, math.inf))

    def clear(self) -> None:
        self._overtaken.clear()
        for error, _ in (*self._errors.values(), *self._others.values()):
            drop_tracebacks(error)
        while self._real:
            drop_tracebacks(self._real.popitem()[1])
        self.cleanups.clear()
        self.passing.clear()
        self._errors.clear()
        self._others.clear()

    def being_handled(self, branch: "Branch") -> Sequence[str]:
        """Return the keys of the failures in whose `except` blocks the caller is, or its task was made."""
        error = sys.exception()
        if error is None or error.__traceback__ is None:
            return branch.handling
        self.note_raised(error, branch.suffix)
        chain = list(causes(error))
        if any(isinstance(each, InstanceCancelledError) for each in chain):
            branch.told = True
        frame = error.__traceback__.tb_frame
        if _runs_either_way(frame.f_code, frame.f_lasti):
            return branch.handling
        keys = [key for each in chain for key, _ in self._calls_of(each)]
        if not self._calls_of(error):
            keys.append(
                self._others.setdefault(id(error), (error, f"!{type(error).__name__} {len(self._others)}"))[1]
            )
        return [*branch.handling, *keys]

    def blame(self, errors: Sequence[BaseException]) -> Blame:
        """Return what a retry must forget, if these errors end the instance."""
        for error in errors:
            self.note_raised(error, "")
        ending = {id(each) for error in errors for each in causes(error, implicit=False)}
        first = next(
            (number for number, each in enumerate(self._errors) if each in ending), len(self._errors)
        )
        unseen = dict(call for calls, raised in self._unseen if raised > first for call in calls)
        overtaken = {id(error): error for error, raised in self._overtaken if raised > first}
        errors = [*errors, *self._still_passing(overtaken.values(), errors, unseen)]
        failed = dict(call for error in errors for call in self._behind(error)) | unseen
        names = {key: key for key in failed}
        for error in errors:
            for each in causes(error, implicit=False):
                if id(each) in self._others and not isinstance(
                    each, InstanceCancelledError | asyncio.CancelledError
                ):
                    key = self._others[id(each)][1]
                    names[key] = key.partition(" ")[0]
        handlers = {
            key: [names[each] for each in keys if each in names] for key, keys in self.handlers.items()
        }
        waits = [wait for wait in failed.values() if wait is not None]
        behind = {id(each) for error in errors for each in causes(error, implicit=False)}
        cleanups = [key for key, error in self.cleanups.items() if id(error) in behind]
        return Blame(waits, list(failed), {key: keys for key, keys in handlers.items() if keys}, cleanups)

    def _still_passing(
        self, overtaken: Iterable[BaseException], ending: Sequence[BaseException], unseen: Iterable[str]
    ) -> Iterator[BaseException]:
        """Leave out the errors whose `except` block has itself failed, and so would not have raised them."""
        contexts = {id(each) for error in ending for each in causes(error)}
        broken = {id(self.passing[key]) for key in unseen if key in self.passing}
        handled = {id(error) for key, error in self.passing.items() if key in self.handlers}
        replaced = (contexts | broken) & handled
        return (each for each in overtaken if id(each) not in replaced)

    def _calls_of(self, error: BaseException) -> Failed:
        return self._errors[id(error)][1] if id(error) in self._errors else []

    def _behind(self, error: BaseException) -> Iterator[tuple[str, str | None]]:
        """Yield the nearest recorded failures that an error is, holds, or was raised from.

        An error that merely arose while a failure was being handled counts as that failure only if the
        handler made no call. Otherwise the failure has been acted on, and to undo it would take both paths.
        """
        acted_on = {key for keys in self.handlers.values() for key in keys}
        seen, waiting = set(), [(error, True)]
        while waiting:
            each, declared = waiting.pop()
            if id(each) in seen:
                continue
            seen.add(id(each))
            if calls := self._calls_of(each):
                yield from (call for call in calls if declared or call[0] not in acted_on)
            elif isinstance(each, BaseExceptionGroup):
                waiting += [(member, declared) for member in each.exceptions]
            elif each.__cause__ is not None:
                waiting.append((each.__cause__, declared))
            elif each.__context__ is not None:
                waiting.append((each.__context__, False))


def _failed(call: "Call") -> Failed:
    return [(each.key, each.wait) for each in call.fails_with]


def causes(error: BaseException, *, implicit: bool = True) -> Iterator[BaseException]:
    seen, waiting = set(), [error]
    while waiting:
        each = waiting.pop()
        if id(each) not in seen:
            seen.add(id(each))
            yield each
            waiting += [
                other
                for other in (each.__cause__, each.__context__ if implicit else None)
                if other is not None
            ]
            waiting += each.exceptions if isinstance(each, BaseExceptionGroup) else ()


def drop_tracebacks(error: BaseException) -> None:
    """Free the locals of an error that has been described. Some of its frames hold it, which is a cycle.

    What the process is handling is in the error's context, and its traceback says in which block it is.
    """
    handled = sys.exception()
    spared = {id(each) for each in causes(handled)} if handled else ()
    for each in causes(error):
        if id(each) not in spared:
            each.with_traceback(None)  # which a frozen dataclass allows too


def is_only(error: BaseException, *kinds: type[BaseException]) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return all(is_only(each, *kinds) for each in error.exceptions)
    return isinstance(error, kinds)


@functools.lru_cache(maxsize=1024)
def _runs_either_way(code: CodeType, offset: int) -> bool:
    """Whether an instruction is in a `finally` block or leaves a `with`, as opposed to an `except` block.

    Python compiles such code twice, once for each way to come to it, with the same place in the source.
    """
    instructions = list(dis.get_instructions(code))
    this = next(each for each in reversed(instructions) if each.offset <= offset)
    copies = sum((each.opname, each.positions) == (this.opname, this.positions) for each in instructions)
    return copies > 1 or this.opname == "WITH_EXCEPT_START"
