"""What both intakes do with a delivery: decode it, and confirm it at the stage that its process asks for."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from worker.broker.interface import Delivery
from worker.model.errors import UnusableMessageError
from worker.model.message import Message
from worker.process.definition import Process, is_async
from worker.process.sources import Source
from worker.runtime.core import Core, log
from worker.runtime.inbound.holds import Holds
from worker.runtime.inbound.subscription import bury
from worker.store import transitions
from worker.store.addresses import Address, Partition
from worker.store.logs import MAX_BYTES, Log, log_of
from worker.store.records import NewInstance


class Entrances:
    """Those of the processes that share a queue."""

    def __init__(self, core: Core, source: Source) -> None:
        self.core = core
        self._source = source
        self._by_process = {process: Entrance(core, process) for process in source.processes}
        self.each = list(self._by_process.values())
        self.holds = [each.holds for each in self.each]
        first = source.processes[0]
        self.only = self._by_process[first] if first.when is None else None
        """The one that takes every message, if there is no `when`."""

    def choose(self, delivery: Delivery) -> "Entrance | None":
        """Return None for a message that none takes, which goes dead. Can raise `MemoryError`."""
        try:
            if delivery.defect:
                raise UnusableMessageError(delivery.defect)
            return self._by_process[self._source.process_for(delivery.message)]
        except UnusableMessageError as error:
            bury(self.core, self._source.processes[0].name, self._source.queue, delivery, str(error))
            return None


class Entrance:
    """Where one process's deliveries become arrivals."""

    def __init__(self, core: Core, process: Process) -> None:
        self.core = core
        self.process = process
        self.policy = process.policy
        self.holds = Holds(core, process.name)
        self.give_back: Callable[[Delivery], None] = lambda _: None
        """Takes a delivery that a stopped intake must not start."""
        self.has_only_steps = True
        """Of the latest first run. The next is most likely the same, and unfolding a log has its cost."""
        self._warned_keyless = False

    def decode(self, delivery: Delivery) -> "Arrival | None":
        """Return None for an unusable message, which goes to the dead queue. Can raise `MemoryError`."""
        message, policy = delivery.message, self.policy
        try:
            if delivery.defect:
                raise UnusableMessageError(delivery.defect)
            argument = self.process.read_arrival(message)
            new = policy.plan_arrival(message, policy.key_of(message), self.core.cipher)
            if policy.may_start_afresh:
                new.seed = policy.seed_of(message, new.key)
        except MemoryError:
            raise
        except Exception as error:
            reason = (
                str(error) if isinstance(error, UnusableMessageError) else f"it cannot be read: {error!r}"
            )
            bury(self.core, self.process.name, policy.intake_queue, delivery, reason)
            return None
        if new.key is None and policy.duplicate_detection:
            self._note_keyless(message)
        return Arrival(self, delivery, argument, new)

    def log_for(self, new: NewInstance) -> Log | None:
        """Return the writer of an instance's journal, if it is to begin compact."""
        fits = self.has_only_steps and len(new.payload) <= MAX_BYTES // 2 and not self.policy.deadline
        return log_of(int(time.time()), self.process.module) if fits and self.core.is_compact else None

    def _note_keyless(self, message: Message) -> None:
        if message.redelivered:
            writer = self.core.store.writer(Partition(self.process.name, 0))
            writer.submit(transitions.count("keyless_redeliveries"), lambda _: None)
        # A manual first checkpoint may yet bring a key.
        if not self._warned_keyless and (message.redelivered or self.policy.first_checkpoint == "on_start"):
            self._warned_keyless = True
            log.warning(
                "process %s got a message with no duplicate key, and the redelivery of such a message starts "
                "a second instance: set duplicate_key, or have producers set message_id",
                self.process.name,
                extra={"event": "keyless", "process_name": self.process.name},
            )


class Arrival:
    """A usable message, until it is confirmed."""

    def __init__(self, entrance: Entrance, delivery: Delivery, argument: Any, new: NewInstance) -> None:
        self.entrance = entrance
        self.delivery = delivery
        self.argument = argument
        self.new = new
        self.confirming = entrance.policy.confirming
        self.confirmed = self.is_duplicate = self._original_is_settled = False
        self.stands_for: Address | None = None
        """The stored instance: its own, or the original of a duplicate."""

    async def before_checkpoint(self) -> bool:
        """Return whether the instance may be stored."""
        if self.confirmed or not self.confirming.before_checkpoint:
            return True
        # If the ack may not have arrived, only a duplicate key keeps the message from starting twice.
        if await self.confirm_surely() or self.new.key is not None:
            return True
        log.warning(
            "a message with no duplicate key was not started, as its confirm may not have reached RabbitMQ",
            extra={"event": "confirm_unknown", "process_name": self.entrance.process.name},
        )
        return False

    def after_checkpoint(self, result: list[Any]) -> None:
        """Take in what `start` has answered, unless that is "full"."""
        self.is_duplicate = result[0] == b"duplicate"
        if self.is_duplicate:
            return self._note_duplicate(*result[1:4])
        self.stands_for = self.new.address
        if result[0] == b"gathered":
            self.stands_for = Address(self.stands_for.partition, result[1].decode())
        if self.stands_for == self.new.address:
            self.entrance.core.count(self.entrance.process.name, "started")
        if self.confirming.after_checkpoint or result[0] == b"created":  # waiting for a turn is a wait
            self._confirm()

    async def settle(self, *, ended: bool = False, handled: bool = False) -> bool:
        """Confirm the delivery once its instance has ended or had to wait.

        `ended` says that it has, and `handled` that the process has dealt with being a duplicate. Returns
        False if the message must be started afresh, as no instance stands for it.
        """
        if self.is_duplicate and not handled:
            await self._call_on_duplicate()
        if self.confirmed or not self.delivery.alive:
            return True
        if self.stands_for is None:
            return False
        if self.is_duplicate:
            # A redelivery may be RabbitMQ's only copy of an instance that is still under way.
            ended = self._original_is_settled or not self.delivery.message.redelivered
        if self.confirming.late and not ended:
            has_key = self.new.key is not None
            return await self.entrance.holds.hold(self.stands_for, self.delivery, has_key=has_key)
        self._confirm()
        return True

    async def confirm_surely(self) -> bool:
        self.confirmed = True
        return await self.delivery.confirm_surely()

    def _confirm(self) -> None:
        self.confirmed = True
        self.delivery.confirm()

    def _note_duplicate(self, original: bytes, differs: bool, settled: bool) -> None:
        name = self.entrance.process.name
        self.stands_for = Address(self.new.address.partition, original.decode())
        self._original_is_settled = bool(settled)
        self.entrance.core.count(name, "duplicate")
        extra = {"event": "duplicate", "instance_id": str(self.stands_for), "process_name": name}
        if differs:
            log.warning(
                "a duplicate's body differs from the original's: is the duplicate key too broad?", extra=extra
            )
        else:
            log.info("a duplicate was dropped", extra=extra)

    async def _call_on_duplicate(self) -> None:
        hook, original = self.entrance.process.on_duplicate, str(self.stands_for)
        if hook is None:
            return
        try:
            await self.entrance.core.lanes.call(
                partial(hook, self.delivery.message, original), is_async(hook)
            )
        except Exception:
            log.exception("on_duplicate failed", extra={"event": "hook_failed", "instance_id": original})
