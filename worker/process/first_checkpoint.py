"""Storing an instance that began before it was stored, and the duplicate key that this may bring."""

import asyncio
from typing import TYPE_CHECKING

from worker.model.errors import DuplicateError, UsageError
from worker.process.calls import Call
from worker.process.host import Origin
from worker.store import transitions
from worker.store.addresses import Address, Partition
from worker.store.records import RESULT, Changed, Record, body_digest
from worker.store.steps import packed_changes

if TYPE_CHECKING:
    from worker.process.instance import Instance


class FirstCheckpoint:
    def __init__(self) -> None:
        self.origin: Origin | None = None
        """None in a resumed run."""
        self.key: str | None = None
        self.duplicate_of: str | None = None
        self.is_rerun = False
        """Whether its duplicate key stays with another instance."""
        self.salts = True
        """False for an instance of format 1, which keeps the idempotency keys that it had."""
        self.salt = ""
        """Goes into the idempotency keys of later calls. Two like messages have the same keys until then."""
        self._first: str | None = None

    def note_explicit(self, call: Call, key: str | None) -> None:
        """Note a checkpoint or transaction. Only the process's first can bring a duplicate key."""
        if self._first is None:
            self._first = call.key
            if key is not None and self.salts and call.instance.process.policy.first_checkpoint == "manual":
                self.salt = call.salt = f"{len(key)}:{key}/"

    def note_duplicate(self) -> None:
        if self.salts:
            self.salt = "duplicate/"

    async def store(self, instance: "Instance", call: Call | None = None, key: str | None = None) -> None:
        """Make the first checkpoint, if there has been none. Raises `DuplicateError`."""
        checkpoints = instance.checkpoints
        while checkpoints.storing:
            await checkpoints.storing.wait()
        if checkpoints.token is not None:
            return await self._add_key(instance, call, key)
        assert self.origin is not None
        if key is not None and self.duplicate_of is None and instance.process.policy.duplicate_detection:
            self._take_key(instance, key)
        instance.release_sends()
        stored = checkpoints.storing = asyncio.Event()
        changed = checkpoints.take_changed()
        try:
            storing = self.origin.first_checkpoint(packed_changes(changed))
            checkpoints.token = await instance.lane.on_engine(storing)
        except DuplicateError as duplicate:
            # A process that handles this goes on without the key, and without what it had meant to send.
            self.key, self.duplicate_of = None, duplicate.instance_id
            checkpoints.put_back([(field, record, None) for field, record, _ in changed])
            _discard_sends(instance, changed)
            raise
        except BaseException:
            instance.standing.stop("lost")  # whether it is stored is unknown; the runtime finds out
            raise
        finally:
            checkpoints.storing = None
            stored.set()
        if checkpoints.token is None:
            instance.standing.unwind("lost")
        instance.release_sends()  # those of other tasks, meanwhile

    async def _add_key(self, instance: "Instance", call: Call | None, key: str | None) -> None:
        """Check the key given to a stored instance, or claim it if the instance may still bring one."""
        policy, address, checkpoints = instance.process.policy, instance.address, instance.checkpoints
        if key is None or key == self.key or self.is_rerun or not policy.duplicate_detection:
            return
        assert call is not None
        assert checkpoints.token is not None
        manual = policy.first_checkpoint == "manual"
        if not manual or call.key != self._first:
            hint = "" if manual else ': declare the process with first_checkpoint="manual"'
            raise UsageError(
                f"instance {address} was stored with {'another' if self.key else 'no'} duplicate key, and "
                f"only its first checkpoint can store one{hint}"
            )
        if Partition.of_key(policy.name, policy.partitions, key) != address.partition:
            raise UsageError(
                f"instance {address} was stored before it had its duplicate key, which belongs to another "
                "partition: declare the key with duplicate_key=, or use partitions=1"
            )
        claim = transitions.claim_key(
            address.local, checkpoints.token, key, body_digest(instance.message.body)
        )
        answer, *original = await instance.lane.write(checkpoints.writer, claim)
        if answer == b"lost":
            instance.standing.unwind("lost")
        if answer == b"duplicate":
            raise DuplicateError(str(Address(address.partition, original[0].decode())))
        self.key = key

    def _take_key(self, instance: "Instance", key: str) -> None:
        partition = Partition.of_key(instance.process.name, instance.process.policy.partitions, key)
        if partition != instance.address.partition and instance.held_sends:
            raise UsageError(
                "with several partitions the duplicate key decides the instance's id, which a message or "
                "child already holds: call ctx.checkpoint(duplicate_key=...) before publishing or spawning"
            )
        self.key = key
        instance.seed = instance.seed or instance.id
        instance.address = Address(partition, instance.address.local)


def _discard_sends(instance: "Instance", changed: list[Changed]) -> None:
    """Mark the sends as never made. To a parent that asks, a child that never started was cancelled."""
    for key, sealed, outgoing in changed:
        if sealed and outgoing and key.startswith((":publish#", ":reply#", ":spawn:")):
            record = sealed.opened(instance.host.cipher)
            instance.checkpoints.record(key, record._replace(state="discarded"))
            if key.startswith(":spawn:"):
                instance.checkpoints.record(RESULT + record.value.decode(), Record.instant("cancelled"))


class CheckpointCall(Call):
    """`ctx.checkpoint`, and the one that `ctx.restart` begins with."""

    has_effect = False

    def __init__(self, instance: "Instance", name: str, key: str | None = None) -> None:
        super().__init__(instance, name)
        self._duplicate_key = key

    async def perform(self) -> Record:
        instance = self.instance
        if not instance.flow.is_rehearsal:
            stored = instance.checkpoints.token is not None
            await instance.first_checkpoint.store(instance, self, self._duplicate_key)
            if stored and self.name == ":checkpoint":
                await instance.checkpoints.commit(advanced=False)
        return Record.instant("done")

    async def run(self) -> None:
        await self.instance.flow.outcome(self)
