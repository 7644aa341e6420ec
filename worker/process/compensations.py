"""`ctx.add_compensation`: steps that run, last first, when an instance fails or is cancelled.

They are not stored, but added again by each replay. Once they have begun, the journal says how the process
ended, so that no deploy or retry can take it forward again.
"""

import asyncio
import zlib
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from worker.model.errors import StepError
from worker.process.ending import Ending
from worker.process.instance import Instance
from worker.process.journal import mismatches
from worker.process.journal.identity import Digests
from worker.process.journal.journal import Journal
from worker.process.journal.keys import split_key
from worker.process.journal.rounds import Rounds
from worker.process.journal.source import Place
from worker.process.standing import Unwind
from worker.process.step_options import StepDefinition
from worker.process.steps import StepCall
from worker.process.tasks.branches import current_branch
from worker.store.records import ACCEPTED, UNDO, UNDOING, Blame, Failure, Record, Tie


class Compensation(NamedTuple):
    definition: StepDefinition
    work: Callable[[], Any]
    digests: Digests
    place: Place
    """Where it was added."""


class _UndoCall(StepCall):
    is_compensation = True


async def undo(instance: Instance, ending: Ending) -> Ending:
    """Return how the run ends, once any compensations that are due have run."""
    begun, side_threads = instance.journal.records.get(UNDOING), instance.flow.side_threads
    if ending.kind not in ("failed", "cancelled", "completed") or instance.standing.halt != "ended":
        return ending
    if begun is None and (ending.kind == "completed" or instance.flow.is_rehearsal):
        return ending
    if begun is not None:
        ending = Ending.failed(Failure.read(begun.value)) if begun.value else Ending("cancelled")
    if side_threads is not None:
        await side_threads.ended()

    forward, due = instance.journal, instance.compensations[::-1]
    instance.turn_to_undoing()
    flow, failed = instance.flow, dict[str, StepError]()
    branch = flow.begin(asyncio.current_task() if instance.process.is_async else None)
    branch.suffix, branch.told = UNDO, True
    current_branch.set(branch)
    with suppress(Unwind):
        if begun is None:
            instance.checkpoints.record(UNDOING, _note_of(due, ending))
            await instance.checkpoints.commit()
        elif _has_changed(begun, due):
            due = _after_change(instance, begun, due)
        for compensation in due:
            call = _UndoCall(instance, *compensation)
            _check_not_made_by_hand(call, forward)
            try:
                await call.run()
            except StepError as error:
                failed[call.key] = error
        instance.journal.check_no_doubts()
        _check_none_is_dropped(instance.journal)
    await flow.end()
    flow.clear_failures()
    if instance.standing.halt != "ended":
        return Ending(instance.standing.halt or "lost")
    if failed:
        return Ending.failed(_failure(failed, ending), Blame([], list(failed), {}))
    return Ending(ending.kind, ending.value, ending.failure, is_undone=True)


def _mark(name: str, arguments: int, contents: int) -> bytes:
    return zlib.crc32(f"{name} {arguments} {contents}".encode(errors="replace")).to_bytes(4)


def _marks(due: list[Compensation]) -> list[bytes]:
    return [_mark(each.definition.name, each.digests.plain, each.digests.contents) for each in due]


def _stored_marks(begun: Record) -> list[bytes]:
    return [begun.checksums[at : at + 4] for at in range(0, len(begun.checksums), 4)]


def _code_of(due: list[Compensation]) -> int:
    return zlib.crc32(repr([(each.place.site, each.place.code) for each in due]).encode())


def _note_of(due: list[Compensation], ending: Ending) -> Record:
    """Return the record that says how the process ended, and which compensations it had."""
    note = Record.instant("undoing", ending.value)
    return note._replace(made=0, checksums=b"".join(_marks(due)), code=_code_of(due))


def _has_twins(marks: list[bytes]) -> bool:
    """Whether several have one mark. Their arguments may differ in what no checksum reads."""
    return len(set(marks)) < len(marks)


def _has_changed(begun: Record, due: list[Compensation]) -> bool:
    """In the same code, arguments that differ may hold the time, unless they are those of another."""
    before, now = _stored_marks(begun), _marks(due)
    if begun.code != _code_of(due):
        return before != now or _has_twins(before)
    known = set(before)
    return any(mark != old and mark in known for old, mark in zip(before, now, strict=True))


def _after_change(instance: Instance, begun: Record, due: list[Compensation]) -> list[Compensation]:
    """They are not what they were when they began, so only its very arguments tie one to an entry.

    Returns those that have begun first. The entries of the others are set aside, and keep their keys.
    """
    journal, marks = instance.journal, _marks(due)
    fresh, begun_ones, left = list(zip(marks, due, strict=True)), [], {}
    dropped = Counter(_stored_marks(begun)) - Counter(marks)
    for key, entry in sorted(
        journal.entries.items(), key=lambda item: (item[1].made or 0, split_key(item[0]))
    ):
        mark = _mark(split_key(key)[0][0], entry.arguments, entry.contents)
        found = None if entry.is_set_aside else next((each for each in fresh if each[0] == mark), None)
        if found:
            fresh.remove(found)
            begun_ones.append(found[1])
        else:
            left[key], dropped[mark] = entry, dropped[mark] - 1
    names = {each.definition.name for _, each in fresh}
    unsure = [
        key
        for key, entry in left.items()
        if not entry.is_set_aside and (entry.state != "done" or split_key(key)[0][0] in names)
    ]
    verdict = f"{ACCEPTED}undoing:{_code_of(due):x}:{len(due)}"
    if verdict not in journal.records:
        if unsure or +dropped:
            journal.pause(mismatches.other_compensations(unsure, verdict))
        if begun.code != _code_of(due) and _has_twins(_stored_marks(begun)):
            journal.pause(mismatches.alike_compensations(verdict))
    aside = {key: entry._replace(tie=Tie("aside", (UNDOING,))) for key, entry in left.items()}
    for key, entry in aside.items():
        instance.checkpoints.record(key, entry)
    journal.load(journal.records | aside, journal.rounds or Rounds({}), undoing=True)
    return begun_ones + [each for _, each in fresh]


def _check_not_made_by_hand(call: StepCall, forward: Journal) -> None:
    """A deploy may have put this compensation in the place of an `except` block that has run."""
    verdict = f"{ACCEPTED}undo:{call.site:x}"
    if call.entry is None and verdict not in forward.records:
        for key, entry in forward.entries.items():
            if entry.state == "done" and split_key(key)[0][0] == call.name and not forward.has_placed(key):
                call.instance.journal.pause(mismatches.undone_by_hand(call, key, verdict))


def _check_none_is_dropped(journal: Journal) -> None:
    for key, entry in journal.entries.items():
        if (
            entry.state not in ("done", "discarded")
            and not entry.is_set_aside
            and not journal.has_placed(key)
        ):
            journal.pause(mismatches.dropped_compensation(key, entry))


def _failure(failed: dict[str, StepError], ending: Ending) -> Failure:
    cause = f"it had failed with {ending.failure}" if ending.failure else "it had been cancelled"
    each = "; ".join(f"{key} with {error.error_type}: {error.message}" for key, error in failed.items())
    tracebacks = [f"In compensation {key}:\n{error.traceback}\n" for key, error in failed.items()]
    return Failure(
        "CompensationFailed",
        f"{each}. A retry finishes undoing the instance, after {cause}",
        "".join(tracebacks) + (ending.failure.traceback if ending.failure else ""),
    )
