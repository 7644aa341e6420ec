"""The journal of one run: what earlier runs recorded, and the entries that this one adds."""

import math
import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn

from worker.codec import unpack
from worker.process.checkpoints import Checkpoints
from worker.process.journal import mismatches
from worker.process.journal.entries import IN_FLIGHT, has_had_effect, is_loose, stands_apart
from worker.process.journal.keys import TIME_LIMIT, is_key, split_key
from worker.process.journal.mismatches import MismatchError
from worker.process.journal.order import ABANDONMENT, MADE, OUTCOME, Event, Order
from worker.process.matching.matcher import Matcher
from worker.process.matching.paths import may_be_below
from worker.process.matching.rounds import Rounds
from worker.process.reading import source
from worker.process.standing import Standing, Verdict
from worker.store.records import (
    ABANDONED,
    ACCEPTED,
    DOUBT,
    PATCH,
    PROGRESS,
    REHEARSE,
    UNDO,
    WAIT_CALL,
    Outgoing,
    Record,
    Tie,
)

if TYPE_CHECKING:
    from worker.process.calls import Call

INTERRUPTION = ":cancel#1"
"""With a task's suffix, the key that records a cancel which reached the task outside any call."""
# What Redis writes about a wait can have the form of a key, and is no entry.
_NOT_ENTRIES = (":sleep", ":receive:", ":back-off:", PROGRESS, ABANDONED, PATCH, DOUBT, ":sent:")


def destination(exchange: object, routing_key: object) -> str:
    return f"{exchange}:{routing_key}" if exchange else str(routing_key)


class Journal:
    __slots__ = (
        "_checkpoints",
        "_code",
        "_counts",
        "_standing",
        "calls",
        "contested",
        "entries",
        "matcher",
        "order",
        "records",
        "rounds",
    )

    def __init__(self, checkpoints: Checkpoints, standing: Standing) -> None:
        self.records: dict[str, Record] = {}
        """All that was stored when the run began, by field."""
        self.entries: dict[str, Record] = {}
        """Those of the records that belong to calls, by key."""
        self.order = Order()
        self.matcher: Matcher | None = None
        self.rounds: Rounds | None = None
        self.calls = 0
        self.contested = False
        """Whether something is not yet stored that could come out otherwise after a crash."""
        self._counts: dict[tuple[str, str], int] = {}
        self._code = 0
        self._checkpoints = checkpoints
        self._standing = standing

    def load(self, records: dict[str, Record], rounds: Rounds, *, undoing: bool = False) -> None:
        """The compensations have a journal of their own, among the same records."""
        self.rounds = rounds
        if REHEARSE in records and not undoing:
            self._checkpoints.record(REHEARSE, None)
        self._standing.in_doubt |= DOUBT in records and not undoing
        self.records, self.entries = records, entries_in(records, undoing=undoing)
        events = []
        for key, entry in self.entries.items():
            if entry.made is None or stands_apart(entry):
                continue
            if entry.position is not None:
                events.append(Event(entry.position, OUTCOME, key))
            if not key.startswith((TIME_LIMIT, INTERRUPTION)):  # a library's timers may come and go
                events.append(Event(entry.made, MADE, key))
            if (mark := records.get(ABANDONED + key)) and mark.made is not None:
                events.append(Event(mark.made, ABANDONMENT, key))
        self.order = Order(events)
        self.matcher = Matcher(self.entries, self.order, rounds) if self.entries else None

    @property
    def in_doubt(self) -> bool:
        """Whether a new send may turn out to be a recorded one."""
        return self.matcher is not None and bool(self.matcher.doubts.open)

    def has_placed(self, key: str) -> bool:
        """Whether this run has come to the call with this key."""
        if self.matcher is not None:
            return self.matcher.has_given(key)
        family, number = split_key(key)
        return number <= self._counts.get(family, 0)

    def place(self, call: "Call", handling: Sequence[str]) -> str:
        """Return a call's key, and give the call its entry."""
        self._code = call.place.code
        if self.matcher is None:
            family = call.name, call.branch.suffix
            count = self._counts[family] = self._counts.get(family, 0) + 1
            return f"{family[0]}#{count}{family[1]}"
        try:
            key = self.matcher.key_for(call, handling)
        except MismatchError as mismatch:
            self.pause(mismatch)
        for replaced in self.matcher.take_replaced():
            self._checkpoints.record(replaced, self.entries[replaced])
        entry = call.entry = self.entries.get(key)
        if entry is not None and entry.tie:
            call.tie = Tie("kept", task=call.branch.suffix)
        return key

    def begin(self, call: "Call") -> Record | None:
        """Note that the process awaits a call. Returns its outcome, if an earlier run has left one."""
        if self.matcher is not None:
            if self.matcher.rounds.needs_rehearsals:
                self.leave_to_rehearse()
            self.matcher.note_awaited(call.key)
        call.made, entry = self.order.handed, call.entry
        if entry is None or entry.made is None or stands_apart(entry):
            return call.recall() if self.records else None
        if entry.position is not None and entry.position <= self.order.reached:
            return call.recall()  # it comes later than it did, and gets a new position
        call.position = entry.position
        if not is_loose(entry):
            call.made = max(call.made, entry.made)
        call.is_new = entry.is_new or entry.state == "forgotten"
        call.overtaken_at = entry.overtaken_at
        moved = entry._replace(
            what=call.what, site=call.site, neighbours=call.neighbours, made=call.made, tie=call.tie
        )
        if entry.checksums != call.digests.checksums:
            moved = moved._replace(code=call.code)  # so that later runs of this code need not ask why
        if call.is_edited:
            moved = moved._replace(
                arguments=call.arguments,
                contents=call.contents,
                checksums=call.digests.checksums,
                fresh=call.fresh,
            )
        if moved != entry:
            call.entry = moved
            self._checkpoints.record(call.field, moved)
        return call.recall()

    def leave_to_rehearse(self) -> NoReturn:
        """The next run begins with rehearsals, which show what varies in the arguments."""
        self._checkpoints.record(REHEARSE, Record.instant("wanted"))
        self._standing.unwind("released")

    def take_interruption(self, suffix: str) -> bool:
        """Return whether the journal has next that a cancel reached this task outside any call."""
        head = self.order.head
        if head is None or head.key != INTERRUPTION + suffix:
            return False
        self.order.handed = self.order.pop().position
        return True

    def catch_up(self, call: "Call") -> None:
        """Pass all that earlier runs did before a call. The run has one task, so none of it can come now."""
        assert self.matcher is not None
        while (head := self.order.head) and head.kind != OUTCOME and self.matcher.has_given(head.key):
            self.order.pop()
        entry = self.entries.get(call.key)
        if entry is None or entry.made is None or entry.is_set_aside:
            return
        last = (
            Event(entry.made, MADE, call.key)
            if entry.position is None
            else Event(entry.position, OUTCOME, call.key)
        )
        passed = [key for _, kind, key in self.order.pop_through(last) if kind == OUTCOME and key != call.key]
        if passed and not is_loose(entry):
            self.matcher.pass_over(passed, call)

    def check_may_run(self, call: "Call") -> None:
        """Pause the instance if it is not certain that a call has yet to have its effect."""
        assert self.matcher is not None
        if call.meets_cancel and not self._standing.in_doubt:
            self.matcher.doubts.call_off(call)
        if not call.is_send:
            self.check_no_doubts()
        try:
            if call.entry is None and call.has_effect:
                if self.order.head is not None:
                    self.matcher.guards.check_not_elsewhere(call)
                if not call.meets_cancel:
                    self.matcher.guards.check_not_passed(call)
        except MismatchError as mismatch:
            self.pause(mismatch)
        if call.meets_cancel:
            self._decide_on_cancel(call)
        self.matcher.has_run_a_call |= call.has_effect
        self.matcher.rounds.may_be_further |= call.has_effect and not call.instance.flow.is_rehearsal
        if self.records.pop(ABANDONED + call.key, None):
            self._checkpoints.record(ABANDONED + call.key, None)

    def recorded_below(self, call: "Call") -> str | None:
        """If a step or wait is new, and earlier runs have been past its place: the first call of theirs."""
        if self.matcher is None or call.entry is not None or call.is_send or call.is_time_limit:
            return None
        if not (call.has_effect or call.wait):
            return None
        ahead = (event.key for event in self.order.ahead_through(math.inf) if event.kind == MADE)
        key = next((each for each in ahead if not self.matcher.has_given(each)), None)
        return None if key is None or self.entries[key].tie else key

    def check_no_doubts(self) -> None:
        for mismatch in self.matcher.doubts.open.values() if self.matcher else ():
            self.pause(mismatch)

    def _decide_on_cancel(self, call: "Call") -> None:
        was_in_flight = self._standing.in_doubt or (call.entry is not None and call.entry.state in IN_FLIGHT)
        if verdict := self.records.get(_cancel_verdict(call)):
            call.is_spared = verdict.state == "spared"
            self._standing.in_doubt &= call.is_spared
        # A step that may have been in flight is finished first, unless the cancel had arrived by then.
        elif call.wait is not None or not was_in_flight or self.unheard_cancel():
            self.check_cancel_is_due(call)

    def holds_back_cancel(self, call: "Call") -> bool:
        """A cancel belongs where the instance had got to, not at a call that a deploy has put above."""
        is_new = call.is_above_crash or self._is_above_entries(call)
        return is_new and _cancel_verdict(call) not in self.records

    def _is_above_entries(self, call: "Call") -> bool:
        ahead = (event.key for event in self.order.ahead_through(math.inf))
        first = next((key for key in ahead if self.entries[key].state != "forgotten"), None)
        if first is None or first.startswith(TIME_LIMIT) or is_loose(self.entries[first]):
            return False
        return (call.has_effect or call.wait is not None) and (call.entry is None or call.entry.is_new)

    def check_cancel_is_due(self, call: "Call") -> None:
        if not (call.meets_cancel and self.holds_back_cancel(call)):
            return
        if (head := self.order.head) and self._is_above_entries(call):
            ahead = (key for _, _, key in self.order.ahead_through(math.inf))
            entry, verdict = self.entries[head.key], _cancel_verdict(call)
            done = (key for key in ahead if has_had_effect(key, self.entries[key]))
            has_tasks = call.branch.scheduler is not None and not call.branch.scheduler.is_idle
            has_more = any(has_tasks or may_be_below(key, self.entries[key]) for key in done)
            has_more = has_more or source.is_made_below(entry.site)
            spares = has_more and call.wait is None and self.unheard_cancel() is None
            # A later run may have passed an unfinished entry, and a resume must meet the same mismatch.
            if spares or not (call.is_above_crash and entry.state in IN_FLIGHT):
                self.pause(mismatches.cancel_at_new_call(call, head.key, entry, verdict, spares))
        call.withdraw()
        self.pause(mismatches.cancel_above_crash(call, _cancel_verdict(call)))

    def unheard_cancel(self) -> str | None:
        """Return a call at which a cancel arrived in an earlier run, if this run has not come to it."""
        for key, entry in self.entries.items():
            # A crash may have come between a wait's closing, and the entry that says so.
            closing = self.records.get(key) or self.records.get(split_key(key)[0][0]) or entry
            was_told = entry.state == "interrupted" or (entry.state, closing.state) == ("open", "interrupted")
            if was_told and not (self.has_placed(key) or is_loose(entry) or key.startswith(INTERRUPTION)):
                return key
        return None

    def pause(self, mismatch: MismatchError) -> NoReturn:
        self._checkpoints.take_changed()  # they rest on a reading of the journal that has proved wrong
        verdict = None
        if mismatch.on_resume is not None and (self._standing.halt is None or self._standing.is_over):
            of, record = mismatch.on_resume
            field = of if isinstance(of, str) else of.field
            words = zlib.crc32(f"{field} {mismatch}".encode(errors="replace"))
            verdict = Verdict(f"{self._code:x}:{words:x}", field, record)
        self._standing.pause_for(str(mismatch), verdict)

    def write(
        self,
        call: "Call",
        state: str,
        value: bytes = b"",
        started: float = 0,
        attempts: int = 0,
        detail: Any = 0,
        outgoing: Outgoing | None = None,
    ) -> Record:
        """Add a call's entry to the next checkpoint."""
        call.entry = call.new_entry(state, value, started, attempts, detail)
        self._checkpoints.record(call.field, call.entry, outgoing)
        return call.entry

    def hand(self, call: "Call", outcome: Record) -> None:
        """Note that the process gets an outcome now. One that has no position yet gets the next."""
        if self.matcher is not None:
            self.matcher.restarts.note_outcome(call.key)
            if call.wait is not None:
                first_made = call.made if call.entry is None or call.entry.made is None else call.entry.made
                self.matcher.ledger.last_wait = first_made
        if call.position is None:
            call.position = self.order.next_position()
            kept = call.entry_for(outcome)
            entry = call.new_entry(kept.state, kept.value, kept.started, kept.attempts, kept.detail)
            call.entry = entry._replace(ended=kept.ended)
            self._checkpoints.record(call.field, call.entry)
        self.order.handed = call.position

    def overtake(self, call: "Call") -> None:
        """Note that the run has an effect, or gets a new outcome, while a new call is unfinished."""
        call.overtaken_at = max(call.overtaken_at, self.order.handed) if self.order.head else math.inf
        if call.entry is not None and call.entry.is_new and call.entry.overtaken_at < call.overtaken_at:
            call.entry = call.entry._replace(overtaken_at=call.overtaken_at)
            self._checkpoints.record(call.field, call.entry)

    def abandon(self, call: "Call") -> bool:
        """Note that the process has cancelled a call's task. Returns False if an earlier run did."""
        if ABANDONED + call.key in self.records:
            return False
        made = None if call.is_time_limit else self.order.handed
        self._checkpoints.record(ABANDONED + call.key, Record.instant("abandoned")._replace(made=made))
        self.contested = True
        return True

    def note_interruption(self, key: str, site: int) -> None:
        """Record that a cancel reaches a task now, outside any call, at this site."""
        made, self.order.handed = self.order.handed, self.order.next_position()
        record = Record.instant("interrupted")._replace(site=site, made=made, position=self.order.handed)
        self._checkpoints.record(key, record)
        self.contested = True


def _cancel_verdict(call: "Call") -> str:
    """One for all the calls of a line, as tasks may each make it."""
    return f"{ACCEPTED}cancel:{call.code:x}:{call.site:x}"


def entries_in(records: dict[str, Record], *, undoing: bool = False) -> dict[str, Record]:
    entries = {}
    for field, record in records.items():
        if field.endswith(UNDO) != undoing:
            continue
        if field.startswith(WAIT_CALL):
            entries[field.removeprefix(WAIT_CALL)] = record
        elif not field.startswith(_NOT_ENTRIES) and is_key(field):
            if (
                record.made is None
                and record.state == "done"
                and field.startswith((":publish#", ":request#"))
            ):
                record = record._replace(what=destination(*unpack(record.value)[1:]))
            entries[field] = record
    return entries
