"""Counting an instance's compensations over all its runs, so that a deploy cannot hide one."""

import zlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING, NamedTuple

from worker.codec import pack, unpack
from worker.process.checkpoints import Checkpoints
from worker.process.journal.identity import LAMBDA
from worker.process.matching.variation import is_now, split
from worker.store.records import ADDED, Record

if TYPE_CHECKING:
    from worker.process.journal.journal import Journal
    from worker.process.undoing.undo_list import Compensation

_SAME, _EDITED, _REPLACED = range(3)
_COLUMNS = 16


class _Row(NamedTuple):
    """The compensations of one name."""

    size: int = 0
    arguments: int = 0
    """A sum of their checksums."""
    added_at: int = 0
    """How far the journal had got at the last one."""
    code: int = 0
    change: int = _SAME
    """What a later run had in their place. Other arguments that come after further calls are no edit."""
    columns: Sequence[int] = ()
    """For each of their first values, a sum of its checksums."""
    telling: int = 0
    """A bit for each of those values that has not been the same in all."""
    timed: int = 0
    """A bit for each that has held the time."""

    def plus(self, compensation: "Compensation", added_at: int) -> "_Row":
        pairs = list(zip_longest(self.columns, _values_of(compensation), fillvalue=0))
        return _Row(
            self.size + 1,
            self.arguments + zlib.crc32(compensation.digests.checksums),
            added_at,
            compensation.place.code,
            columns=list(map(sum, pairs)),
            telling=self.telling | _bits(total != value * self.size for total, value in pairs),
            timed=self.timed | _bits(map(is_now, compensation.digests.values[:_COLUMNS])),
        )

    def is_within(self, now: "_Row", added: "list[Compensation]", varying: Collection[int] = ()) -> bool:
        """Whether the values that told these apart are still there, after new ones or with one among them."""
        steady = self.telling & ~self.timed & ~sum(1 << at for at in varying)
        wanted = {each for at, each in enumerate(self.columns) if steady >> at & 1}
        extra = now.size - self.size
        for new in [[each] for each in added] if extra == 1 else [added[:extra]]:
            columns = zip_longest(now.columns, *map(_values_of, new), fillvalue=0)
            if wanted <= {total - sum(values) for total, *values in columns}:
                return True
        return False


def _values_of(compensation: "Compensation") -> list[int]:
    return list(map(zlib.crc32, split(compensation.digests.checksums)[:_COLUMNS]))


def _bits(flags: Iterable[bool]) -> int:
    return sum(flag << at for at, flag in enumerate(flags))


class Tally:
    def __init__(self, journal: "Journal", checkpoints: Checkpoints) -> None:
        stored = journal.records.get(ADDED)
        self.is_accepted = stored is not None and stored.state == "accepted"
        """Whether an operator has let the instance end with no more than it has."""
        self._most = {name: _Row(*row) for name, row in unpack(stored.value).items()} if stored else {}
        self._now: dict[str, _Row] = {}
        self._added: defaultdict[str, list[Compensation]] = defaultdict(list)
        self._with_other_items: set[str] = set()
        """Their rows stay as they were, so that mended code finds them whole."""
        self._checkpoints = checkpoints
        self._journal = journal

    @property
    def missing(self) -> list[str]:
        """The names of those that an earlier run has added, and this one has not."""
        return [
            name
            for name, row in self._most.items()
            if row.change == _REPLACED
            or name in self._with_other_items
            or self._now.get(name, _Row()).size < row.size
        ]

    @property
    def is_edited(self) -> bool:
        """Whether some have another name or other arguments than they had, and so may undo other steps."""
        return any(row.change == _EDITED for row in self._most.values())

    def add(self, compensation: "Compensation") -> None:
        what = compensation.definition.what
        name = what if what.startswith(LAMBDA) else compensation.name
        now = self._now[name] = self._now.get(name, _Row()).plus(
            compensation, int(self._journal.order.handed)
        )
        most = self._most.get(name, _Row())
        self._added[name].append(compensation)
        is_changed = now.size == most.size and now.code != most.code
        if is_changed or (name in self._with_other_items and now.added_at <= most.added_at):
            self._with_other_items.discard(name)
            added, rounds = self._added[name], self._journal.rounds
            if not most.is_within(now, added) and not (
                rounds and most.is_within(now, added, rounds.varying(compensation))
            ):
                self._with_other_items.add(name)
        if name in self._with_other_items:
            return
        if now.size > most.size:
            self._most[name], self.is_accepted = now._replace(change=most.change), False
        elif now.size == most.size and now.arguments != most.arguments and now.code != most.code:
            change = _REPLACED if now.added_at > most.added_at else _EDITED
            self._most[name] = now._replace(change=max(most.change, change))
        else:
            return
        self._forget_renamed(name, now)
        self._checkpoints.record(ADDED, _record("added", self._most))

    def acceptance(self) -> Record:
        """Return the record that gives up the missing ones. Mended code adds them again."""
        return _record("accepted", self._now)

    def _forget_renamed(self, name: str, now: _Row) -> None:
        """Those that had the same arguments at the same place, under a name that this run has not used."""
        for other, row in self._most.items():
            if other not in self._now and row[:2] == now[:2] and row.added_at >= now.added_at:
                self._most[name] = now._replace(change=max(row.change, _EDITED))
                del self._most[other]
                return


def up_to(tally: Record, position: float) -> Record:
    """Return the part of a tally that was complete at a position of the journal."""
    rows = {name: _Row(*row) for name, row in unpack(tally.value).items()}
    return _record("added", {name: row for name, row in rows.items() if row.added_at <= position})


def _record(state: str, rows: dict[str, _Row]) -> Record:
    return Record.instant(state, pack({name: list(row) for name, row in rows.items()}))
