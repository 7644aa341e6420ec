"""What steps, waits and sends have in common: an identity, and an outcome that is recalled or made."""

import asyncio
import sys
import time
from contextvars import Context
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from worker.model.errors import LimitError, UsageError
from worker.model.limits import MAX_STEPS
from worker.process.host import Bell
from worker.process.journal import marks
from worker.process.journal.failures import causes
from worker.process.journal.identity import NOTHING, Digests, without_words_of
from worker.process.matching.variation import fresh_in
from worker.process.reading import source
from worker.process.standing import Unwind
from worker.store.records import RESULT, Record, Tie

if TYPE_CHECKING:
    from worker.process.instance import Instance
    from worker.process.journal.crashes import Nearness

_OUTCOMES = frozenset({"done", "failed", "timeout", "interrupted", "duplicate", "discarded"})


class AbandonedError(Exception):
    """Ends the work for a call whose task the process has cancelled. The process never sees it."""


class NotBegunError(Exception):
    """An attempt has not come as far as its function. That is no failure, and the process never sees it."""


def never_awaited(name: str) -> UsageError:
    call = f"ctx.{name[1:].partition(':')[0]}" if name.startswith(":") else f"ctx.step({name})"
    call = "the result() of a child" if name.startswith(RESULT) else call
    return UsageError(f"{call} is never awaited, so it would not run: in an async process, write `await`")


class Call:
    """One use of `ctx`. Its identity is fixed when it is made, not when it is awaited."""

    # Under the names that its entry has them.
    arguments = property(attrgetter("digests.plain"))
    contents = property(attrgetter("digests.contents"))
    site = property(attrgetter("place.site"))
    neighbours = property(attrgetter("place.neighbours"))
    code = property(attrgetter("place.code"))
    has_twin = property(attrgetter("place.has_twin"))

    is_send = False
    is_cheap = False
    is_transaction = False
    is_compensation = False
    is_time_limit = False
    is_sleep = False
    is_durable = True
    has_effect = True
    is_spared = False
    """Whether a cancel lets it run, as it undoes or cleans up, and arrives at a later call."""
    was_cut_short = False
    """Whether an attempt may have had its effect, and left no outcome."""
    nearness: "Nearness | None" = None
    """Only while the run is in doubt."""
    is_edited = False
    """Whether an operator has said that it is its entry's, though the arguments differ."""
    fresh: tuple[int, ...] = ()

    wait: str | None = None
    """The name under which Redis keeps its wait, if it is one."""
    entry: Record | None = None
    """What the journal has for it."""
    tie: Tie | None = None
    position: float | None = None
    """Its outcome's place in the journal's order, once it has one."""
    is_new = True
    """Whether earlier runs went without it here, so that their outcomes may now depend on its own."""
    overtaken_at: float = 0
    """A run has acted on the outcomes up to this position without it, so its own must come after them."""
    outcome: Record | BaseException | None = None

    bell: Bell | None = None
    """Rung when there is news for it."""
    rounds = 0
    """How often it has waited in memory for a child."""
    driver: asyncio.Task[None] | None = None
    """The task that performs it, if the run has several."""
    future: asyncio.Future[None]
    """What its task awaits, if the run has several."""
    context: Context

    def __init__(
        self,
        instance: "Instance",
        name: str,
        what: str = "",
        digests: Digests = NOTHING,
        place: source.Place | None = None,
    ) -> None:
        self.instance = instance
        # Set here for speed: an attribute that an object gets later can cost it a dictionary of its own.
        self.entry = self.tie = self.position = self.driver = self.wait = self.outcome = None
        self.in_user_code = self.abandoned = False
        self.name = name
        self.what = what
        self.digests = digests
        self.place = place = place or source.locate(name)
        self.branch = branch = instance.branch()
        journal, flow, standing = instance.journal, instance.flow, instance.standing
        self.salt = instance.first_checkpoint.salt
        self.made = journal.order.handed

        if standing.halt or (flow.is_undoing and not self.is_compensation):
            raise Unwind(standing.halt or "ended")
        if place.is_bare and instance.process.is_async and not (self.is_time_limit or self.is_compensation):
            raise instance.logged(never_awaited(name))
        error = sys.exception()
        handling = flow.failures.being_handled(branch) if error else branch.handling
        if handling or (standing.cancel_requested and branch.is_cleaning_up()):
            self.is_spared = self.has_effect
        if error and not self.is_compensation:
            self.digests = without_words_of(causes(error), digests)
        if place.is_for_item or place.has_twin or branch.suffix:
            self.fresh = fresh_in(digests)
        try:
            self.key = self.field = journal.place(self, handling)
            """`field` is where its entry is stored."""
        except Unwind:
            if standing.halt == "paused" and not flow.is_undoing:
                instance.patches.explain_pause()
            raise
        if handling or error:
            flow.failures.note_call(self.key, handling, error)
        if flow.rehearsed is not None:
            flow.rehearsed[self] = Tie("cleanup" if error and not handling else "steady")
        if self.is_time_limit:
            return
        if standing.in_doubt and not self.is_compensation:
            self.nearness = instance.crash.nearness(self)
        journal.calls += 1
        flow.unawaited[self] = None
        if journal.calls > MAX_STEPS:
            raise LimitError(
                f"the instance has made more than {MAX_STEPS:,} steps and waits: split the work with "
                "ctx.restart or ctx.spawn"
            )
        for observer in instance.observers:
            observer.called(instance, self.key)

    @property
    def fails_with(self) -> "tuple[Call, ...]":
        """The calls that a retry makes again if this one's failure has ended the instance."""
        return (self,)

    def allowance(self) -> Record:
        """Return the entry that lets this call be made, though it may repeat another."""
        return self.new_entry("allowed")._replace(tie=Tie("kept", task=self.branch.suffix))

    @property
    def idempotency_key(self) -> str:
        return self.instance.idempotency_key(self.salt + self.key)

    @property
    def can_be_for_item(self) -> bool:
        """Whether its arguments say what it is for. A callback's do so by its correlation id."""
        return self.has_effect or self.name.startswith(":receive:")

    @property
    def is_above_crash(self) -> bool:
        """Whether a deploy has put it above a step that may have been in flight."""
        return self.nearness is not None and bool(self.nearness.new_to)

    @property
    def may_have_begun(self) -> bool:
        """Whether a crash may have cut an attempt short."""
        return False

    @property
    def is_cancellable(self) -> bool:
        return not (self.branch.told or self.is_time_limit or self.is_spared)

    @property
    def meets_cancel(self) -> bool:
        return self.instance.standing.cancel_requested and self.is_cancellable

    def recall(self) -> Record | None:
        """Return the outcome that an earlier run has left, if there is one."""
        return self.entry if self.entry is not None and self.entry.state in _OUTCOMES else None

    async def perform(self) -> Record:
        """Make the outcome. One that must be stored before the process gets it goes through `close`."""
        raise NotImplementedError

    def result(self, outcome: Record) -> Any:
        """Return what the process gets for an outcome, or raise it."""
        return outcome

    def new_entry(
        self, state: str, value: bytes = b"", started: float = 0, attempts: int = 0, detail: Any = 0
    ) -> Record:
        now = time.time() * 1000
        is_new = self.position is None and self.is_new and self.instance.journal.order.head is not None
        arguments, contents, checksums, _, _ = self.digests
        site, neighbours, code, has_twin, _, _, _ = self.place
        fields = (
            state, value, started or now, now, attempts, detail,
            arguments, contents, checksums, self.what, site, neighbours, code, has_twin,
            self.made, self.position, self.tie, is_new, self.overtaken_at if is_new else 0, self.fresh,
        )  # fmt: skip
        return tuple.__new__(Record, fields)

    def entry_for(self, outcome: Record) -> Record:
        """Return what the journal keeps of an outcome."""
        return outcome

    def hand_over(self) -> None:
        """Let the process go on with the outcome."""
        if not self.future.done():
            self.future.set_result(None)

    def drop(self) -> None:
        """Undo in Redis what would outlast a call whose outcome the process will not get."""

    def withdraw(self) -> None:
        """Leave no trace of a call that has had no effect, so that mended code can go without it."""

    async def note_mark(self) -> None:
        """Before a wait or a send has an entry. See journal/marks.py."""
        mark = marks.of_wait_or_send(self.place, self.instance.last_step[1])
        if not self.instance.checkpoints.has_noted(mark):
            await self.instance.checkpoints.note(mark)

    async def confirm_lease(self, *, finishing: bool = True) -> None:
        """Return if this worker may have the call's effect now."""
        while not self.may_run(finishing):
            await self.instance.checkpoints.commit(advanced=False)

    def may_run(self, finishing: bool) -> bool:
        """Return whether the lease surely holds. Raises if the call may not go on at all.

        With `finishing`, a call that was awaited when the process ended is let through. If the process has
        failed, a step that was cut short goes on to its outcome, as there may be something to undo.
        """
        instance, standing, checkpoints = self.instance, self.instance.standing, self.instance.checkpoints
        if self.abandoned:
            raise AbandonedError
        if standing.halt:
            if not (finishing and standing.is_over):
                if not (self.was_cut_short and standing.halt == "ended" and instance.flow.has_failed):
                    raise Unwind(standing.halt)
                if instance.flow.must_hand_over:
                    standing.take_back_end()
                    standing.unwind("released")
        elif instance.host.stopping or standing.pause_requested:
            standing.unwind("released")
        if checkpoints.token is not None:
            return checkpoints.writer.covers(checkpoints.lapses)
        if (origin := instance.first_checkpoint.origin) and origin.taken_back:
            standing.unwind("lost")
        return True

    def check_may_go_on(self, *, finishing: bool = False) -> None:
        if finishing or self.abandoned or not self.instance.flow.is_draining:
            self.may_run(finishing)

    async def interrupt(self) -> Record:
        """Store that a cancel arrived here before any compensation runs, so a resumed run turns back too."""
        self.instance.journal.check_cancel_is_due(self)
        record = self.instance.flow.close(self, "interrupted")
        await self.instance.checkpoints.commit()
        return record
