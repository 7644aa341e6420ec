"""`ctx.add_compensation`: steps that run, last first, when an instance fails or is cancelled.

They are not stored, but added again by each replay. Once they have begun, the journal says how the process
ended, so that no deploy or retry can take it forward again.
"""

import asyncio
from contextlib import suppress

from worker.model.errors import StepError
from worker.process.ending import Ending
from worker.process.instance import Instance
from worker.process.journal import mismatches
from worker.process.journal.entries import IN_FLIGHT
from worker.process.journal.journal import Journal
from worker.process.journal.keys import split_key
from worker.process.standing import Unwind
from worker.process.stepping.steps import StepCall
from worker.process.tasks.branches import current_branch
from worker.process.undoing import undo_list
from worker.store.records import ACCEPTED, UNDO, UNDOING, Blame, Failure


class _UndoCall(StepCall):
    is_compensation = True


async def undo(instance: Instance, ending: Ending) -> Ending:
    """Return how the run ends, once any compensations that are due have run."""
    begun, side_threads = instance.journal.records.get(UNDOING), instance.flow.side_threads
    if ending.kind not in ("failed", "cancelled", "completed") or instance.standing.halt != "ended":
        return ending
    if begun is None and (ending.kind == "completed" or instance.flow.is_rehearsal):
        return ending
    if side_threads is not None:
        await side_threads.ended()
    if begun is not None:
        ending = Ending.failed(Failure.read(begun.value)) if begun.value else Ending("cancelled")

    forward, due = instance.journal, instance.compensations[::-1]
    instance.turn_to_undoing()
    flow, failed = instance.flow, dict[str, StepError]()
    branch = flow.begin(asyncio.current_task() if instance.process.is_async else None)
    branch.suffix, branch.told = UNDO, True
    current_branch.set(branch)
    with suppress(Unwind):
        if begun is None:
            instance.checkpoints.record(UNDOING, undo_list.note_of(due, ending.value))
            await instance.checkpoints.commit()
        else:
            due = undo_list.in_order(instance, begun, due)
        for compensation in due:
            call = _UndoCall(instance, *compensation[:4])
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


def _check_not_made_by_hand(call: StepCall, forward: Journal) -> None:
    """A deploy may have put this compensation in the place of an `except` block that has run."""
    verdict = f"{ACCEPTED}undo:{call.site:x}"
    if call.entry is None and verdict not in forward.records:
        for key, entry in forward.entries.items():
            has_begun = entry.state in ("done", "retrying", *IN_FLIGHT) and split_key(key)[0][0] == call.name
            is_left_by_retry = entry.is_set_aside and entry.code == call.code
            if has_begun and not (forward.has_placed(key) or is_left_by_retry):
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
