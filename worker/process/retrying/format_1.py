"""Retries of instances that the first release stored, which kept less about a failure."""

from collections.abc import Awaitable, Callable, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

from worker.codec import pack
from worker.model.views import Event
from worker.process.calls import Call
from worker.process.journal.journal import entries_in
from worker.process.journal.keys import split_key
from worker.process.matching.variation import Variation
from worker.process.retrying import retry
from worker.store.records import ANSWER, RESULT, Blame, Failure, Record, State, Tie

if TYPE_CHECKING:
    from worker.process.instance import Instance

Rehearse = Callable[[dict[str, Record]], Awaitable[tuple["Instance", Variation]]]


def is_untouched(state: State, records: dict[str, Record]) -> bool:
    """Whether only workers of format 1 have run an instance, and one of them may have retried it."""
    is_old = state.number("format") == 1 and not state.text("plain")
    return is_old and bool(records) and all(each.made is None for each in records.values())


def latest_failure(records: dict[str, Record], failed_steps: Sequence[str]) -> Blame:
    """Return the blame for a failure that the code no longer comes to.

    The list also has the failures that were being handled. The one that ended the instance came last.
    """
    known = [field for field in failed_steps if field in records]
    if all(records[field].state == "done" for field in known):  # a late answer has taken the failure back
        return Blame([], [], {})
    last = max(known, key=lambda field: records[field].ended)
    if not isinstance(records[last].detail, list):
        return Blame([], [last], {})
    request = [field for field in known if field.startswith(":request#")][-1:]
    return Blame([last], request if last.startswith(ANSWER) else [], {})


def retry_times(history: Sequence[Event]) -> list[float]:
    """Return a time in ms for each retry, halfway back to its failure, as the workers' clocks may be off."""
    return [
        (failed.at.timestamp() + retried.at.timestamp()) * 500
        for failed, retried in pairwise(each for each in history if each.event in ("failed", "retried"))
        if retried.event == "retried"
    ]


async def finish_retry(records: dict[str, Record], retried_at: float, rehearse: Rehearse) -> retry.Amendments:
    """Tie the calls that came after a failure which the first release has retried.

    It erased the failure and left those calls, for the success path to inherit. So the failure is put back
    for a rehearsal, at the first calls that have no record.
    """
    since = {field for field, record in records.items() if record.ended > retried_at}
    before = {field: record for field, record in records.items() if field not in since}
    failed: list[str] = []
    while True:
        stand_in, variation = await rehearse(before)
        calls = stand_in.flow.rehearsed or {}
        unreached = entries_in(before).keys() - {call.key for call in calls}
        missing = {call: record for call in calls if (record := _failure_of(call))}
        if not (unreached and missing):
            break
        failed += [call.key for call in missing]
        before |= {call.wait or call.key: record for call, record in missing.items()}
    if not failed:
        return {}

    handlers = {
        key: [each for each in keys if each in failed] for key, keys in stand_in.failures.handlers.items()
    }
    amendments = retry.amend(
        before, Blame([], failed, {key: keys for key, keys in handlers.items() if keys}), calls, variation
    )
    # The true error may have led to these, where the one that stands in for it has not.
    entries, last = entries_in(before), stand_in.journal.order.handed
    amendments |= {key: entries[key]._replace(made=last, tie=Tie("unsure")) for key in unreached}
    # Where the first release has already numbered new calls on from the old ones, the numbers must stay.
    gone_on = {split_key(key)[0] for key in entries_in(records).keys() & since if key not in failed}
    kept = {key for key in entries if split_key(key)[0] in gone_on and key not in failed}
    return {field: record for field, record in amendments.items() if field not in since | kept}


def _failure_of(call: Call) -> Record | None:
    """Return a record to stand in for the one that a retry may have erased."""
    if call.recall() is not None or (call.wait or call.key) in call.instance.journal.records:
        return None
    if call.name == ":request":
        return Record.instant("done", pack(("", "", call.what)))
    if call.name.startswith(RESULT) or not call.name.startswith(":"):
        return Record.instant("failed", Failure("Exception", "it has been retried").packed())
    return Record.instant("timeout") if call.name.startswith((":receive:", ANSWER)) else None
