"""asyncio's own timers in a process: those of `timeout`, `wait_for` and `wait`, and `sleep`.

One that fires beside a call or another task can decide the path, so it is an outcome like any other. When
the run leaves to wait, it becomes a durable timer.
"""

import asyncio
import contextvars
import sys
from collections.abc import Callable
from types import FrameType
from typing import TYPE_CHECKING

from worker.process.journal.keys import TIME_LIMIT
from worker.process.tasks.branches import Branch
from worker.process.waits import MAX_WAIT, WaitCall
from worker.store.records import Record

if TYPE_CHECKING:
    from worker.process.instance import Instance

_LONG_SLEEP = 1.0
_MAX_SLEEPS = 100
"""Of a task's sleeps between two calls, so that a loop which only sleeps cannot fill the journal."""


def is_one(branch: Branch, callback: object) -> bool:
    module = getattr(callback, "__module__", None)
    if module == "asyncio.futures":
        return branch.sleeps < _MAX_SLEEPS
    return module in ("asyncio.timeouts", "asyncio.tasks")


def is_foreign(callback: object) -> bool:
    return str(getattr(callback, "__module__", "")).startswith(("anyio.", "async_timeout"))


class TimeLimit(WaitCall):
    """Stands in for the loop's timer handle."""

    is_time_limit = True

    def __init__(self, instance: "Instance", delay: float, fire: Callable[..., object]) -> None:
        self.is_sleep = fire.func.__module__ == "asyncio.futures"  # type: ignore[attr-defined]
        setter, caller = _origin()
        self.cancels = setter in ("wait_for", "reschedule")
        """Whether it cancels what it limits. That of `wait` or `as_completed` only ends the waiting."""
        super().__init__(instance, f"{TIME_LIMIT}{'-sleep' * self.is_sleep}{_library(caller, instance)}")
        self._is_from_before_cancel = not self.branch.told
        # A task that sleeps again and again would wake its instance for ever.
        self.is_durable = not self.is_sleep or (delay >= _LONG_SLEEP and not self.branch.sleeps)
        self.branch.sleeps += self.is_sleep
        self._loop = asyncio.get_running_loop()
        self._delay, self._when = delay, self._loop.time() + delay
        self._fire = fire
        self._context = contextvars.copy_context()
        self._scheduler = instance.flow.schedule()
        self._timer = self._loop.call_later(delay, self._on_time)
        self.outcome = instance.journal.begin(self)
        self._scheduler.add(self)
        if self.outcome is not None:
            self._timer.cancel()

    def when(self) -> float:
        return self._when

    def cancelled(self) -> bool:
        return self.abandoned

    def cancel(self) -> None:
        self._timer.cancel()
        self._scheduler.abandon(self)

    async def perform(self) -> Record:
        self._timer.cancel()
        self.timeout = min(max(self._when - self._loop.time(), 0), MAX_WAIT)
        return await super().perform()

    def start_over_if_held_up(self, at_least: float = 0) -> bool:
        """A call that a replay or a hand-over has kept from beginning or ending has not been too slow."""
        is_running = not (self.is_sleep or self.outcome or self.driver)
        if is_held_up := is_running and self._scheduler.pending.draining.holds_up(self.branch.suffix):
            self._timer.cancel()
            self._when = self._loop.time() + max(self._delay, at_least)
            self._timer = self._loop.call_at(self._when, self._on_time)
        return is_held_up

    def _on_time(self) -> None:
        pending, flow = self._scheduler.pending, self.instance.flow
        if flow.standing.halt and self.cancels:
            return  # see deadlines.py
        if (flow.is_draining or flow.journal.order.head) and self.start_over_if_held_up(_LONG_SLEEP):
            return
        is_contested = pending.has_ctx_calls or len(self._scheduler.owner.branches) > 1
        if is_contested and not flow.standing.halt:
            pending.finish(self, Record.instant("timeout"))
            self._scheduler.stillness.stir()
        else:  # it limits only real I/O, which is not recorded
            pending.remove(self)
            self.hand_over()

    def entry_for(self, outcome: Record) -> Record:
        return Record.instant("timeout")

    def hand_over(self) -> None:
        if isinstance(self.outcome, Record) and not self.is_sleep:
            self.instance.failures.note_fired(self)
            self._scheduler.cancelling.note_fired(self.branch)
        self._timer.cancel()
        with self._scheduler.cancelling.overridden(spare_compensations=self._is_from_before_cancel):
            self._context.run(self._fire)


def _origin() -> tuple[str, FrameType | None]:
    """Name the function of asyncio that is setting a timer, and return the frame that has led to that."""
    setter, frame = "", sys._getframe().f_back
    while frame and (module := str(frame.f_globals.get("__name__"))).startswith(("asyncio.", "worker.")):
        if module.startswith("asyncio."):
            setter = setter or frame.f_code.co_name
        frame = frame.f_back
    return setter, frame


def _library(frame: FrameType | None, instance: "Instance") -> str:
    """Name the library that sets a timer for its own I/O, so that its timers are counted apart."""
    if frame is None or "-packages" not in frame.f_code.co_filename:
        return ""
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    own = str(getattr(instance.process.function, "__module__", "")).partition(".")[0]
    return "" if package == own else f":{package}"
