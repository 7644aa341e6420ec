"""Taking a run with several tasks through the order that its journal has.

After a deploy or a retry, the run can stall before the journal's next event. Then either that call is gone,
or a new call leads to it. A new call's outcome that is handed over there comes before recorded ones, and may
turn other tasks onto another path. So that is done only where the replay may need it.
"""

import math
from collections.abc import Callable
from enum import Enum
from typing import TYPE_CHECKING

from worker.process.calls import Call
from worker.process.journal.entries import is_loose
from worker.process.journal.journal import INTERRUPTION
from worker.process.journal.keys import is_within, task_of
from worker.process.journal.order import ABANDONMENT, MADE, OUTCOME, Event
from worker.process.matching.likeness import was_put_between
from worker.process.tasks.branches import Branch
from worker.process.tasks.cancelling import Cancelling
from worker.process.tasks.owner import Owner
from worker.process.tasks.pending import Pending

if TYPE_CHECKING:
    from worker.process.flow import Flow


class Halted(Enum):
    OVER = "the journal has no more"
    BUSY = "something is under way that may bring the run further"
    IDLE = "it can go on only after a wait that is new, or not at all"


class Replay:
    def __init__(self, flow: "Flow", pending: Pending, owner: Owner, cancelling: Cancelling) -> None:
        self._awaited: set[str] = set()
        """The keys of the calls that this run has come to."""
        self._reached: dict[str, float] = {}
        """For each task's suffix, the position at which earlier runs made the last of those."""
        self._ended: set[str] = set()
        self._flow = flow
        self._order = flow.journal.order
        self._pending = pending
        self._owner = owner
        self._cancelling = cancelling

    def note_awaited(self, call: Call) -> None:
        self._awaited.add(call.key)
        entry = call.entry
        if entry and entry.made and not (entry.tie or call.is_time_limit or was_put_between(entry)):
            task = task_of(call.key)
            self._reached[task] = max(self._reached.get(task, 0), entry.made)

    def note_end(self, branch: Branch) -> None:
        if self._order.head is not None:
            self._ended.add(branch.suffix)

    def next_call(self) -> Call | Halted:
        """Return the call whose outcome comes next, or why there is none. The run must be still."""
        while (event := self._order.head) is not None:
            call = self._pending.calls.get(event.key)
            if event.kind == OUTCOME and call is not None and call.position is not None:
                self._order.pop()
                return call
            if not self._has_happened(event, call) and (instead := self._before_leaving_out(event, call)):
                return instead
            self._order.pop()
        return Halted.OVER

    def _has_happened(self, event: Event, call: Call | None) -> bool:
        return event.key in self._awaited and (event.kind != ABANDONMENT or call is None)

    def _before_leaving_out(self, event: Event, call: Call | None) -> Call | Halted | None:
        """The process has not done what the journal has next. Return what may yet lead it there."""
        pending, owner = self._pending, self._owner
        asleep = any(each.is_sleep and each.outcome is None for each in pending.limits.values())
        if self._cancelling.press_again(anywhere=False):
            return Halted.BUSY
        if self._has_its_task_gone_past(event):
            self._pass_over(event)
            return None
        if not owner.is_stuck(or_asleep=asleep):
            may_hold_them_up = call is None and not asleep and owner.is_only_behind_locks()
            return (self._go_on_with_new_calls() if may_hold_them_up else None) or Halted.BUSY
        if self._cancelling.press_again(anywhere=True):
            return Halted.BUSY
        if call is not None:  # this run does not abandon it
            call.is_new = True
            return None
        return self._when_stuck(event, asleep)

    def _when_stuck(self, event: Event, asleep: bool) -> Call | Halted | None:
        pending, above = self._pending, self._new_call_above(event)
        if above is None and self._has_a_subtask_gone_past(event):
            self._pass_over(event)
            return None
        for held in pending.held.values():  # code that lacked this call has gone on without it
            held.is_new |= held.has_effect and task_of(event.key) == held.branch.suffix
        are_all_new = all(each.is_new for each in pending.calls.values())
        # A new wait that is still open lets recorded outcomes go first, so one that has closed does too.
        waits_yield = event.kind == MADE and not are_all_new

        def may_lead_there(new: Call) -> bool:
            return new.is_time_limit or (above in (None, new) and not (waits_yield and new.wait))

        if new := self._go_on_with_new_calls(may_lead_there):
            return new
        if pending.is_busy or (not pending.has_ctx_calls and self._cancelling.pay_what_is_owed()):
            return Halted.BUSY

        if pending.has_overtaken_outcome:
            return None  # as the run did that overtook it
        may_still_come = asleep or bool(pending.resting or self._owner.outside_or_behind_locks())
        if (may_still_come or self._flow.is_rehearsal) and are_all_new:
            return self._go_on_with_new_calls() or Halted.IDLE
        if not (may_still_come or above):
            self._pass_over(event)
        return None

    def _is_missing(self, event: Event) -> bool:
        """Whether the code has not made a call that only a deploy can have taken away."""
        journal, key = self._flow.journal, event.key
        return not (journal.has_placed(key) or is_loose(journal.entries[key]) or key.startswith(INTERRUPTION))

    def _has_its_task_gone_past(self, event: Event) -> bool:
        task, made = task_of(event.key), self._flow.journal.entries[event.key].made or 0
        return (task in self._ended or self._reached.get(task, 0) > made) and self._is_missing(event)

    def _has_a_subtask_gone_past(self, event: Event) -> bool:
        task, position = task_of(event.key), self._flow.journal.entries[event.key].position or math.inf
        return self._is_missing(event) and any(
            made >= position and is_within(each, task) for each, made in self._reached.items()
        )

    def _new_call_above(self, event: Event) -> Call | None:
        """Return the new call that a missing call's task awaits, or the task that would make that one."""
        task = task_of(event.key)
        makers = (each for each in self._owner.branches if is_within(task, each.suffix))
        nearest = max(makers, key=lambda each: len(each.suffix), default=None)
        call = nearest.call if nearest else None
        return call if call and call.is_new and self._is_missing(event) else None

    def _go_on_with_new_calls(self, is_wanted: Callable[[Call], bool] = lambda _: True) -> Call | None:
        """Return one that has its outcome, or else begin them."""
        new = self._pending.oldest_new(is_wanted)
        if new is None or new.is_time_limit:
            self._pending.start_new()
        return new

    def _pass_over(self, event: Event) -> None:
        if event.kind == OUTCOME and self._flow.journal.matcher:
            self._flow.journal.matcher.pass_over([event.key])
