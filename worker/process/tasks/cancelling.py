"""How an operator's cancel reaches every task of a run, and how their compensations get to finish."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Literal

from worker.model.errors import InstanceCancelledError, UsageError
from worker.process.journal.failures import is_only
from worker.process.journal.journal import INTERRUPTION
from worker.process.journal.keys import is_within
from worker.process.reading import source
from worker.process.standing import Unwind
from worker.process.tasks import awaiting
from worker.process.tasks.branches import Branch
from worker.process.tasks.owner import Owner
from worker.store.records import Record
from worker.store.writer import settle

if TYPE_CHECKING:
    from worker.process.flow import Flow


def _site_of(task: awaiting.Task) -> int:
    return source.place_in(filter(source.is_users, awaiting.frames_of(task)), "").site


class Cancelling:
    def __init__(self, flow: "Flow", owner: Owner) -> None:
        self.errors: list[BaseException] = []
        """What the compensations of tasks have failed with."""
        self._flow = flow
        self._owner = owner
        self._overrides: Literal["none", "untold", "all"] = "none"
        """Which tasks asyncio may cancel just now, though the operator's cancel has arrived."""
        self._held_back: list[asyncio.Future[None]] = []

    @property
    def is_unfinished(self) -> bool:
        return any(each.is_older_than_cancel for each in self._owner.branches)

    def protects(self, branch: Branch) -> bool:
        flow, call = self._flow, branch.call
        if (
            flow.has_failed
            and flow.standing.halt
            and call
            and call.has_effect
            and isinstance(call.outcome, Record)
        ):
            return True  # it has yet to get its step's outcome, and add the compensation
        is_limited = self._overrides == "untold" or branch.is_past_limit
        is_exposed = self._overrides == "all" or flow.standing.halt or (is_limited and not branch.told)
        return flow.cancel_seen and branch.is_older_than_cancel and not is_exposed

    def note_fired(self, limited: Branch) -> None:
        """A time limit reaches the steps in flight of the tasks that its own has made."""
        for branch in self._owner.branches if self._flow.cancel_seen else ():
            branch.is_past_limit |= branch is not limited and is_within(branch.suffix, limited.suffix)

    @contextmanager
    def overridden(self, *, spare_compensations: bool = False) -> Iterator[None]:
        self._overrides = "untold" if spare_compensations else "all"
        try:
            yield
        finally:
            self._overrides = "none"

    def note_end(self, branch: Branch) -> None:
        task = branch.task
        if not (task and branch.told) or task.cancelled():
            return
        if branch.is_older_than_cancel:
            self._tell_those_who_await(task)
        # A failed compensation's error is kept, as `gather` would drop it if it was not the first.
        if branch.is_older_than_cancel or self._owner.main_is_over:
            error = task.exception()
            if error and not is_only(error, InstanceCancelledError, asyncio.CancelledError, Unwind):
                self.errors.append(error)

    def _tell_those_who_await(self, ended: awaiting.Task) -> None:
        """They get the cancel from this task. One that a limit or an error has led away gets its own."""
        for other, task in self._owner.not_in_calls():
            if not other.told and ended in (awaiting.awaited_tasks(task) or ()):
                other.told = awaiting.passes_errors_on(task)

    async def hold_back(self, branch: Branch) -> None:
        """Keep the cancel in its task while another's step is in flight, as a handler must see that end."""
        if self._has_steps_in_flight():
            branch.is_held_back = True
            self._held_back.append(asyncio.get_running_loop().create_future())
            await self._held_back[-1]

    def let_go(self) -> bool:
        if not self._held_back or self._has_steps_in_flight():
            return False
        while self._held_back:
            settle(self._held_back.pop(0), None)
        return True

    def _has_steps_in_flight(self) -> bool:
        calls = (each.call for each in self._owner.branches if each.call and not each.told)
        return not self._flow.standing.halt and any(call.has_effect for call in calls)

    def press(self) -> bool:
        """No call is left to bring the cancel to the tasks without it. Returns whether one goes on."""
        owner = self._owner
        untold = next((each for each in owner.blocked() if not each[0].told), None)
        if not (untold and owner.main_is_over) and not owner.is_stuck():
            return False
        if untold is None:
            return self.pay_what_is_owed()
        branch, task = untold
        self._flow.journal.note_interruption(INTERRUPTION + branch.suffix, _site_of(task))
        self._interrupt(branch, task)
        return True

    def press_again(self, *, anywhere: bool) -> bool:
        """In a replay, bring the cancel to the task that the journal names next, once it is at the place."""
        journal = self._flow.journal
        key = journal.order.head.key if journal.order.head else ""
        for branch, task in self._owner.blocked() if key.startswith(INTERRUPTION) else ():
            is_there = anywhere or journal.entries[key].site == _site_of(task)
            if is_there and journal.take_interruption(branch.suffix):
                self._interrupt(branch, task)
                return True
        return False

    def warn_if_stuck(self) -> None:
        for _, task in self._owner.outside():
            self._flow.host.warn_once(
                f"a cancelled instance is still running, as {awaiting.where(task)} goes on awaiting "
                "something other than ctx. If that is another of its tasks, the cancel may have ended it",
                "cancel_stuck",
            )

    def give_up(self) -> None:
        """The main line has ended, and the other tasks are stuck."""
        self.errors += [
            UsageError(
                f"the compensation in {awaiting.where(task)} was cut short, as it went on awaiting something "
                "other than ctx after the process had ended: make that a step"
            )
            for branch, task in self._owner.outside()
            if branch.is_older_than_cancel
        ]

    def _interrupt(self, branch: Branch, task: awaiting.Task) -> None:
        future = awaiting.awaited_future(task)
        assert future is not None
        self._flow.tell_of_cancel(branch)
        future.set_exception(self._flow.standing.cancellation())

    def pay_what_is_owed(self) -> bool:
        """Cancel a task that asyncio wanted cancelled, and that has no compensation under way."""
        for branch, task in self._owner.blocked():
            if branch.owes_cancel:
                branch.owes_cancel = False
                with self.overridden():
                    return task.cancel()
        return False
