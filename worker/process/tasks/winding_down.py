"""Ending every task of a run that has to leave, whatever they await."""

import asyncio
import logging
from contextlib import suppress
from typing import TYPE_CHECKING

from worker.process.calls import Call
from worker.process.forgotten import warn_of_unfinished
from worker.process.standing import Unwind
from worker.process.tasks.deadlines import Deadlines
from worker.process.tasks.owner import Owner
from worker.process.tasks.pending import Pending
from worker.process.tasks.stillness import Stillness
from worker.store.records import Record

if TYPE_CHECKING:
    from worker.process.flow import Flow

log = logging.getLogger("worker")

_MAX_CANCELS = 3
_LONG_WAIT = 30.0


class WindingDown:
    def __init__(
        self, flow: "Flow", pending: Pending, owner: Owner, stillness: Stillness, deadlines: Deadlines
    ) -> None:
        self._flow = flow
        self._pending = pending
        self._owner = owner
        self._stillness = stillness
        self._cancels = 0
        if flow.standing.is_over:
            with suppress(Unwind):  # no later run would make these calls
                pending.start(filter(self._is_still_due, pending.held.values()))
        self._timers = [
            asyncio.get_running_loop().call_at(deadline, self._cut_off, step)
            for step, deadline in deadlines.of(each for each in pending.working if each.has_effect).items()
        ]
        if flow.standing.is_over and pending.working:
            self._timers.append(asyncio.get_running_loop().call_later(_LONG_WAIT, self._warn_of_steps))
        pending.ring(None)

    def _warn_of_steps(self) -> None:
        for step in (each for each in self._pending.working if each.has_effect):
            self._flow.host.warn_once(
                f"process {step.instance.process.name} has ended, but its step {step.name} is still running, "
                "and the instance and its compensations wait for that. If it can hang, give it a timeout",
                "step_stays",
            )

    def _cut_off(self, step: Call) -> None:
        """To fire the limit would also cancel the tasks that have yet to add a compensation."""
        if step in self._pending.working and not step.abandoned:
            self._pending.cut_off(step)

    def _is_still_due(self, call: Call) -> bool:
        """A step that may have begun is finished, as it may need undoing. A failure drops one that waited."""
        flow, order = self._flow, self._flow.journal.order
        if call.may_have_begun:
            return True
        has_waited = call.made < order.handed or (call.entry is not None and call.entry.state == "retrying")
        is_dropped = flow.has_failed and (flow.must_hand_over or (has_waited and not call.is_send))
        return not (call.wait or is_dropped) and order.head is None

    def go_on(self) -> bool:
        """Take the next measure, now that the run is still. Returns whether all has ended."""
        owner = self._owner
        if self._pending.has_drivers:
            return False  # steps in flight finish, and are checkpointed
        while self._timers:
            self._timers.pop().cancel()
        if not self._cancels:
            # A task that joins others ends with them. That one, and one that is unwinding, may clean up.
            for branch, task in list(owner.blocked()):
                if not branch.is_unwinding:
                    task.cancel()
            for call in sorted(self._pending.calls.values(), key=lambda call: call.position or 0):
                self._leave(call)
        elif owner.main_is_over and (not owner.branches or self._cancels >= _MAX_CANCELS):
            if owner.branches:
                log.warning("a task of the process ignores being cancelled", extra={"event": "task_stays"})
            return True
        elif owner.has_lost_patience():
            for _, task in owner.not_in_calls():
                task.cancel()
        else:
            return False
        self._cancels += 1
        self._stillness.note_progress()
        return False

    def _leave(self, call: Call) -> None:
        self._pending.remove(call)
        outcome, call.outcome = call.outcome, None
        if call.is_time_limit:
            return
        if self._flow.standing.is_over:
            if not isinstance(outcome, Record):
                warn_of_unfinished(call)
            self._flow.failures.note_left(call, outcome)
            if (
                self._flow.has_failed
                and call.has_effect
                and isinstance(outcome, Record)
                and outcome.state == "done"
            ):
                call.outcome = outcome  # its task may be about to add the compensation for it
            call.drop()
        call.hand_over()  # with no outcome, it unwinds
