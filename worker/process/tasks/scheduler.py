"""Handing outcomes to a process that has several tasks.

Nothing is handed over until the run is still, and then only one outcome. What the tasks do next so depends
on nothing but the order of the outcomes, which the journal keeps.
"""

import asyncio
import contextvars
from contextlib import suppress
from typing import TYPE_CHECKING

from worker.process.calls import Call
from worker.process.standing import Unwind
from worker.process.tasks import awaiting
from worker.process.tasks.branches import Branch
from worker.process.tasks.cancelling import Cancelling
from worker.process.tasks.deadlines import Deadlines
from worker.process.tasks.owner import Owner
from worker.process.tasks.pending import Pending
from worker.process.tasks.replay import Halted, Replay
from worker.process.tasks.stillness import Stillness
from worker.process.tasks.winding_down import WindingDown
from worker.store.records import Record
from worker.store.writer import settle

if TYPE_CHECKING:
    from worker.process.flow import Flow


class Scheduler:
    def __init__(self, flow: "Flow") -> None:
        self.stillness = Stillness(self._on_still)
        self.pending = Pending(flow, self.stillness)
        self.owner = Owner(flow.root, self.pending, self.stillness)
        self.cancelling = Cancelling(flow, self.owner)
        self.deadlines = Deadlines(self.pending, self.owner)
        self._replay = Replay(flow, self.pending, self.owner, self.cancelling)
        self._flow = flow
        self._was_replaying = flow.journal.order.head is not None
        self._winding_down: WindingDown | None = None
        self._ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    @property
    def is_idle(self) -> bool:
        """Whether the main line is all there is."""
        alone = len(self.owner.branches) == 1 and not self.owner.main_is_over
        return alone and not (self.pending.calls or self.pending.has_drivers)

    def adopt(self, branch: Branch) -> None:
        assert branch.task is not None
        self.owner.branches[branch] = None
        branch.task.add_done_callback(lambda _: self._on_task_end(branch))

    async def outcome(self, call: Call) -> Record:
        branch = call.branch
        if call.outcome is None:
            self.pending.check_not_beside(call)
        call.future = asyncio.get_running_loop().create_future()
        if branch.task is asyncio.current_task():
            branch.call = call
        self.add(call)
        self.stillness.note_progress()
        try:
            await call.future
        except asyncio.CancelledError:
            self.abandon(call)
            raise
        finally:
            if branch.call is call:
                branch.call = None
        outcome, call.outcome = call.outcome, None
        if isinstance(outcome, Record):
            return outcome
        raise outcome or Unwind(self._flow.standing.halt)

    def add(self, call: Call) -> None:
        call.context = contextvars.copy_context()
        self._replay.note_awaited(call)
        self.pending.add(call)
        self.stillness.stir()

    def abandon(self, call: Call) -> None:
        """The process has cancelled a call's task, as a TaskGroup does when another task fails."""
        if self.pending.calls.get(call.key) is not call:
            return
        flow, halt = self._flow, self._flow.standing.halt
        if call.in_user_code and halt in ("released", "paused"):
            # The run is leaving, and a group may only have seen another task do so. A time limit still holds.
            self.deadlines.note_open_limits()
            return
        self.pending.remove(call)
        self.pending.cut_off(call)
        if not halt:
            flow.failures.note_abandoned(call)
            began = call.entry is not None or call.driver is not None or call.outcome is not None
            if began and flow.journal.abandon(call):
                call.drop()

    def wake(self, wait: str | None) -> None:
        self.pending.ring(wait)
        self.stillness.stir()

    async def end(self, error: BaseException | None) -> None:
        """The main line has ended. Return once the other tasks have."""
        self.deadlines.note_end(error)
        del self.owner.branches[self._flow.root]
        self.owner.main_is_over = True
        if not self._flow.cancel_seen:
            self._flow.standing.stop("ended")
        self.stillness.note_progress()
        while (
            self.owner.branches or self.pending.calls or self.pending.has_drivers
        ) and not self._ended.done():
            with suppress(asyncio.CancelledError):  # meant for the process, which has ended
                await asyncio.shield(self._ended)
            if self._flow.standing.halt == "lost":
                break  # the loop may be closing
        self.stillness.close()

    def _on_task_end(self, branch: Branch) -> None:
        del self.owner.branches[branch]
        self.cancelling.note_end(branch)
        self._replay.note_end(branch)
        self.stillness.stir()

    def _on_still(self) -> None:
        flow = self._flow
        if flow.inline is not None:
            return
        if not flow.standing.halt:
            with suppress(Unwind):
                self._go_on()
        if flow.standing.halt:
            self._winding_down = self._winding_down or WindingDown(
                flow, self.pending, self.owner, self.stillness, self.deadlines
            )
            if self._winding_down.go_on():
                settle(self._ended, None)

    def _go_on(self) -> None:
        """Hand over an outcome of this run or of the journal, or else begin the calls that have none."""
        pending = self.pending
        if self.owner.main_is_over and not self.cancelling.is_unfinished and not pending.has_work:
            return self._flow.standing.stop("ended")
        if self.cancelling.let_go():
            return None
        if call := pending.first_lined_up():
            if call.outcome is not None:  # otherwise its checkpoint is under way
                self._hand(call)
            return None
        coming = self._replay.next_call()
        if coming is Halted.OVER:
            coming = self._next_unplaced() or self._begin_held_calls()
        if isinstance(coming, Call):
            self._hand(coming)
        elif coming is Halted.IDLE:
            self._when_idle()

    def _next_unplaced(self) -> Call | None:
        """A cancel goes before a time limit, whose handler would run in spite of it. Else the oldest does."""
        call, flow = self.pending.oldest_unplaced(), self._flow
        if not (call and call.is_time_limit and flow.standing.cancel_requested) or flow.is_rehearsal:
            return call
        reached = [each for each in self.pending.calls.values() if each.meets_cancel]
        for each in reached:
            if isinstance(each.outcome, Record) and each.outcome.state == "interrupted":
                return each
        is_coming = any(each.outcome is None and not each.in_user_code for each in reached)
        return None if is_coming and not self.owner.has_lost_patience() else call

    def _hand(self, call: Call) -> None:
        self.pending.remove(call)
        if isinstance(call.outcome, Record):
            is_first_time = call.position is None
            self._flow.journal.contested |= is_first_time
            # Real I/O may have been quicker before the crash, and then no outcome had to be stored.
            is_in_doubt = is_first_time and self._flow.standing.in_doubt
            if is_in_doubt and (self.pending.unfinished or not self.owner.outside()):
                call.instance.crash.note_new_outcome()
            self._flow.hand(call, call.outcome)
            if is_first_time and not call.is_time_limit:
                self.pending.overtake_early_calls()
        self.stillness.note_progress() if call.is_durable else self.stillness.stir()
        call.hand_over()

    def _begin_held_calls(self) -> Halted:
        if self._was_replaying:
            self._was_replaying = False
            for limit in self.pending.limits.values():
                limit.start_over_if_held_up()
        self.pending.start(self.pending.draining.free_to_begin())
        return Halted.BUSY if self.pending.is_busy else Halted.IDLE

    def _when_idle(self) -> None:
        flow, owner = self._flow, self.owner
        if self.pending.has_ctx_calls:
            return flow.standing.stop("waiting") if flow.is_rehearsal else self._leave_to_wait()
        if flow.must_hand_over:
            if owner.is_stuck():
                flow.standing.stop("released")
        elif flow.standing.cancel_requested and flow.journal.order.head is None and not flow.is_rehearsal:
            if self.cancelling.press():
                self.stillness.note_progress()
            elif any(each.is_durable for each in self.pending.limits.values()) or not owner.is_stuck():
                pass
            elif owner.main_is_over:
                self.cancelling.give_up()
                flow.standing.stop("ended")
            else:
                self.cancelling.warn_if_stuck()

    def _leave_to_wait(self) -> None:
        flow, pending = self._flow, self.pending
        if not self.owner.is_stuck() or not self.stillness.has_lasted(flow.linger):
            return None
        if limits := [
            each for each in pending.limits.values() if each.is_durable and not (each.driver or each.outcome)
        ]:
            return pending.start(limits)  # which makes them durable
        for _, task in self.owner.outside():
            flow.host.warn_once(
                f"{awaiting.where(task)} went on awaiting something other than ctx while its process had to "
                "wait, so it was ended, and begins again only when that wait is over. Unless it waits for "
                "another of the process's tasks, make it a step, or use ctx.sleep or timeout=",
                "task_ended",
            )
        flow.leave_to_wait(tuple(pending.resting))
