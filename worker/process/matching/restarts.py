"""Seeing that new code restarts above a call that earlier runs got to.

A restart forgets the journal, so the steps and messages in it could repeat.
"""

import math
from typing import TYPE_CHECKING

from worker.process.journal.entries import is_loose, stands_apart
from worker.process.journal.keys import TIME_LIMIT
from worker.process.journal.mismatches import MismatchError
from worker.process.matching.ledger import Ledger
from worker.process.matching.rounds import Rounds
from worker.process.matching.skipping import Beginning, Skipping

if TYPE_CHECKING:
    from worker.process.calls import Call


class Restarts:
    _call: "Call"

    def __init__(self, ledger: Ledger, rounds: Rounds, skipping: Skipping) -> None:
        self._ledger = ledger
        self._entries = ledger.entries
        self._rounds = rounds
        self._skipping = skipping
        self._has_moved_on = False
        """Whether one of the calls in which the instance had stopped has ended."""
        self._came_early = False

    def note_outcome(self, key: str) -> None:
        self._has_moved_on |= key in self._entries and self._entries[key].position is None

    def note_restart(self, call: "Call") -> None:
        """Other tasks go on while a restart is stored, so what it has waited for is settled here."""
        self._call, self._came_early = call, not self._has_moved_on

    def first_below(self, beginning: Beginning) -> str | None:
        """Return the key of the first such call, for a process that has restarted."""
        if self._skipping.is_same_code:
            return None
        taken = self._ledger.taken
        entries = {key: entry for key, entry in self._entries.items() if self._shows_progress(key)}
        reached = max((entries[key].made or 0 for key in taken & entries.keys()), default=0)
        left = (key for key in entries.keys() - taken if (entries[key].position or math.inf) > reached)
        written = self._skipping.still_in(beginning, left)
        keys = [key for key in written if not self._rounds.may_skip(key, entries[key])]
        if self._came_early:  # above the calls that other tasks have open
            unfinished = (
                key for key, each in entries.items() if each.position is None and each.made is not None
            )
            keys += taken.intersection(unfinished)
        return min(keys, key=lambda key: (entries[key].made or 0, key), default=None)

    def mismatch_above(self, key: str) -> MismatchError | None:
        """Return None if an operator has let this code restart."""
        return self._rounds.restarted_above(key, self._entries[key], self._call)

    def _shows_progress(self, key: str) -> bool:
        entry = self._entries[key]
        return not (
            is_loose(entry)
            or stands_apart(entry)
            or key.startswith(TIME_LIMIT)
            or self._rounds.was_abandoned(key)
        )
