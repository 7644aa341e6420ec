"""What a retry does to the journal.

The failed calls are forgotten, and each call that was made after them gets a tie (see retrying/ties.py). To
learn which of its arguments vary, and where it is made, there are rehearsals: runs that replay the journal
as it is, and make no call of their own.
"""

import math

from worker.process.calls import Call
from worker.process.journal.entries import has_arguments_of, is_loose
from worker.process.journal.journal import entries_in
from worker.process.matching.rounds import UNTIL_RETRY
from worker.process.matching.variation import Variation, blank, differences, times_in
from worker.store.records import ABANDONED, ANSWER, LATE, SHOWN, UNDO, WAIT_CALL, Blame, Record, Tie

Amendments = dict[str, Record | None]
"""The new record of each field that changes. None erases it."""


def needs_rehearsal(records: dict[str, Record], blame: Blame) -> bool:
    return any(key not in blame.handlers for key in _made_after(entries_in(records), blame))


def amend(
    records: dict[str, Record],
    blame: Blame,
    rehearsed: dict[Call, Tie],
    variation: Variation,
    *,
    is_cancelled: bool = False,
) -> Amendments:
    stored = entries_in(records)
    calls = {
        call.key: call
        for call in rehearsed
        if call.entry is not None and (call.key in stored or (call.wait and call.wait in records))
    }
    # The rehearsal has given the entries of format 1 their identities and positions.
    changed = {
        key: call.entry
        for key, call in calls.items()
        if call.entry is not None and (key not in stored or stored[key].made is None)
    }
    entries = stored | changed
    for key in _made_after(entries, blame):
        if key in blame.handlers:
            changed[key] = entries[key]._replace(tie=Tie("aside", tuple(blame.handlers[key])))
        elif call := calls.get(key):
            is_mended = key in blame.cleanups and rehearsed[call].kind != "cleanup"
            tie = Tie("cleanup") if is_mended else rehearsed[call]
            entry = entries[key]._replace(site=call.site, neighbours=call.neighbours, tie=tie)
            # Mended code no longer fails, so what differs on its path is no sign of what varies.
            varying = _varying(None if is_mended else stored.get(key), call, variation)
            if varying is not None and tie.kind == "cleanup":
                varying |= times_in(call)
            if not is_mended and entry.checksums != call.digests.checksums:  # as after a deploy's edit
                entry = entry._replace(arguments=call.arguments, contents=call.contents)
            changed[key] = entry._replace(
                checksums=blank(entry.checksums if is_mended else call.digests.checksums, varying)
            )
        elif not is_loose(entries[key]):
            changed[key] = entries[key]._replace(tie=Tie("unsure"))
    answered = any(wait.startswith(ANSWER) and wait + LATE in records for wait in blame.waits)
    # What the failure made the process cancel is free to run, unless the process cancels it again.
    failed_at = _failed_at(entries, blame)
    freed = [
        field.removeprefix(ABANDONED)
        for field, mark in records.items()
        if field.startswith(ABANDONED) and (mark.made is None or mark.made >= failed_at)
    ]
    # A step that the process itself has cut off must not be finished before a cancel, as after a crash.
    spent = ("failed", "running") if is_cancelled else ("failed",)
    for key in (*blame.calls, *(key for key in freed if key in entries and entries[key].state in spent)):
        if key in entries and not (answered and key.startswith(":request#")):
            changed[key] = _forgotten(entries[key])

    fields = {key: WAIT_CALL + key if WAIT_CALL + key in records else key for key in changed}
    fields |= {key: call.field for key, call in calls.items()}
    amendments: Amendments = {fields[key]: entry for key, entry in changed.items()}
    if shown := records.get(SHOWN):  # what comes after the failed call may set the progress again
        made = [each.made or 0 for key, each in entries.items() if key in blame.calls]
        if made and min(made) <= (shown.made or 0):
            amendments[SHOWN] = shown._replace(made=min(made), attempts=2**31)
    amendments |= {key: _forgotten(records[key]) for key in blame.calls if key.endswith(UNDO)}
    amendments |= dict.fromkeys(field for field in records if field.startswith(UNTIL_RETRY))
    return amendments | dict.fromkeys(ABANDONED + key for key in freed)


def _forgotten(entry: Record) -> Record:
    """Its new outcome must not come before any that its failure came after."""
    behind = entry.overtaken_at if entry.position is None else math.nextafter(entry.position, 0)
    return entry._replace(
        state="forgotten", value=b"", attempts=0, detail=0, code=0, position=None, overtaken_at=behind
    )


def _varying(stored: Record | None, call: Call, variation: Variation) -> set[int] | None:
    """Return the places of the values that differ between runs which take the same path. None: all."""
    quickly = variation.varying(call)
    if stored is None or quickly is None:
        return None if quickly is None else set(quickly)
    if stored.made is None:  # format 1 has one checksum for them all
        return (quickly | times_in(call)) or (set() if has_arguments_of(stored, call) else None)
    slowly = differences(stored.checksums, call.digests.checksums)
    return quickly | (slowly or set())


def _failed_at(entries: dict[str, Record], blame: Blame) -> float:
    failures = [entries[key] for key in blame.calls if key in entries and entries[key].state != "done"]
    handlers = [entries[key].made for key in (*blame.handlers, *blame.cleanups) if key in entries]
    positions = [*(each.position for each in failures), *handlers]
    return min((each for each in positions if each is not None), default=float("inf"))


def _made_after(entries: dict[str, Record], blame: Blame) -> list[str]:
    failed_at = _failed_at(entries, blame)
    return [
        key
        for key, entry in entries.items()
        if entry.made is not None and entry.made >= failed_at and not entry.is_set_aside
    ]
