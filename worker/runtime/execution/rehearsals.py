"""Runs that replay an instance's journal, and neither make a call nor store anything."""

import asyncio
import time
from collections.abc import Iterator

from worker.process.ending import Ending
from worker.process.instance import Instance
from worker.process.matching.rounds import Rounds
from worker.process.matching.variation import Made, Variation
from worker.process.standing import Unwind
from worker.runtime.core import Core
from worker.runtime.execution import runs
from worker.store.records import REHEARSE, Record, State

_MOST_DRAWS = 12
"""A random choice of two can come out the same several times, and so look like an item."""
_TIME_FOR_DRAWS = 5.0
"""No further one begins after so many seconds, as a slow replay keeps its instance from a cancel."""
_TICK = 1.01
"""After this many seconds, a clock that counts whole ones has moved."""


class Rehearsals:
    def __init__(self, core: Core, instance: Instance, state: State) -> None:
        self._core = core
        self._instance = instance
        self._state = state

    async def variation(self, records: dict[str, Record]) -> Variation:
        first = (await self.run(records, None))[0]
        pairs = [
            (entry.checksums, call)
            for call in first.flow.rehearsed or ()
            if call.has_effect and not call.is_compensation
            if (entry := records.get(call.field)) and entry.site == call.site
        ]
        for _ in _draws():
            variation = await self._compare(first, records)
            # A run has seen something differ. If these see nothing, they may have drawn the same by chance.
            is_same = REHEARSE in records and all(
                checksums == call.digests.checksums and not variation.varying(call)
                for checksums, call in pairs
            )
            if not (is_same or variation.may_be_chance):
                break
        if unexplained := [each for each in pairs if not variation.explains(*each)]:
            await asyncio.sleep(_TICK)
            for _ in _draws():
                variation = await self._compare(first, records)
                if not (
                    variation.may_be_chance
                    or any(variation.is_for_another_item(*each) for each in unexplained)
                ):
                    break
        return variation

    async def _compare(self, first: Instance, records: dict[str, Record]) -> Variation:
        return Variation(_made_by(first), _made_by((await self.run(records, None))[0]))

    async def check(self, records: dict[str, Record]) -> tuple[Instance, Ending]:
        """Go exactly as far as a real run would before its first effect."""
        stand_in, ending = await self._run(records, Rounds(records), is_check=True)
        if ending.kind == "released":
            rounds = Rounds(records)
            rounds.variation = await self.variation(records)
            stand_in, ending = await self._run(records, rounds, is_check=True)
        return stand_in, ending

    async def run(self, records: dict[str, Record], variation: Variation | None) -> tuple[Instance, Ending]:
        """Without a variation, the calls of one line take its entries in order."""
        rounds = Rounds(records)
        rounds.variation, rounds.trusts_order = variation, variation is None
        rounds.trusts_items = True
        stand_in, ending = await self._run(records, rounds)
        if ending.kind in ("released", "lost"):
            raise Unwind("lost")
        return stand_in, ending

    async def _run(
        self, records: dict[str, Record], rounds: Rounds, *, is_check: bool = False
    ) -> tuple[Instance, Ending]:
        process, message = self._instance.process, self._instance.message
        stand_in = self._core.new_instance(process, self._instance.address, message)
        stand_in.restore(self._state)
        stand_in.journal.load(dict(records), rounds)
        stand_in.observers, stand_in.flow.rehearsed = (), {}
        stand_in.flow.stopped_at = {} if is_check else None
        return stand_in, await runs.execute(self._core, stand_in, process.read_body(message))


def _draws() -> Iterator[int]:
    end = time.monotonic() + _TIME_FOR_DRAWS
    return (each for each in range(_MOST_DRAWS) if not each or time.monotonic() < end)


def _made_by(instance: Instance) -> list[Made]:
    calls = (each for each in instance.flow.rehearsed or () if not each.is_compensation)
    return [*calls, *instance.compensations]
