"""A pause or a shutdown while some of a run's tasks have steps in flight.

The run cannot halt before those end, since its time limits and groups must go on working for them. So the
steps and sends of its other tasks are held until then.
"""

from typing import TYPE_CHECKING

from worker.process.calls import Call
from worker.process.journal.keys import is_within

if TYPE_CHECKING:
    from worker.process.flow import Flow
    from worker.process.tasks.pending import Pending


class Draining:
    def __init__(self, flow: "Flow", pending: "Pending") -> None:
        self._flow = flow
        self._pending = pending
        self._between_attempts: set[Call] = set()

    @property
    def is_on(self) -> bool:
        if self._flow.standing.halt or not self._flow.must_hand_over:
            return False
        return any(each.in_user_code for each in self._pending.working)

    def free_to_begin(self) -> list[Call]:
        is_on = self.is_on
        return [each for each in self._pending.held.values() if not (is_on and each.has_effect)]

    async def hold(self, step: Call) -> None:
        """Keep a step from its next attempt, which would halt the run."""
        while self.is_on and not step.abandoned:
            step.bell = step.instance.lane.bell()
            self._between_attempts.add(step)
            try:
                await step.bell.wait(None)
            finally:
                self._between_attempts.discard(step)

    def note_end(self, call: Call) -> None:
        """After the last step in flight, wake the calls that have gone on, or been held, for its sake."""
        if call.has_effect and (self._between_attempts or self._flow.must_hand_over) and not self.is_on:
            self._pending.ring(None)

    def holds_up(self, task: str) -> bool:
        """Whether this or a replay holds a call or an outcome within a task that has no step in flight."""
        calls = [
            each
            for each in self._pending.calls.values()
            if not each.is_time_limit and is_within(each.branch.suffix, task)
        ]
        held = self._pending.held
        is_held = any(each.key in held or each in self._between_attempts or each.outcome for each in calls)
        return is_held and not any(each.in_user_code for each in calls)
