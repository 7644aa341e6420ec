"""Finding a call's entry in a journal from which a retry has taken a failure.

Each call that was made after the failure has a tie, of one of these kinds:

- "aside", if it was made in the failure's `except` block. It counts only if such a block runs again: see
  handlers.py.
- "steady", if it is known by its arguments, less those that vary from run to run.
- "cleanup", like "steady", if it was made on the failure's way out, as in a `finally` block. With other
  arguments, it is surely a new call.
- "unsure", if the code no longer came to it when those were told apart, as below a new step. What varies in
  it is learnt when a run comes to its line.
- "kept", once it has been made again.

The retried call's success can bring new calls before any of these, so numbers say little, and order decides.
"""

from collections.abc import Sequence
from itertools import takewhile
from typing import TYPE_CHECKING

from worker.process.journal.entries import has_arguments_of
from worker.process.journal.identity import quotes_error
from worker.process.journal.keys import name_in_source, without_id
from worker.process.journal.order import OUTCOME, Order
from worker.process.matching.rounds import Rounds
from worker.process.matching.variation import differences, fits, nearest
from worker.process.reading import source
from worker.process.retrying.handlers import Handlers
from worker.process.retrying.tied import Tied, Values
from worker.store.records import Record

if TYPE_CHECKING:
    from worker.process.calls import Call


def _fits(entry: Record, call: "Call") -> bool:
    """Like `has_arguments_of`, but it heeds attributes, and not the values that are known to vary."""
    if entry.made is None:
        return has_arguments_of(entry, call)
    if entry.checksums == call.digests.checksums:
        return has_arguments_of(entry, call) or any(map(quotes_error, call.digests.values))
    return fits(entry.checksums, call)


def _is_replaced(entry: Record) -> bool:
    return entry.tie is not None and entry.tie.is_replaced


class Ties:
    def __init__(self, entries: dict[str, Record], order: Order, taken: set[str], rounds: Rounds) -> None:
        self.replaced: list[str] = []
        """The entries that have just been found replaced, and have yet to be stored so."""
        self._entries = entries
        self._order = order
        self._rounds = rounds
        self._tied = Tied(entries, taken)
        self._handlers = Handlers(self._tied, rounds.only_varies)
        self._values = Values(entries.values())
        self._tied_lines = {each.site for each in entries.values() if each.tie}
        self._lines_seen: set[tuple[str, int]] = set()

    def find(
        self, call: "Call", handling: Sequence[str], slot: Record | None
    ) -> tuple[str | None, str | None]:
        """Return the key of the call's entry, or else that of one which it may be with other arguments."""
        key, doubt = self._settled(call), None
        if key is None and handling:
            key, doubt = self._handlers.find(call, handling)
        # What came up to the failure is matched as in any replay, before anything that came after it.
        if not (key or doubt) and not (slot and not slot.tie and (slot.made or 0) <= self._order.handed):
            key, doubt = self._loose(call)
        if doubt:
            key = self._allowed(call)
        if call.has_effect and (key is None or self._entries[key].state == "allowed"):
            self._note_replaced(call)
        self._lines_seen.add((without_id(call.name), call.site))
        if key:
            self._tied.note_found(key, call)
        return key, None if key else doubt

    def note_given(self, key: str, call: "Call") -> None:
        self._handlers.note_given(key, call)

    def _allowed(self, call: "Call") -> str | None:
        for key, entry in self._tied.free("allowed", call):
            if entry.site == call.site and (entry.made == self._order.handed or _fits(entry, call)):
                return key
        return None

    def _settled(self, call: "Call") -> str | None:
        handed = self._order.handed
        due = takewhile(lambda each: (each[1].made or 0) <= handed, self._tied.free("settled", call))
        unlike: dict[str, bytes] = {}
        for key, entry in due:
            is_own = entry.tie.task == call.branch.suffix if entry.tie else self._tied.is_in_task(key, call)
            if is_own and entry.made is not None and entry.site == call.site:
                if _fits(entry, call) if entry.tie else has_arguments_of(entry, call):
                    return key
                if entry.site in self._tied_lines:  # their numbers no longer follow their order
                    unlike[key] = entry.checksums
        return nearest(unlike, call)

    def _loose(self, call: "Call") -> tuple[str | None, str | None]:
        doubt, is_later = None, False
        for key, entry in self._tied.free("loose", call):
            assert entry.tie is not None
            kind, is_here = entry.tie.kind, entry.site == call.site
            if not is_here and kind != "unsure":
                continue
            is_later = is_later or (
                self._is_in_later_round(entry) and bool(call.branch.suffix or source.is_in_loop())
            )
            is_named = (
                is_later and self._values.rounds[entry.site] > 1 and self._values.share_item(entry, call)
            )
            if (is_named or not is_later) and (fitting := self._fitting(key, call)):
                self._entries[key] = fitting
                return key, None
            if is_later or (entry.tie.is_replaced and not self._tied.loose_values.share_item(entry, call)):
                continue
            is_anothers = self._tied.is_anothers(key, call)
            if kind != "cleanup" and not is_anothers and (is_here or not source.is_still_made(entry.site)):
                doubt = doubt or key
        return None, doubt

    def _fitting(self, key: str, call: "Call") -> Record | None:
        entry = self._entries[key]
        is_unsure = entry.tie is not None and entry.tie.kind == "unsure" and entry.site == call.site
        if is_unsure and differences(entry.checksums, call.digests.checksums):
            entry = self._rounds.less_varying(entry, call)
        # Arguments find a call in another task too.
        is_found = any(entry.checksums) or self._tied.is_in_task(key, call)
        return entry if is_found and _fits(entry, call) else None

    def _note_replaced(self, call: "Call") -> None:
        for key, entry in self._tied.free("loose", call):
            if entry.site == call.site and entry.tie and not entry.tie.is_replaced:
                if self._tied.loose_values.share_item(entry, call) and not self._is_in_later_round(entry):
                    self._entries[key] = entry._replace(tie=entry.tie._replace(is_replaced=True))
                    self.replaced.append(key)
                return

    def _is_in_later_round(self, entry: Record) -> bool:
        """Whether an entry comes after a line that this run has been to, and has yet to come back to."""
        return any(
            (name_in_source(key), self._entries[key].site) in self._lines_seen
            for _, kind, key in self._order.ahead_through(entry.made or 0)
            if kind == OUTCOME and key not in self._tied.taken and not _is_replaced(self._entries[key])
        )
