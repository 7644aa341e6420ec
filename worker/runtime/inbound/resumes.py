"""Resume messages: claiming the instance that one names, and running it from its checkpoint."""

from worker.broker.interface import Delivery
from worker.codec import unpack_message, unpacked_size
from worker.model.errors import CodecError, SealedError
from worker.model.message import Message
from worker.process.definition import Process
from worker.process.ending import Ending
from worker.process.instance import Instance
from worker.process.journal import mismatches
from worker.runtime.core import Core, log
from worker.runtime.execution import runs
from worker.runtime.execution.places import NO_SHARE
from worker.runtime.execution.retries import load_journal
from worker.runtime.inbound.subscription import YieldingSubscription, bury, outwait_shortage
from worker.store import transitions
from worker.store.addresses import Address
from worker.store.records import Failure, Record, State


class Resumes:
    """Consumes the resume queue of one version of a process."""

    def __init__(self, core: Core, process: Process) -> None:
        self._core = core
        self._process = process
        self._suspects: set[Address] = set()
        self.subscription = YieldingSubscription(
            core, process.policy.resume_queue(process.policy.version), core.prefetch(process), self._receive
        )

    def _receive(self, delivery: Delivery) -> None:
        address = Address.match(delivery.message.body[:200].decode(errors="replace"))
        if address is None or address.partition not in self._process.policy.all_partitions:
            reason = f"it is not the id of an instance of process {self._process.name}"
            bury(self._core, self._process.name, self.subscription.queue, delivery, reason)
        else:
            self._core.work.start(self._take(address, delivery))

    async def _take(self, address: Address, delivery: Delivery) -> None:
        suspects = self._core.suspects
        if await self._resume(address, delivery, suspects.threshold) or address in self._suspects:
            return
        self._suspects.add(address)
        try:
            await suspects.enter(delivery)
            await self._resume(address, delivery, None)
        finally:
            self._suspects.discard(address)
            suspects.leave(delivery)

    async def _resume(self, address: Address, delivery: Delivery, suspect_at: int | None) -> bool:
        """Returns False if the instance is a suspect, and was not claimed."""
        core, recording = self._core, None
        if not await core.places.enter(self._process, resumed=True):
            return True
        core.owned.add(address)
        try:
            writer = core.store.writer(address.partition)
            lapses = writer.lapses
            try:
                result = await writer.write(
                    transitions.claim(address.local, self._process.policy.version, suspect_at)
                )
            finally:
                delivery.confirm()  # until it is claimed, the instance stays in the sweeper's index
            if isinstance(result, list):
                instance = core.new_instance(self._process, address, Message(b""))
                instance.checkpoints.token, instance.checkpoints.lapses = result[1], lapses
                if suspect_at is None:
                    runs.clear_when_it_advances(core, instance, delivery)
                core.running.add(instance)  # from now on, so that it misses no news
                try:
                    ending = await self._run(instance, State(result[2]))
                finally:
                    core.running.discard(instance)
                recording = runs.record(core, instance, ending)
        finally:
            core.owned.remove(address)
            core.places.leave(self._process)
        if recording:
            await recording
        return bool(result != b"suspect")

    async def _run(self, instance: Instance, state: State) -> Ending:
        crashes = state.number("crashes")
        if crashes > self._core.settings.max_recoveries:
            return runs.too_many_crashes(crashes)
        core, share = self._core, NO_SHARE
        try:
            try:
                if (records := await self._load(instance, state)) is not None:
                    share = await core.resumed_bytes.take(
                        self._process.name, _size(instance.message, records)
                    )
                if records is None or not await load_journal(core, instance, state, records):
                    return Ending("lost")
                body = self._process.read_body(instance.message)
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

    async def _load(self, instance: Instance, state: State) -> dict[str, Record] | None:
        stored = await self._core.store.load(instance.address, instance.checkpoints.token)
        if stored is None:
            return None
        payload, records = stored
        if payload is None:
            raise CodecError("its payload is no longer in Redis")
        instance.message = unpack_message(payload)
        instance.restore(state)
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
