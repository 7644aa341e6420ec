"""Which of a call's values say nothing about which call it is, such as the time or a new UUID.

That is learnt by comparing two rehearsals: runs that replay the journal, and make no call of their own.
"""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime
from typing import TYPE_CHECKING, NamedTuple, Protocol
from uuid import UUID

from worker.process.journal.identity import Attribute, Digests, bare
from worker.store.records import Record

if TYPE_CHECKING:
    from worker.process.calls import Call

ANY = b"\0\0"
"""In an entry's checksums, a value that may be anything. By itself, any number of values."""
_MOMENT, _YEAR, _UUID_DIGITS = 5, 366 * 86_400, 32


class Made(Protocol):
    """A call, or a compensation that may become one."""

    @property
    def name(self) -> str: ...
    @property
    def site(self) -> int: ...
    @property
    def digests(self) -> Digests: ...


def differences(recorded: bytes, made: bytes) -> set[int] | None:
    """Return the places where two calls' checksums differ. None: they have not as many."""
    if recorded in (made, ANY):
        return set()
    if len(recorded) != len(made):
        return None
    return {at // 2 for at in range(0, len(made), 2) if recorded[at : at + 2] not in (ANY, made[at : at + 2])}


def split(checksums: bytes) -> list[bytes]:
    return [checksums[at : at + 2] for at in range(0, len(checksums), 2)]


def fits(recorded: bytes, call: Made) -> bool:
    """Whether a call has an entry's values, apart from those that may be anything and from new attributes."""
    made = call.digests.checksums
    if (differing := differences(recorded, made)) is not None:
        return not differing
    end = 2 * sum(not isinstance(each, Attribute) for each in call.digests.values)
    return differences(recorded[:end], made[:end]) == set() and {*split(recorded[end:])} <= {
        ANY,
        *split(made[end:]),
    }


def nearest(recorded: dict[str, bytes], call: Made) -> str | None:
    """Return the key of the checksums that differ least from a call's, in values not known to vary."""
    varying = {at for each in recorded.values() for at, value in enumerate(split(each)) if value == ANY}

    def distance(key: str) -> float:
        differing = differences(recorded[key], call.digests.checksums)
        return math.inf if differing is None else len(differing - varying)

    return min(recorded, key=distance, default=None)


def blank(checksums: bytes, places: set[int] | None) -> bytes:
    if places is None:
        return ANY
    return b"".join(
        ANY if at // 2 in places else checksums[at : at + 2] for at in range(0, len(checksums), 2)
    )


def times_in(call: Made) -> set[int]:
    return {at for at, value in enumerate(call.digests.values) if _is_time(value)}


def present_in(call: Made) -> set[int]:
    return {at for at, value in enumerate(call.digests.values) if _is_present(bare(value))}


def unsure_in(entry: Record, call: "Call") -> set[int]:
    """Return the places of the values that are not known to be an entry's, and can say what a call is for."""
    stored, made = split(entry.checksums), split(call.digests.checksums)
    fresh = set(call.fresh or fresh_in(call.digests))
    if len(stored) != len(made):
        return {at for at, each in enumerate(made) if each not in stored} - fresh
    if call.fresh:  # in a loop, the entry may be that of another item, which had a value of its own there
        fresh &= set(entry.fresh)
    return {at for at, each in enumerate(made) if each != stored[at]} - fresh


def fresh_in(digests: Digests) -> tuple[int, ...]:
    """Return the places of the values that are a random UUID or the present time, and nothing else."""
    return tuple(at for at, value in enumerate(digests.values) if _is_fresh(bare(value)))


def _is_fresh(value: object) -> bool:
    if isinstance(value, UUID) or (isinstance(value, str) and len(value) >= _UUID_DIGITS):
        with suppress(ValueError):
            return UUID(str(value)).version == 4
    return _is_present(value)


def _is_present(value: object) -> bool:
    return any(0 <= age < _MOMENT for age in _ages(value))


def _is_time(value: object) -> bool:
    if isinstance(value := bare(value), int | float):
        return any(abs(age) < _YEAR for age in _ages(value))
    return isinstance(value, date) or bool(_ages(value))


def is_now(value: object) -> bool:
    """Whether a value seems to have just been read from the clock."""
    return any(abs(age) < 60 for age in _ages(value))


def _ages(value: object) -> list[float]:
    """Return how many seconds ago a value was, in each way that it can be read as a time."""
    if isinstance(value, int | float):
        return [time.time() - value / per_second for per_second in (1, 1e3, 1e6, 1e9)]
    if isinstance(value, str) and "-" in value:
        with suppress(ValueError):
            moment = datetime.fromisoformat(value)
            return [(datetime.now(moment.tzinfo) - moment).total_seconds()]
    return []


class _Places(NamedTuple):
    """The places of the values in the calls of one line that..."""

    varying: set[int]
    """differ between two runs."""
    constant: set[int]
    """are the same in every round, and so tell none apart."""
    lasting: set[int]
    """are constant, and the state of an object that outlives a run, such as a client."""
    times: set[int]
    """are times in a line's only round, and so may be its item, or come from a slow clock."""
    shared: set[int]
    """vary, but not between rounds."""


class Variation:
    def __init__(self, first: Iterable[Made], second: Iterable[Made]) -> None:
        """Takes the calls of the two rehearsals."""
        self._rounds: defaultdict[tuple[str, int], tuple[list[Made], list[Made]]] = defaultdict(
            lambda: ([], [])
        )
        for rehearsal, calls in enumerate((first, second)):
            for call in calls:
                self._rounds[call.name, call.site][rehearsal].append(call)
        self._known: dict[tuple[str, int, int], _Places | None] = {}

    def has_seen(self, call: Made) -> bool:
        return (call.name, call.site) in self._rounds

    @property
    def may_be_chance(self) -> bool:
        """Whether a line's calls have only come in another order, as small random numbers can seem to."""
        return any(
            [each.digests.checksums for each in first] != [each.digests.checksums for each in second]
            and (places := self._of((first or second)[0])) is not None
            and not places.varying
            for first, second in self._rounds.values()
        )

    def varying(self, call: Made) -> set[int] | None:
        """Return the places of the values that change by themselves. None: so does their number."""
        places = self._of(call)
        if places is None:
            return None
        is_all = len(places.lasting) == len(call.digests.values)  # then the object may be the loop's item
        return places.varying | (set() if is_all else places.lasting)

    def drifting(self, call: Made) -> set[int] | None:
        """Like `varying`, with the values that tell none of the line's calls apart."""
        places = self._of(call)
        return None if places is None else places.varying | places.constant | places.times

    def may_hide_item(self, call: Made) -> bool:
        """Whether what the call is for may be in a value that is not read, or that also holds what varies."""
        places = self._of(call)
        return places is None or not call.digests.is_whole or bool(places.varying - times_in(call))

    def hiding(self, unsure: set[int], recorded: bytes, call: Made) -> set[int]:
        """For a call that may be an entry's: those of these values that could hide that it is not."""
        if (places := self._of(call)) is None:
            return unsure
        if len(recorded) != len(call.digests.checksums) and ANY not in split(recorded):
            unsure = unsure & places.varying  # the others have been added
        return unsure - places.constant - places.shared

    def explains(self, recorded: bytes, call: Made) -> bool:
        """Whether a call differs from an entry only in what does not tell the calls of its line apart."""
        if (places := self._of(call)) is None:
            return True
        idle, made = places.varying | places.constant, split(call.digests.checksums)
        if (differing := differences(recorded, call.digests.checksums)) is not None:
            return differing <= idle
        # Values have been added or removed, so their places say nothing.
        telling = Counter(each for at, each in enumerate(made) if at not in idle)
        stored = Counter(split(recorded))
        return telling <= stored or stored <= Counter(made)

    def is_for_another_item(self, recorded: bytes, call: Made) -> bool:
        """Whether a call has values that could say what it is for, and an entry has none of them."""
        idle = (self.drifting(call) or set()) | times_in(call)
        telling = {each for at, each in enumerate(split(call.digests.checksums)) if at not in idle}
        return bool(telling) and telling.isdisjoint(split(recorded))

    def _of(self, call: Made) -> _Places | None:
        count = len(call.digests.values)
        if (key := (call.name, call.site, count)) not in self._known:
            first, second = self._rounds.get((call.name, call.site), ([], []))
            shapes = [sorted(len(each.digests.values) for each in calls) for calls in (first, second)]
            like = [
                [each for each in calls if len(each.digests.values) == count] for calls in (first, second)
            ]
            has_no_shape = len(first) == len(second) and shapes[0] != shapes[1]
            self._known[key] = None if has_no_shape else _compare(*like)
        return self._known[key]


def _compare(first: list[Made], second: list[Made]) -> _Places:
    places, rounds = _Places(set(), set(), set(), set(), set()), min(len(first), len(second))
    values = zip(first[0].digests.values, second[0].digests.values, strict=True) if rounds else ()
    for at, (one, other) in enumerate(values):
        columns = [
            sorted(each.digests.checksums[2 * at : 2 * at + 2] for each in calls[:rounds])
            for calls in (first, second)
        ]
        if columns[0] != columns[1]:
            places.varying.add(at)
            if rounds > 1 and any(each[0] == each[-1] for each in columns):
                places.shared.add(at)
        elif columns[0][0] == columns[0][-1]:
            if isinstance(one, Attribute) and isinstance(other, Attribute) and one.owner is other.owner:
                places.lasting.add(at)
            if rounds > 1 or at in places.lasting:  # one round cannot show what is constant
                places.constant.add(at)
            elif _is_time(one):
                places.times.add(at)
    return places
