"""An instance that Redis has given to this worker, and its run from its checkpoint."""

from collections.abc import Awaitable
from typing import Any

from worker.codec import unpack_message, unpacked_size
from worker.model.errors import CodecError, SealedError
from worker.model.message import Message
from worker.process.definition import Process
from worker.process.ending import Ending
from worker.process.journal import mismatches
from worker.runtime.core import Core, log
from worker.runtime.execution import runs
from worker.runtime.execution.places import NO_SHARE, outwait_shortage
from worker.runtime.execution.retries import load_journal
from worker.store.addresses import Address, Partition
from worker.store.records import Failure, Record, State
from worker.store.steps import open_steps


class Claimed:
    """Make it as soon as Redis has answered, so that it misses no news. Then `record` must follow."""

    def __init__(
        self, core: Core, process: Process, partition: Partition, claim: list[Any], lapses: int
    ) -> None:
        local, token, state, self._data = claim
        self.instance = instance = core.new_instance(
            process, Address(partition, local.decode()), Message(b"")
        )
        instance.checkpoints.token, instance.checkpoints.lapses = token, lapses
        self._core = core
        self._state = State(state)
        core.owned.add(instance.address)
        core.running.add(instance)

    async def run(self) -> Ending:
        """The caller holds its place."""
        core, instance, share = self._core, self.instance, NO_SHARE
        crashes = self._state.number("crashes")
        if crashes > core.settings.max_recoveries:
            return runs.too_many_crashes(crashes)
        try:
            try:
                if (records := await self._load()) is not None:
                    share = await core.resumed_bytes.take(
                        instance.process.name, _size(instance.message, records)
                    )
                if records is None or not await load_journal(core, instance, self._state, records):
                    return Ending("lost")
                body = instance.process.read_body(instance.message)
            except SealedError as error:
                instance.standing.mismatch = str(mismatches.sealed(error))
                return Ending("paused")
            except Exception as error:
                return await _unreadable(error)
            if crashes:
                log.info("resuming after its worker was lost", extra=runs.about(instance, "recovered"))
            return await runs.execute(core, instance, body)
        finally:
            instance.message.data = None  # an instance with tasks is freed only by the collector
            share.give_back()

    def record(self, ending: Ending | None) -> Awaitable[bool] | None:
        """Submit the run's last transition, if it has come to an ending, and let the instance go."""
        self._core.running.discard(self.instance)
        self._core.owned.remove(self.instance.address)
        return runs.record(self._core, self.instance, ending) if ending else None

    async def _load(self) -> dict[str, Record] | None:
        core, instance, data = self._core, self.instance, self._data
        stored: tuple[bytes | None, dict[str, Record]] | None
        if data:
            self._data, stored = None, (core.cipher.open(data[0]), open_steps(data[1], core.cipher))
        elif (stored := await core.store.load(instance.address, instance.checkpoints.token)) is None:
            return None
        payload, records = stored
        if payload is None:
            raise CodecError("its payload is no longer in Redis")
        instance.message = unpack_message(payload)
        instance.restore(self._state)
        return records


def _size(message: Message, records: dict[str, Record]) -> int:
    """A replay decodes the outcomes and the callbacks too."""
    return unpacked_size(message) + sum(
        unpacked_size(unpack_message(each.value)) if each.state == "received" else len(each.value)
        for each in records.values()
    )


async def _unreadable(error: Exception) -> Ending:
    if isinstance(error, MemoryError):
        await outwait_shortage()
        return Ending("released")
    return Ending.failed(Failure(type(error).__name__, f"the stored instance cannot be read: {error}"))
