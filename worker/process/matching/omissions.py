"""What a deploy can keep from the end of an instance: an effect, a cancel, or a compensation."""

import math
from contextlib import suppress

from worker.process.ending import Ending
from worker.process.instance import Instance
from worker.process.journal import mismatches
from worker.process.journal.entries import IN_FLIGHT, has_had_effect, is_loose, may_have_had_effect
from worker.process.journal.journal import INTERRUPTION
from worker.process.journal.keys import task_of
from worker.process.journal.mismatches import MismatchError
from worker.process.reading import source
from worker.process.reading.branching import calls_from
from worker.process.standing import Unwind
from worker.store.records import ACCEPTED, ADDED, UNDOING

_CANCELLED = f"{ACCEPTED}cancelled"


def checked(instance: Instance, ending: Ending) -> Ending:
    """Return how a resumed run ends, which is paused if the code has left something out."""
    journal, standing, mismatch = instance.journal, instance.standing, None
    if not standing.is_over or UNDOING in journal.records or not instance.flow.is_in_earnest:
        return ending
    if ending.kind == "completed" and standing.cancel_requested and (key := journal.unheard_cancel()):
        if _CANCELLED in journal.records:
            ending = Ending("cancelled")
        else:
            mismatch = mismatches.cancel_lost(key, journal.entries[key], _CANCELLED)
    elif ending.kind in ("completed", "restarted"):
        mismatch = _lost_effect(instance, restarts=ending.kind == "restarted")
    if ending.kind in ("failed", "cancelled"):
        mismatch = lost_compensation(instance, has_failed=ending.failure is not None)
    if mismatch is None:
        return ending
    with suppress(Unwind):
        journal.pause(mismatch)
    return Ending("paused")


def _lost_effect(instance: Instance, *, restarts: bool) -> MismatchError | None:
    """A branch that only returns has no call at which the instance could have paused."""
    beginning = source.first_line_of(instance.process.function)
    matcher = instance.journal.matcher
    if matcher and restarts and (key := matcher.restarts.first_below(beginning)):
        is_for_the_crash = matcher.paths.turns_on_purpose and instance.crash.was_in_this_code()
        return None if is_for_the_crash else matcher.restarts.mismatch_above(key)
    if matcher and (keys := matcher.skipping.at_return("", beginning)):
        return matcher.left_out(keys)
    return instance.crash.returned_above(calls_from(beginning)) if instance.standing.in_doubt else None


def lost_compensation(instance: Instance, *, has_failed: bool = False) -> MismatchError | None:
    """Return why the compensations that this run has added may not be all that are due."""
    journal, tally = instance.journal, instance.tally
    missing, keys = tally.missing, list[str]()
    fails_for_good = has_failed and not tally.is_accepted and _compensates(instance)
    if missing:
        keys = [key for key in journal.entries if not key.startswith((":sleep", INTERRUPTION))]
    elif tally.is_edited:
        keys = [key for key, entry in journal.entries.items() if has_had_effect(key, entry)]
    elif fails_for_good:
        # A crash may have come between a step and its compensation, which is then not in the tally.
        ahead = (key for _, _, key in journal.order.ahead_through(math.inf))
        keys = [key for key in ahead if may_have_had_effect(key, journal.entries[key])]
        if instance.standing.in_doubt:  # a new call's outcome takes the replay past an unfinished entry
            keys += [key for key, entry in journal.entries.items() if entry.state in IN_FLIGHT]
    elif instance.flow.cancel_seen and not tally.is_accepted and _compensates(instance):
        # A cancel pauses above the main line's step in flight, but the replay passes over a task's.
        keys = [key for key, entry in journal.entries.items() if entry.state in IN_FLIGHT and task_of(key)]
    verdict = ADDED, tally.acceptance()
    if skipped := [key for key in keys if not (journal.has_placed(key) or is_loose(journal.entries[key]))]:
        key = min(skipped, key=lambda each: (each.startswith(":"), journal.entries[each].started))
        return mismatches.ended_above(key, journal.entries[key], missing, verdict)
    if fails_for_good and instance.standing.in_doubt and instance.crash.may_be_further():
        return mismatches.failed_above_crash(verdict)
    if not missing:
        return None
    by_hand = [key for name in missing if journal.has_placed(key := f"{name}#1")]
    return mismatches.no_longer_added(missing, by_hand, verdict)


def _compensates(instance: Instance) -> bool:
    """After a crash, its first compensation may belong to the step that was in flight."""
    return bool(instance.compensations) or (
        instance.standing.in_doubt and source.has_call_near(instance.process.function, "add_compensation")
    )
