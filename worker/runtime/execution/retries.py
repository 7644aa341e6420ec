"""The beginning of a resumed run: taking a retried failure out of the journal, and loading it."""

from worker.process.instance import Instance
from worker.process.matching.rounds import Rounds
from worker.process.matching.variation import Variation
from worker.process.retrying import format_1, retry
from worker.process.standing import Unwind
from worker.runtime.core import Core
from worker.runtime.execution.rehearsals import Rehearsals
from worker.store import details, transitions
from worker.store.records import REHEARSE, Blame, Record, State
from worker.store.steps import packed_steps


async def load_journal(core: Core, instance: Instance, state: State, records: dict[str, Record]) -> bool:
    """Give an instance its records, less any failure that a retry forgets. False: the instance is lost."""
    is_retried = _has_failure(state)
    is_old = format_1.is_untouched(state, records)
    try:
        if is_retried or is_old:
            work = _Retry(core, instance, state, records)
            if is_old:
                await work.finish_earlier(skip_last=is_retried)
            if is_retried:
                await work.forget_failure()
            if is_retried or work.amendments:
                records = await work.store()
        rounds = Rounds(records)
        if REHEARSE in records:
            rounds.variation = await Rehearsals(core, instance, state).variation(records)
    except Unwind:
        return False
    instance.journal.load(records, rounds)
    return True


async def as_retried(
    core: Core, instance: Instance, state: State, records: dict[str, Record]
) -> dict[str, Record]:
    """Return the records that an instance's next run would have, and store nothing."""
    work, is_retried = _Retry(core, instance, state, records), _has_failure(state)
    if format_1.is_untouched(state, records):
        await work.finish_earlier(skip_last=is_retried and state.text("status") != "failed")
    if is_retried:
        await work.forget_failure()
    forgotten = {
        wait for wait in work.waits if wait in records and records[wait].state in ("timeout", "failed")
    }
    return {field: record for field, record in work.records.items() if field not in forgotten}


def _has_failure(state: State) -> bool:
    return bool(state.raw("blame") or state.texts("failed_steps"))


class _Retry:
    def __init__(self, core: Core, instance: Instance, state: State, records: dict[str, Record]) -> None:
        self.amendments: retry.Amendments = {}
        self.waits: list[str] = []
        self._core = core
        self._instance = instance
        self._state = state
        self.records = records
        self._rehearsals = Rehearsals(core, instance, state)

    async def finish_earlier(self, *, skip_last: bool) -> None:
        async def rehearse(records: dict[str, Record]) -> tuple[Instance, Variation]:
            variation = await self._rehearsals.variation(records)
            return (await self._rehearsals.run(records, variation))[0], variation

        found = await details.details(self._core.store, self._instance.address)
        times = format_1.retry_times(found.history if found else [])
        for retried_at in (times[:-1] if skip_last else times)[-1:]:
            self._add(await format_1.finish_retry(self.records, retried_at, rehearse))

    async def forget_failure(self) -> None:
        packed, rehearsed = self._state.raw("blame"), None
        blame, variation = Blame.read(packed) if packed else None, Variation((), ())
        if blame is None or retry.needs_rehearsal(self.records, blame):
            variation = await self._rehearsals.variation(self.records)
            stand_in, ending = await self._rehearsals.run(self.records, variation)
            rehearsed = stand_in.flow.rehearsed
            # Format 1 did not say which calls handled the failure, so that is found out here.
            blame = blame or ending.blame
            blame = blame or format_1.latest_failure(self.records, self._state.texts("failed_steps"))
        self.waits = blame.waits
        is_cancelled = bool(self._state.text("cancel"))
        self._add(retry.amend(self.records, blame, rehearsed or {}, variation, is_cancelled=is_cancelled))

    async def store(self) -> dict[str, Record]:
        address, checkpoints = self._instance.address, self._instance.checkpoints
        assert checkpoints.token is not None
        steps = packed_steps(self.amendments, self._core.cipher)
        forget = transitions.forget(address.local, checkpoints.token, steps, self.waits)
        is_owner = await checkpoints.writer.write(forget) == b"ok"
        stored = await self._core.store.load(address, checkpoints.token) if is_owner else None
        if stored is None:
            raise Unwind("lost")
        return stored[1]

    def _add(self, amendments: retry.Amendments) -> None:
        self.amendments |= amendments
        self.records = {field: record for field, record in (self.records | amendments).items() if record}
