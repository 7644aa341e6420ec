"""The compensations that an instance had when they began, beside those that a later replay adds."""

import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from worker.codec import pack, unpack
from worker.process.journal import mismatches
from worker.process.journal.identity import Digests
from worker.process.journal.keys import split_key
from worker.process.matching.variation import Variation, blank, differences, times_in
from worker.process.reading.source import Place
from worker.process.step_options import StepDefinition
from worker.store.records import ACCEPTED, UNDOING, Record, Tie

if TYPE_CHECKING:
    from worker.process.instance import Instance
    from worker.process.journal.journal import Journal

_ASIDE = Tie("aside", (UNDOING,))
_HAS_CHANGED = 1
_UUID = re.compile(r"[0-9a-f]{8}(-?[0-9a-f]{4}){4}[0-9a-f]{8}")


class Compensation(NamedTuple):
    definition: StepDefinition
    work: Callable[[], Any]
    digests: Digests
    place: Place
    """Where it was added."""
    is_in_loop: bool
    """Whether its line could add another, in a later round or in a task like its own."""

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

    def put_on(self, compensation: Compensation) -> Compensation:
        digests = compensation.digests._replace(contents=self.contents, checksums=self.checksums)
        return compensation._replace(digests=digests)


def note_of(due: Sequence[Compensation], ending: bytes) -> Record:
    """Return the record that says how the process ended, and which compensations it had."""
    note = Record.instant("undoing", ending)
    marks = [(each.site, *mark) for each, mark in zip(due, _marks(due), strict=True)]
    return note._replace(made=0, checksums=pack(marks), code=_code_of(due))


def in_order(instance: "Instance", note: Record, due: list[Compensation]) -> list[Compensation]:
    """Return the compensations in the order to run them, or pause if they may not be those of the note."""
    noted = [(site, _Mark(*mark)) for site, *mark in unpack(note.checksums)]
    before, is_same_code = [mark for _, mark in noted], note.code == _code_of(due)
    journal, rounds, is_first_list = instance.journal, instance.journal.rounds, note.attempts != _HAS_CHANGED
    assert rounds is not None
    unread = _marks([each for each in due if not each.digests.is_whole])
    is_certain = is_first_list and is_same_code and before == _marks(due) and len(set(unread)) == len(unread)
    if is_certain or rounds.trusts_order:
        return due
    variation = rounds.variation or journal.leave_to_rehearse()
    due = _with_edits_taken_back(journal, noted, due, variation, is_same_code)
    alike = _alike(before, due, variation, is_same_code)
    if changed := [name for name, then, now in alike if then != now]:
        journal.pause(mismatches.other_alike_compensations(changed[0]))
    all_fit = len(before) == len(due) and all(map(_Mark.fits, before, due, [variation] * len(due)))
    if all_fit and is_first_list and not alike:
        return due

    begun, fresh, left = _tie_to_entries(instance, due, variation)
    at_site = Counter(each.site for each in due)
    steady = [_steady_mark(each, variation) for each in due if at_site[each.site] > 1]
    verdict = f"{ACCEPTED}undoing:{_code_of(due):x}:{zlib.crc32(pack(steady)):x}"
    if verdict in journal.records and not instance.flow.is_rehearsal:
        instance.checkpoints.record(verdict, None)
    else:
        names = {each.name for each in fresh}
        unsure = [key for key, entry in left.items() if entry.state != "done" or _name_in(key) in names]
        dropped = Counter(each.name for each in _without(before, due, variation))
        if unsure or dropped - Counter(map(_name_in, left)):
            journal.pause(mismatches.other_compensations(unsure or list(dropped), verdict))
        if alike:
            journal.pause(mismatches.alike_compensations(alike[0][0], verdict))
    changes = {key: entry._replace(tie=_ASIDE) for key, entry in left.items()}
    for key, _ in begun:
        if (entry := journal.entries[key]).tie == _ASIDE:  # it was dropped, and has come back
            changes[key] = entry._replace(tie=None)
    changes[UNDOING] = note_of(due, note.value)._replace(attempts=_HAS_CHANGED)
    for field, record in changes.items():
        instance.checkpoints.record(field, record)
    journal.load(journal.records | changes, rounds, undoing=True)
    return [each for _, each in begun] + fresh


def _with_edits_taken_back(
    journal: "Journal",
    noted: list[tuple[int, _Mark]],
    due: list[Compensation],
    variation: Variation,
    is_same_code: bool,
) -> list[Compensation]:
    """If all the compensations of a line have other arguments, give them the checksums that they had.

    Rehearsals cannot show that a value changes slowly, as a formatted time does.
    """
    fresh, left = list(due), defaultdict(list)
    for site, mark in noted:
        if not _take(fresh, mark, variation):
            left[mark.name, site].append(mark)
    then = Counter((mark.name, site) for site, mark in noted)
    now, unknown = (Counter((each.name, each.site) for each in some) for some in (due, fresh))
    edited = {
        line: iter(marks)
        for line, marks in left.items()
        if len(marks) == then[line] == now[line] == unknown[line]
    }
    verdict = f"{ACCEPTED}undoing:edit:{_code_of(due):x}"
    unsure = {
        each.name
        for each in due
        if (each.name, each.site) in edited and (each.is_in_loop or not is_same_code)
    }
    if unsure and verdict not in journal.records:
        journal.pause(mismatches.edited_compensation(", ".join(sorted(unsure)), verdict))
    return [
        next(marks).put_on(each) if (marks := edited.get((each.name, each.site))) else each for each in due
    ]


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


def _steady_mark(compensation: Compensation, variation: Variation) -> tuple[str, bytes]:
    return compensation.name, blank(compensation.digests.checksums, variation.drifting(compensation))


def _alike(
    before: list[_Mark], due: list[Compensation], variation: Variation, is_same_code: bool
) -> list[tuple[str, int, int]]:
    """Return each group that only its order tells apart: its name, and its size then and now."""
    groups = defaultdict(list)
    for each in due:
        groups[_steady_mark(each, variation)].append(each)
    found, at_site = [], Counter(each.site for each in due)
    for first, *others in groups.values():
        if not (others or variation.may_hide_item(first)):
            continue
        then = [mark for mark in before if mark.fits(first, variation)]
        is_exact = first.digests.is_whole and set(then) == set(_marks([first]))
        is_lone = at_site[first.site] == 1  # else its lasting values have told it from its line's others
        may_be_another = is_lone and (not is_same_code or _has_varying_text(first, variation))
        is_in_doubt = max(len(then), len(others) + 1) > 1 or may_be_another
        if then and is_in_doubt and not (is_exact and is_same_code):
            found.append((first.name, len(others) + 1 if is_exact else len(then), len(others) + 1))
    return found


def _has_varying_text(compensation: Compensation, variation: Variation) -> bool:
    """Such a text may hold an id beside the time, unless it is just a time or a UUID."""
    places = (variation.varying(compensation) or set()) - times_in(compensation)
    values = [compensation.digests.values[at] for at in places]
    return any(isinstance(each, str | bytes) and not _UUID.fullmatch(str(each)) for each in values)


def _code_of(due: Sequence[Compensation]) -> int:
    return zlib.crc32(repr([(each.place.site, each.place.code) for each in due]).encode())


def _name_in(key: str) -> str:
    return split_key(key)[0][0]
