"""The calls that a run's tasks await together, and the work for those that have no outcome yet."""

import asyncio
import heapq
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from itertools import count
from typing import TYPE_CHECKING, cast

from worker.model.errors import DuplicateError, UsageError
from worker.process.calls import AbandonedError, Call
from worker.process.standing import Unwind
from worker.process.tasks.branches import current_branch
from worker.process.tasks.draining import Draining
from worker.process.tasks.stillness import Stillness
from worker.store.records import Record, now_ms

if TYPE_CHECKING:
    from worker.process.flow import Flow
    from worker.process.tasks.time_limits import TimeLimit


class Pending:
    """A call is held, then works or rests in a task of its own, its driver, and then has its outcome.

    With a driver, the process's task awaits only its turn, and so behaves alike in a first run and a replay.
    """

    def __init__(self, flow: "Flow", stillness: Stillness) -> None:
        self.calls: dict[str, Call] = {}
        self.limits: dict[str, TimeLimit] = {}
        """Those of the calls that are time limits."""
        self.unfinished: dict[str, Call] = {}
        """The others, while they have no outcome."""
        self.held: dict[str, Call] = {}
        self.working: set[Call] = set()
        self.resting: dict[Call, None] = {}
        self.lined_up: deque[Call] = deque()
        """Calls that have taken a position in this run, in its order."""
        self.draining = Draining(flow, self)
        self._unplaced: list[tuple[float, int, Call]] = []
        """Calls whose outcome is safe, and takes its position when it is handed over. The oldest is first."""
        self._by_wait: defaultdict[str | None, set[Call]] = defaultdict(set)
        self._dying: set[Call] = set()
        self._early: set[Call] = set()
        """New calls that were made in the middle of the replay."""
        self._arrivals = count()
        self._flow = flow
        self._stillness = stillness

    @property
    def has_ctx_calls(self) -> bool:
        return len(self.calls) > len(self.limits)

    @property
    def has_drivers(self) -> bool:
        return bool(self.working or self.resting or self._dying)

    @property
    def is_busy(self) -> bool:
        return bool(self.working or self._dying)

    @property
    def has_work(self) -> bool:
        """Whether any call is more than a wait."""
        return any(call.wait is None for call in self.calls.values())

    def check_not_beside(self, call: Call) -> None:
        if call.is_transaction and self.unfinished:
            raise UsageError(
                f"transaction {call.name} cannot run beside a step, wait or checkpoint: await those first"
            )
        if len(self.unfinished) == 1 and next(iter(self.unfinished.values())).is_transaction:
            raise UsageError("a step, wait or checkpoint cannot run beside a transaction: await it first")

    def add(self, call: Call) -> None:
        self.calls[call.key] = call
        if call.is_time_limit:
            self.limits[call.key] = cast("TimeLimit", call)
        if call.is_new and call.position is None and self._flow.journal.order.head is not None:
            self._early.add(call)
        if call.outcome is not None:
            self.finish(call, call.outcome)
        elif not call.is_time_limit:
            self.held[call.key] = self.unfinished[call.key] = call
        elif call.entry is not None and call.entry.state == "open":
            self.held[call.key] = call  # an earlier run has made it durable

    def finish(self, call: Call, outcome: Record | BaseException) -> None:
        call.outcome = outcome
        self.unfinished.pop(call.key, None)
        self.held.pop(call.key, None)
        if call.position is None:
            heapq.heappush(self._unplaced, (_came_at(outcome), next(self._arrivals), call))

    def remove(self, call: Call) -> None:
        for calls in (self.calls, self.limits, self.unfinished, self.held):
            calls.pop(call.key, None)

    def first_lined_up(self) -> Call | None:
        while self.lined_up and self.lined_up[0].key not in self.calls:
            self.lined_up.popleft()
        return self.lined_up[0] if self.lined_up else None

    def oldest_unplaced(self) -> Call | None:
        while self._unplaced and self._unplaced[0][2].key not in self.calls:
            heapq.heappop(self._unplaced)
        return self._unplaced[0][2] if self._unplaced else None

    def oldest_new(self, is_wanted: Callable[[Call], bool]) -> Call | None:
        """Return the first new call to have finished, of those whose outcome may be handed over here."""
        ready = [
            each for each in self._finished_new() if is_wanted(each[2]) and not self._is_overtaken(each[2])
        ]
        return min(ready)[2] if ready else None

    @property
    def has_overtaken_outcome(self) -> bool:
        """Whether a new call has its outcome, but had none yet when an earlier run was here."""
        return any(self._is_overtaken(call) for *_, call in self._finished_new())

    def _finished_new(self) -> Iterator[tuple[float, int, Call]]:
        return (each for each in self._unplaced if each[2].is_new and each[2].key in self.calls)

    def _is_overtaken(self, call: Call) -> bool:
        return self._flow.journal.order.has_outcomes_through(call.overtaken_at)

    def overtake_early_calls(self) -> None:
        """The run acts on what it has got so far, so no later run may put their outcomes before that."""
        self._early = {call for call in self._early if call.key in self.calls and call.position is None}
        for call in self._early:
            self._flow.journal.overtake(call)
        if self._flow.journal.order.head is None:
            self._early.clear()

    def start_new(self) -> None:
        """Begin the new calls. A step takes its position as it ends, so an overtaken one begins last."""
        new = [call for call in self.held.values() if call.is_new]
        due = [call for call in new if call.wait is not None or not self._is_overtaken(call)]
        if not (due or self.is_busy):
            first = min((call.overtaken_at for call in new), default=0)
            due = [call for call in new if call.overtaken_at == first]
        self.start(due)

    def start(self, calls: Iterable[Call]) -> None:
        """Begin the work for calls, once the steps that the process has cancelled have cleaned up."""
        flow = self._flow
        calls = [call for call in calls if flow.may_perform(call)]
        if self._dying:
            return
        for call in calls:
            call.context.run(flow.before_performing, call)
        if self._early and any(call.has_effect for call in calls):
            self.overtake_early_calls()
        for call in calls:
            self.held.pop(call.key, None)
            self.working.add(call)
            call.driver = asyncio.Task(self._drive(call), context=call.context)

    def cut_off(self, call: Call) -> None:
        """End the work for a call. A write that is under way is let finish."""
        call.abandoned = True
        if call.in_user_code and call.driver is not None:
            if self._flow.standing.halt == "ended":  # or a retry would take it for cut short by a crash
                self._flow.journal.abandon(call)
            self._dying.add(call)
            call.driver.cancel()
        elif call.bell is not None:
            call.bell.ring()

    async def rest(self, call: Call, seconds: float | None) -> None:
        wait = call.wait
        assert call.bell is not None
        self.working.discard(call)
        self.resting[call] = None
        self._by_wait[wait].add(call)
        self._stillness.stir()
        try:
            await call.bell.wait(seconds)
        finally:
            self._by_wait[wait].discard(call)
            if not self._by_wait[wait]:
                del self._by_wait[wait]
            del self.resting[call]
            self.working.add(call)

    def ring(self, wait: str | None) -> None:
        """Wake the calls that rest in a wait, or all. One that is at work may be about to rest in it."""
        for call in (*(self.resting if wait is None else self._by_wait.get(wait, ())), *self.working):
            if call.bell is not None and wait in (None, call.wait):
                call.bell.ring()

    async def _drive(self, call: Call) -> None:
        current_branch.set(None)
        try:
            self.finish(call, await call.perform())
        except DuplicateError as duplicate:
            self.finish(call, self._flow.as_outcome(duplicate))
        except AbandonedError:
            pass
        except Unwind:
            self._flow.standing.stop(self._flow.standing.halt or "lost")
        except BaseException as error:
            self.finish(call, error)
        finally:
            self.working.discard(call)
            self._dying.discard(call)
            self.draining.note_end(call)
            self._stillness.note_progress()


def _came_at(outcome: Record | BaseException) -> float:
    if not isinstance(outcome, Record):
        return now_ms()
    timed_out = outcome.state == "timeout" and isinstance(outcome.detail, list)
    return float(outcome.detail[1]) if timed_out else outcome.ended
