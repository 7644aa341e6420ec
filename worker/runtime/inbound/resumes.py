"""Resume messages: claiming the instance that one names, and running it from its checkpoint."""

from worker.broker.interface import Delivery
from worker.process.definition import Process
from worker.runtime.core import Core
from worker.runtime.execution import runs
from worker.runtime.execution.claimed import Claimed
from worker.runtime.inbound.subscription import YieldingSubscription, bury
from worker.store import transitions
from worker.store.addresses import Address


class Resumes:
    """Consumes the resume queue of one version of a process."""

    def __init__(self, core: Core, process: Process) -> None:
        self._core = core
        self._process = process
        self._suspects: set[Address] = set()
        self.subscription = YieldingSubscription(
            core, process.policy.resume_queue(process.policy.version), process, self._receive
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
        core, process = self._core, self._process
        if not await core.places.enter(process, resumed=True):
            return True
        claimed = ending = None
        core.owned.add(address)
        try:
            writer = core.store.writer(address.partition)
            lapses = writer.lapses
            try:
                result = await writer.write(
                    transitions.claim(address.local, process.policy.version, suspect_at)
                )
            finally:
                delivery.confirm()  # until it is claimed, the instance stays in the sweeper's index
            if isinstance(result, list):
                claimed = Claimed(core, process, address.partition, result[1], lapses)
                if suspect_at is None:
                    runs.clear_when_it_advances(core, claimed.instance, delivery)
                ending = await claimed.run()
        finally:
            recording = claimed.record(ending) if claimed else None
            core.owned.remove(address)
            core.places.leave_for(claimed.instance) if claimed else core.places.leave(process)
        if recording:
            await recording
        return bool(result != b"suspect")
