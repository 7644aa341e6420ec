"""The compensations that an instance had when they began, beside those that a later replay adds."""

import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from worker.codec import pack, unpack
from worker.process.journal import mismatches
from worker.process.journal.identity import Digests
from worker.process.journal.keys import split_key
from worker.process.journal.source import Place
from worker.process.journal.variation import Variation, blank, differences
from worker.process.step_options import StepDefinition
from worker.store.records import ACCEPTED, UNDOING, Record, Tie

if TYPE_CHECKING:
    from worker.process.instance import Instance

_ASIDE = Tie("aside", (UNDOING,))
_HAS_CHANGED = 1


class Compensation(NamedTuple):
    definition: StepDefinition
    work: Callable[[], Any]
    digests: Digests
    place: Place
    """Where it was added."""

    @property
    def name(self) -> str:
        return self.definition.name

    @property
    def site(self) -> int:
        return self.place.site


class _Mark(NamedTuple):
    """What is stored of a compensation."""

    name: str
    contents: int
    checksums: bytes

    def fits(self, compensation: Compensation, variation: Variation) -> bool:
        """Whether it is that one's, apart from the values that change by themselves."""
        if self.name != compensation.name:
            return False
        if self.checksums == compensation.digests.checksums:
            return self.contents == compensation.digests.contents
        drifting = variation.drifting(compensation)
        differing = differences(self.checksums, compensation.digests.checksums)
        return drifting is None or (differing is not None and differing <= drifting)


def note_of(due: Sequence[Compensation], ending: bytes) -> Record:
    """Return the record that says how the process ended, and which compensations it had."""
    note = Record.instant("undoing", ending)
    return note._replace(made=0, checksums=pack(list(map(tuple, _marks(due)))), code=_code_of(due))


def in_order(instance: "Instance", note: Record, due: list[Compensation]) -> list[Compensation]:
    """Return the compensations in the order to run them, or pause if they may not be those of the note."""
    before, is_same_code = [_Mark(*each) for each in unpack(note.checksums)], note.code == _code_of(due)
    rounds = instance.journal.rounds
    assert rounds is not None
    if rounds.trusts_order or (is_same_code and before == _marks(due) and note.attempts != _HAS_CHANGED):
        return due
    variation = rounds.variation or instance.journal.leave_to_rehearse()
    is_blind = not is_same_code and len(set(steady := _steady_marks(due, variation))) < len(steady)
    all_fit = len(before) == len(due) and all(map(_Mark.fits, before, due, [variation] * len(due)))
    if all_fit and not is_blind and note.attempts != _HAS_CHANGED:
        return due

    begun, fresh, left = _tie_to_entries(instance, due, variation)
    verdict = f"{ACCEPTED}undoing:{_code_of(due):x}:{zlib.crc32(pack(_steady_marks(due, variation))):x}"
    if verdict in instance.journal.records:
        instance.checkpoints.record(verdict, None)
    else:
        names = {each.name for each in fresh}
        unsure = [key for key, entry in left.items() if entry.state != "done" or _name_in(key) in names]
        dropped = Counter(each.name for each in _without(before, due, variation))
        if unsure or dropped - Counter(map(_name_in, left)):
            instance.journal.pause(mismatches.other_compensations(unsure, verdict))
        if is_blind:
            instance.journal.pause(mismatches.alike_compensations(verdict))
    changes = {key: entry._replace(tie=_ASIDE) for key, entry in left.items()}
    for key, _ in begun:
        if (entry := instance.journal.entries[key]).tie == _ASIDE:  # it was dropped, and has come back
            changes[key] = entry._replace(tie=None)
    changes[UNDOING] = note_of(due, note.value)._replace(attempts=_HAS_CHANGED)
    for field, record in changes.items():
        instance.checkpoints.record(field, record)
    instance.journal.load(instance.journal.records | changes, rounds, undoing=True)
    return [each for _, each in begun] + fresh


def _tie_to_entries(
    instance: "Instance", due: list[Compensation], variation: Variation
) -> tuple[list[tuple[str, Compensation]], list[Compensation], dict[str, Record]]:
    """Return those that have begun with their keys, those that have not, and the entries that none has."""
    begun, fresh, left = [], list(due), {}
    for key, entry in sorted(
        instance.journal.entries.items(), key=lambda item: (item[1].made or 0, split_key(item[0]))
    ):
        if entry.is_set_aside and entry.tie != _ASIDE:
            continue
        if found := _take(fresh, _Mark(_name_in(key), entry.contents, entry.checksums), variation):
            begun.append((key, found))
        elif not entry.is_set_aside:
            left[key] = entry
    return begun, fresh, left


def _without(marks: list[_Mark], due: list[Compensation], variation: Variation) -> list[_Mark]:
    rest = list(due)
    return [mark for mark in marks if not _take(rest, mark, variation)]


def _take(compensations: list[Compensation], mark: _Mark, variation: Variation) -> Compensation | None:
    at = next((at for at, each in enumerate(compensations) if mark.fits(each, variation)), None)
    return None if at is None else compensations.pop(at)


def _marks(due: Sequence[Compensation]) -> list[_Mark]:
    return [_Mark(each.name, each.digests.contents, each.digests.checksums) for each in due]


def _steady_marks(due: list[Compensation], variation: Variation) -> list[tuple[str, bytes]]:
    """Those that have the same one may differ in what no checksum reads."""
    return [(each.name, blank(each.digests.checksums, variation.drifting(each))) for each in due]


def _code_of(due: Sequence[Compensation]) -> int:
    return zlib.crc32(repr([(each.place.site, each.place.code) for each in due]).encode())


def _name_in(key: str) -> str:
    return split_key(key)[0][0]
