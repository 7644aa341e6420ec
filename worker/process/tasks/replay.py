"""Taking a run with several tasks through the order that its journal has."""

from enum import Enum
from typing import TYPE_CHECKING

from worker.process.calls import Call
from worker.process.journal.keys import split_key
from worker.process.journal.order import ABANDONMENT, OUTCOME, Event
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
        self.awaited: set[str] = set()
        """The keys of the calls that this run has come to."""
        self._flow = flow
        self._order = flow.journal.order
        self._pending = pending
        self._owner = owner
        self._cancelling = cancelling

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
        return event.key in self.awaited and (event.kind != ABANDONMENT or call is None)

    def _before_leaving_out(self, event: Event, call: Call | None) -> Call | Halted | None:
        """The process has not done what the journal has next. Return what may yet lead it there."""
        pending, owner = self._pending, self._owner
        asleep = any(each.is_sleep and each.outcome is None for each in pending.limits.values())
        if self._cancelling.press_again(anywhere=False):
            return Halted.BUSY
        if not owner.is_stuck(or_asleep=asleep):
            may_hold_them_up = call is None and not asleep and owner.is_only_behind_locks()
            return (self._go_on_with_new_calls() if may_hold_them_up else None) or Halted.BUSY
        if self._cancelling.press_again(anywhere=True):
            return Halted.BUSY
        if call is not None:  # this run does not abandon it
            call.is_new = True
            return None
        for held in pending.held.values():  # code that lacked this call has gone on without it
            held.is_new |= held.has_effect and split_key(event.key)[0][1] == held.branch.suffix
        if new := self._go_on_with_new_calls():
            return new
        if pending.is_busy or (not pending.has_ctx_calls and self._cancelling.pay_what_is_owed()):
            return Halted.BUSY

        if pending.has_overtaken_outcome:
            return None  # as the run did that overtook it
        may_still_come = asleep or bool(pending.resting or owner.outside())
        if (may_still_come or self._flow.is_rehearsal) and all(
            each.is_new for each in pending.calls.values()
        ):
            return Halted.IDLE
        if event.kind == OUTCOME and not may_still_come and self._flow.journal.matcher:
            self._flow.journal.matcher.pass_over([event.key])
        return None

    def _go_on_with_new_calls(self) -> Call | None:
        """Return one that has its outcome, or else begin them."""
        new = self._pending.oldest_new()
        if new is None or new.is_time_limit:
            self._pending.start([each for each in self._pending.held.values() if each.is_new])
        return new
