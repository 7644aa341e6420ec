"""How a call comes by its outcome: the one way, on a first run and on a resumed one."""

import asyncio
import time
from typing import TYPE_CHECKING, Any

from worker.model.errors import DuplicateError
from worker.process.definition import Process
from worker.process.host import Bell, Host
from worker.process.journal import mismatches
from worker.process.journal.failures import Failures
from worker.process.journal.journal import Journal
from worker.process.standing import Standing, Unwind
from worker.process.stepping.threads import StepThreads
from worker.process.tasks.branches import Branch, current_branch
from worker.process.tasks.scheduler import Scheduler
from worker.store.records import RESULT, UNDOING, Record, Tie

if TYPE_CHECKING:
    from worker.process.calls import Call

# Resuming replays every earlier call. An instance with many of them stays in memory for a little
# longer than that would take, so replays never cost more than the waits between them, and a parent's
# time grows in line with its children.
_LINGER_FROM_CALLS, _LINGER_PER_CALL, _MAX_LINGER = 50, 0.0005, 2.0
SHORT_WAIT = 0.5
"""So long an async run waits in memory, with no place, for a timer or a child. That spares it a replay."""
_CROWDED_ROUNDS = 10
"""On a crowded worker a child takes longer, and a replay would slow it further. So many times as long."""


class Flow:
    """With one task, a call is performed on the spot. With several, the scheduler gives each its turn."""

    root: Branch
    waiting_in: tuple[list[str], bool]
    """The waits in which the run left, and whether a cancel would close any."""

    def __init__(self, host: Host, process: Process, standing: Standing, journal: Journal) -> None:
        self.standing = standing
        self.journal = journal
        self.scheduler: Scheduler | None = None
        self.inline: Call | None = None
        """The call that the only task is performing."""
        self.unawaited: dict[Call, asyncio.Task[Any] | None] = {}
        """Each with the task that has been made of it."""
        self.cancel_seen = self.has_failed = self.is_undoing = False
        self.rehearsed: dict[Call, Tie] | None = None
        """In a rehearsal, which performs no call: those that the process made, each with its tie."""
        self.stopped_at: dict[Call, str | None] | None = None
        """In a check's rehearsal: the calls that a real run would perform next, and what each is above."""
        self.threads: StepThreads | None = None
        """Only where they must end before the run does."""
        self.side_threads: StepThreads | None = None
        """Those of steps whose task may be cancelled. They must end before a compensation begins."""
        self.host = host
        self._process = process
        self._running = False
        self._failures: Failures | None = None

    @property
    def failures(self) -> Failures:
        """Most runs have none."""
        self._failures = self._failures or Failures()
        return self._failures

    def clear_failures(self) -> None:
        if self._failures is not None:
            self._failures.clear()

    @property
    def is_rehearsal(self) -> bool:
        return self.rehearsed is not None

    @property
    def is_in_earnest(self) -> bool:
        """Whether it is a real run, or a check's rehearsal of one."""
        return self.rehearsed is None or self.stopped_at is not None

    @property
    def must_hand_over(self) -> bool:
        return self.host.stopping or self.standing.pause_requested

    @property
    def is_draining(self) -> bool:
        return self.scheduler is not None and self.scheduler.pending.draining.is_on

    async def hold_while_draining(self, step: "Call") -> None:
        if self.scheduler is not None:
            await self.scheduler.pending.draining.hold(step)

    @property
    def linger(self) -> float:
        """How long a run that only waits stays in memory."""
        calls = self.journal.calls
        if calls < _LINGER_FROM_CALLS or not self.host.has_room(self._process):
            return 0
        return min(calls * _LINGER_PER_CALL, _MAX_LINGER)

    def begin(self, task: "asyncio.Task[Any] | None") -> Branch:
        """Return the process's main line."""
        self.root, self._running = Branch(self, task), True
        if self.standing.cancel_requested:
            self.hear_news("")
        return self.root

    def schedule(self) -> Scheduler:
        if self.scheduler is None:
            self.scheduler = self.root.scheduler = Scheduler(self)
        return self.scheduler

    async def end(self, error: BaseException | None = None) -> None:
        """The process's function has ended. Return once all that it started has."""
        self.has_failed = error is not None
        try:
            if self.scheduler is not None:
                await self.scheduler.end(error)
        finally:
            self._running = False
            self.unawaited.clear()
            self.root.release()
        self.standing.stop("ended")
        if self.threads is not None:
            await self.threads.ended()

    async def outcome(self, call: "Call") -> Any:
        """Return what a call makes of its outcome, in the order that earlier runs got it."""
        if self.standing.halt:
            raise Unwind(self.standing.halt)
        if (branch := call.branch) is not current_branch.get():  # it was made in another task
            branch = call.branch = call.instance.branch()
        branch.sleeps = 0
        self.unawaited.pop(call, None)
        if (
            self.standing.cancel_requested
            and not branch.told
            and self.journal.take_interruption(branch.suffix)
        ):
            self.tell_of_cancel(branch)  # what it awaited then has not kept it waiting this time
            raise self.standing.cancellation(f"instance {call.instance.id}")
        outcome = call.outcome = self.journal.begin(call)
        task = branch.task
        if not (self.scheduler is None or self.scheduler.is_idle) or (
            task and task is not asyncio.current_task(task.get_loop())
        ):
            outcome = await self.schedule().outcome(call)
        else:
            if self.journal.matcher is not None:
                self.journal.catch_up(call)
            if outcome is None:
                if self.rehearsed is not None and not self.may_perform(call):
                    self.standing.unwind("waiting")
                if self.journal.records or call.instance.held_sends:
                    self.before_performing(call)
                self.inline = call
                try:
                    outcome = await call.perform()
                except DuplicateError as duplicate:
                    outcome = self.as_outcome(duplicate)
                except asyncio.CancelledError:
                    call.drop()
                    raise
                finally:
                    self.inline = None
            self.hand(call, outcome)
        if (state := outcome.state) == "interrupted":
            raise self.standing.cancellation(f"instance {call.instance.id}")
        if state == "duplicate":
            call.instance.first_checkpoint.note_duplicate()
            raise self.failures.add(DuplicateError(outcome.value.decode()), call)
        return call.result(outcome)

    def may_perform(self, call: "Call") -> bool:
        if self.rehearsed is None or not (call.has_effect or call.wait):
            return True
        if self.stopped_at is None:
            return False
        if call.name in (":publish", ":reply"):
            return True  # nothing is stored, so it stays in memory
        self.before_performing(call)
        self.stopped_at.setdefault(call, self.journal.recorded_below(call))
        return False

    def before_performing(self, call: "Call") -> None:
        """Pause the instance if the call's effect may have happened already."""
        instance = call.instance
        if self.journal.records and not self.is_undoing:
            if UNDOING in self.journal.records and not call.is_time_limit:
                if (below := self.journal.recorded_below(call)) and (missing := instance.tally.missing):
                    self.journal.pause(mismatches.above_compensations(call, below, missing))
                self.standing.unwind("ended")  # this replay only gathers the compensations
            instance.patches.check_none_is_missed(call)
        if self.journal.matcher is not None:
            self.journal.check_may_run(call)
            if call.has_effect and not self.is_rehearsal and self.journal.recorded_below(call):
                self.host.warn_once(
                    f"process {self._process.name} runs step {call.name} for instances that had passed its "
                    "place. If the step has only been renamed, give it @step(name=...) with its old name",
                    "new_step",
                )
        if instance.held_sends and instance.checkpoints.token is not None and not self.journal.in_doubt:
            instance.release_sends()

    def as_outcome(self, duplicate: DuplicateError) -> Record:
        self.journal.contested = True
        return Record.instant("duplicate", duplicate.instance_id.encode())

    def close(
        self,
        call: "Call",
        state: str,
        value: bytes = b"",
        started: float = 0,
        attempts: int = 0,
        detail: int | bytes = 0,
    ) -> Record:
        """Give a call its outcome and that its position, for the next checkpoint to store."""
        self.take_position(call)
        return self.journal.write(call, state, value, started, attempts, detail)

    def take_position(self, call: "Call") -> None:
        call.position = self.journal.order.next_position()
        if call.driver is not None:
            self.schedule().pending.lined_up.append(call)

    def hand(self, call: "Call", outcome: Record) -> None:
        self.journal.hand(call, outcome)
        if outcome.state == "interrupted":
            self.tell_of_cancel(call.branch)

    def tell_of_cancel(self, branch: Branch) -> None:
        self.cancel_seen = self.failures.any = branch.told = True

    async def rest(self, call: "Call", seconds: float | None) -> None:
        """Wait for news of a call's wait, or for its deadline. The run leaves if that is all that it does."""
        assert call.bell is not None
        if self.standing.halt == "ended":
            if self.schedule().deadlines.of([call]):
                await call.bell.wait(seconds)  # in a later run, its time limit would start over
                return None
            self.standing.take_back_end()
            self.leave_to_wait((call,))
            raise Unwind(self.standing.halt)
        if call.driver is not None:
            return await self.schedule().pending.rest(call, seconds)
        if self._is_short(call, seconds) and self.host.step_aside(call.instance):
            has_news = await (
                self._wait_for_child(call, call.bell) if seconds is None else call.bell.wait(seconds)
            )
            if (has_news or seconds is not None) and await self.host.come_back(call.instance):
                return None
            self.leave_to_wait((call,))
            raise Unwind(self.standing.halt)
        began, linger = time.monotonic(), self.linger
        if linger and await call.bell.wait(linger if seconds is None else min(linger, seconds)):
            return None
        if seconds is None or time.monotonic() - began < seconds:
            self.leave_to_wait((call,))
            raise Unwind(self.standing.halt)

    async def _wait_for_child(self, call: "Call", bell: Bell) -> bool:
        while True:
            call.rounds += 1  # on the call, as the bell also rings for nothing
            has_news = await bell.wait(SHORT_WAIT)
            if has_news or call.rounds >= _CROWDED_ROUNDS or not self.host.is_crowded():
                return has_news

    def _is_short(self, call: "Call", seconds: float | None) -> bool:
        """Whether to wait in memory. Only leaving confirms a held delivery, and ends a run of crashes."""
        may_stay = self._process.is_async and self.scheduler is None and not self.standing.in_doubt
        is_short = call.name.startswith(RESULT) if seconds is None else seconds <= SHORT_WAIT
        return may_stay and is_short and SHORT_WAIT > 0 and not self._process.policy.confirming.late

    def leave_to_wait(self, calls: "tuple[Call, ...]") -> None:
        branches = self.scheduler.owner.branches if self.scheduler else (self.root,)
        if any(each.foreign_timer and not each.foreign_timer.cancelled() for each in branches):
            self.host.warn_once(
                "a time limit of another library than asyncio does not fire while its instance waits: give "
                "the wait a timeout=, or use asyncio.timeout",
                "timer_dropped",
            )
        self.waiting_in = (
            [call.wait for call in calls if call.wait],
            any(call.is_cancellable for call in calls),
        )
        self.standing.stop("waiting")

    def hear_news(self, news: str) -> None:
        """Take in a wait that has closed, ":cancel", ":deadline" or ":pause". With "", look at all."""
        if news == ":deadline":
            self.standing.is_overdue, news = True, ":cancel"
        self.standing.cancel_requested |= news == ":cancel"
        self.standing.pause_requested |= news == ":pause"
        if not self._running:
            return
        wait = None if news in ("", ":cancel", ":pause") else news
        inline, standing = self.inline, self.standing
        if inline is not None and inline.bell is not None and wait in (None, inline.wait):
            inline.bell.ring()
        # A process that awaits something other than a call must be reached too.
        must_reach = standing.halt or standing.cancel_requested or self.must_hand_over
        if self.scheduler is not None or (must_reach and self.root.task is not None):
            self.schedule().wake(wait)
