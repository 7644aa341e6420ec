"""Telling apart the calls that one line makes, as in a loop. Only their arguments can.

Arguments that differ from the entry's may hold the time. They may also be another round's, because a deploy,
a retry or a database has changed the list.
"""

import re
from collections import Counter
from functools import cached_property
from typing import TYPE_CHECKING

from worker.process.journal import mismatches
from worker.process.journal.entries import is_loose
from worker.process.journal.identity import bare
from worker.process.journal.keys import is_key, task_of
from worker.process.journal.mismatches import MismatchError
from worker.process.matching.variation import Made, Variation, blank, fits, present_in, unsure_in
from worker.store.records import ABANDONED, ACCEPTED, CUT_SHORT, Record

if TYPE_CHECKING:
    from worker.process.calls import Call

UNTIL_RETRY = (f"{ACCEPTED}same:", f"{ACCEPTED}longer:")
"""What an operator has said of a list, which the next retry may change."""
_PATH = f"{ACCEPTED}path:"
_TASK_NUMBER = re.compile(r":\d+")


class Rounds:
    def __init__(self, records: dict[str, Record]) -> None:
        self.variation: Variation | None = None
        self.may_be_further = False
        """Whether the run has made a call, so that new rehearsals would come further than the last."""
        self.trusts_order = False
        """In the rehearsals from which the variation is learnt."""
        self.trusts_items = False
        """In the rehearsal for a retry too, which has to come as far as the failure."""
        self.needs_rehearsals = False
        """Whether an answer was a guess, so that the run must leave before it gets any outcome."""
        self._records = records
        self._skipped: set[str] = set()
        """The entries that this run has left out with an operator's leave."""

    def only_varies(self, entry: Record, call: "Call") -> bool:
        """Whether a call that differs from an entry of its line is that entry's all the same."""
        variation = self._variation_for(call)
        return variation is None or variation.explains(entry.checksums, call)

    def varying(self, call: Made) -> set[int]:
        """Return the places of the values that are known to change by themselves."""
        variation = self._variation_for(call)
        return (variation and variation.varying(call)) or set()

    def less_varying(self, entry: Record, call: "Call") -> Record:
        """Return an entry of a call's line, in which the values that change by themselves may be anything."""
        variation = self._variation_for(call)
        return entry._replace(
            checksums=blank(entry.checksums, variation.varying(call) if variation else None)
        )

    def belongs_to(self, key: str, entry: Record, call: "Call") -> bool:
        """Whether the entry that comes next on a call's line is the call's. If not, the call is new."""
        if fits(entry.checksums, call) or not self._may_repeat(entry, call):
            return True
        if self._may_share_item(entry, call) if entry.code == call.code else self.only_varies(entry, call):
            return True
        has_ended = entry.position is not None
        if verdict := self._missing_verdict("edit" if has_ended else "new", call):
            raise mismatches.other_round(call, key, entry, verdict)
        call.is_edited = has_ended
        return has_ended

    def _may_share_item(self, entry: Record, call: "Call") -> bool:
        """In unchanged code, a value such as a host's name may differ, as long as another says which item."""
        if call.instance.journal.in_doubt or fits(blank(entry.checksums, present_in(call)), call):
            return True
        if (variation := self._variation_for(call)) is None:
            return True
        is_steady = not variation.explains(entry.checksums, call)
        if is_steady and variation.is_for_another_item(entry.checksums, call):
            return False
        may_hide = is_steady or variation.hiding(unsure_in(entry, call), entry.checksums, call)
        if may_hide and call.instance.flow.is_in_earnest:
            whose = f"instance {call.instance.id}" if is_steady else f"process {call.instance.process.name}"
            call.instance.host.warn_once(mismatches.arguments_differ(call, whose), "arguments_differ")
        return True

    def check_nothing_hides(self, key: str, entry: Record, call: "Call") -> None:
        """Refuse an entry if a deploy or a retry may have changed a part of a value that also varies."""
        may_have_changed = is_loose(entry) or entry.code != call.code
        is_settled = self.trusts_items or call.is_edited or entry.made is None or entry.state == "allowed"
        if is_settled or not (may_have_changed and call.has_effect):
            return
        unsure = unsure_in(entry, call)
        if unsure and not self._may_repeat(entry, call):  # then an edit keeps its outcome
            texts = {at for at in unsure if isinstance(bare(call.digests.values[at]), str | bytes)}
            unsure = texts if is_loose(entry) and entry.site == call.site else set()
        variation = self._variation_for(call) if unsure else None
        is_hidden = variation and variation.hiding(unsure, entry.checksums, call)
        if is_hidden and (verdict := self._missing_verdict("same", call)):
            raise mismatches.hidden_item(call, key, entry, verdict)

    def is_let_past(self, entry: Record, call: "Call") -> bool:
        """Whether an operator has said that this line's calls are not that of an unfinished entry."""
        return entry.position is None and self._missing_verdict("new", call) is None

    def check_extra(self, key: str, entry: Record, call: "Call") -> None:
        """Refuse a call that makes a loop longer than it was, if it may be that of its last round."""
        variation = self._variation_for(call)
        may_repeat = variation and variation.may_hide_item(call) and variation.explains(entry.checksums, call)
        if may_repeat and (verdict := self._missing_verdict("longer", call)):
            raise mismatches.extra_round(call, key, verdict)

    def check_moved(self, key: str, entry: Record, call: "Call") -> None:
        """Refuse a call that now comes before a step which it came after."""
        if verdict := self._missing_verdict("moved", call):
            raise mismatches.moved_below(call, key, entry, verdict)

    def check_moved_and_edited(self, key: str, entry: Record, call: "Call") -> None:
        if verdict := self._missing_verdict("again", call):
            raise mismatches.moved_and_edited(call, key, entry, verdict)

    def was_cut_short(self, key: str) -> bool:
        return CUT_SHORT + key in self._records

    def was_abandoned(self, key: str) -> bool:
        return ABANDONED + key in self._records

    def other_path(self, key: str, entry: Record, call: "Call") -> MismatchError | None:
        """Return None if an operator has accepted that the code leaves this entry's branch."""
        verdict = f"{_PATH}{call.code:x}:{entry.site:x}"
        return None if verdict in self._records else mismatches.other_path(call, key, entry, verdict)

    def left_out(self, keys: list[str]) -> MismatchError | None:
        """Return None if an operator has accepted that the code leaves the branch of any of these."""
        entries = {key: self._records[key] for key in keys}
        if any(self.may_skip(*each) for each in entries.items()):
            self._skipped.update(keys)
            return None
        return mismatches.left_out(entries, f"{_PATH}end:{entries[keys[0]].site:x}")

    def may_skip(self, key: str, entry: Record) -> bool:
        return key in self._skipped or f"{entry.site:x}" in self._sites_to_skip

    def restarted_above(self, key: str, entry: Record, restart: "Call") -> MismatchError | None:
        verdict = self._missing_verdict("restart", restart)
        return mismatches.restarted_above(key, entry, verdict) if verdict else None

    def _variation_for(self, call: Made) -> Variation | None:
        if not self.trusts_order:
            self.needs_rehearsals |= self.variation is None or (
                self.may_be_further and not self.variation.has_seen(call)
            )
        return None if self.needs_rehearsals else self.variation

    def _missing_verdict(self, kind: str, call: "Call") -> str | None:
        field = f"{ACCEPTED}{kind}:{call.code:x}:{call.site:x}"
        return None if field in self._records else field

    def _may_repeat(self, entry: Record, call: "Call") -> bool:
        if self._calls_by_site[entry.site] > 1 or call.place.is_for_item:
            return True
        is_for_item = (
            call.branch.is_made_in_loop or _TASK_NUMBER.sub("", call.branch.suffix) in self._like_tasks
        )
        return entry.site == call.site and (entry.has_twin or call.has_twin or is_for_item)

    @cached_property
    def _sites_to_skip(self) -> set[str]:
        return {field.rpartition(":")[2] for field in self._records if field.startswith(_PATH)}

    @cached_property
    def _calls_by_site(self) -> Counter[int]:
        return Counter(each.site for each in self._records.values())

    @cached_property
    def _like_tasks(self) -> set[str]:
        """The suffixes, less their numbers, that several tasks have had."""
        suffixes = {task_of(field) for field in self._records if is_key(field)}
        counts = Counter(_TASK_NUMBER.sub("", each) for each in suffixes)
        return {each for each, count in counts.items() if count > 1}
