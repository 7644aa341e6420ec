"""The run that a delivery starts on this worker."""

import asyncio
import time
from collections.abc import Awaitable
from functools import lru_cache
from typing import Any

from worker.model.errors import DuplicateError, StoreError
from worker.process.ending import Ending
from worker.process.instance import Instance
from worker.runtime.execution import runs
from worker.runtime.execution.places import SMALL_BODY
from worker.runtime.inbound.arrival import Arrival
from worker.store import transitions
from worker.store.addresses import Address
from worker.store.logs import MAX_BYTES
from worker.store.records import CONFIRM, Changes, Record
from worker.store.writer import Writer


class FirstRun:
    """It is the instance's `Origin` too."""

    _instance: Instance
    """Made only once it has a place, as many more deliveries may wait for one."""
    _owned: Address | None = None
    _storing: asyncio.Lock | None = None
    _fingerprint: str | None = None
    """Where no instance counts the crashes of a message, they are counted under this."""
    _crashes = 0

    def __init__(self, arrival: Arrival) -> None:
        self._arrival = arrival
        self._core = arrival.entrance.core
        self._policy = policy = arrival.entrance.policy
        message, new = arrival.delivery.message, arrival.new
        if (
            message.redelivered
            and policy.may_start_afresh
            and (policy.first_checkpoint == "manual" or new.key is None)
        ):
            self._fingerprint = policy.fingerprint(message, new.key)

    async def admit(self) -> bool:
        """Wait for a place. Returns False, with none, if RabbitMQ is going to deliver the message again."""
        core, process, new = self._core, self._arrival.entrance.process, self._arrival.new
        suspect_at: int | None = core.suspects.threshold
        while True:
            core.admitting[self] = process.name
            try:
                if not await core.places.enter(process, resumed=False):
                    break
            finally:
                del core.admitting[self]
            self._instance = instance = core.new_instance(
                process, new.address, self._arrival.delivery.message
            )
            instance.seed, instance.first_checkpoint.key = new.seed, new.key
            if suspect_at is None:
                runs.clear_when_it_advances(core, instance, self)
            if core.stopping or not self._arrival.delivery.alive:
                self.leave()
                return False
            if self._fingerprint is None:
                return True
            # Noted only once it has a place, so that a message that was merely prefetched is not blamed.
            try:
                result = await self._tries().write(transitions.begin_try(self._fingerprint, suspect_at))
            except StoreError:
                self.leave()
                raise
            if result != b"suspect":
                self._crashes = int(result[1])
                return True
            core.places.leave(process)
            await core.suspects.enter(self)
            suspect_at = None
        core.suspects.leave(self)
        return False

    async def store_and_run(self) -> Ending:
        instance, new = self._instance, self._arrival.new
        if instance.process.name in self._core.valves.stopped:  # while it waited for its place
            return Ending("lost")
        too_many = self._crashes > max(self._core.settings.max_recoveries, 1)
        try:
            if self._policy.first_checkpoint == "on_start" or too_many:
                if await self._store(((), ()), "run") is None:
                    return Ending("lost")
            elif new.key is not None and instance.message.redelivered:
                found = await instance.checkpoints.writer.write(
                    transitions.find_own(new.key, new.digest, new.seed)
                )
                if found[0] == b"duplicate":
                    self._hear(found)
        except DuplicateError:
            return Ending("duplicate")
        if too_many:
            return runs.too_many_crashes(self._crashes)
        instance.first_checkpoint.origin = self
        ending = await runs.execute(self._core, instance, self._arrival.argument)
        if self._storing:
            async with self._storing:  # a first checkpoint whose caller was cancelled
                pass
        return ending

    def record(self, ending: Ending) -> Awaitable[bool] | None:
        """Submit the run's last transition, if the instance is stored. Returns what is to be waited for."""
        core, instance, recording = self._core, self._instance, None
        if instance.checkpoints.token is None:
            return None
        # A large body keeps its share of the worker's bytes until then.
        needs_no_answer = self._arrival.confirmed and len(instance.message.body) <= SMALL_BODY
        if needs_no_answer and ending.kind == "completed" and core.takes_shortcuts:
            runs.record_and_leave(core, instance, ending)
        else:
            if ending.settles and not self._arrival.confirmed:
                self._note_confirm()
            recording = runs.record(core, instance, ending)
        self._arrival.entrance.has_only_steps = instance.checkpoints.has_only_steps
        return recording

    def leave(self) -> None:
        """Give up the place, and stop being a suspect: its delivery may be held for a run that is one too."""
        core = self._core
        self._instance.first_checkpoint.origin = None  # the two refer to each other
        if self._owned:
            core.owned.remove(self._owned)
        core.places.leave_for(self._instance)
        if self._fingerprint:
            core.suspects.leave(self)
            # Its crashes go on counting while RabbitMQ may deliver it to start another instance.
            over = (
                self.confirmed
                or self._arrival.is_duplicate
                or (self._owned is not None and not core.stopping)
            )
            self._tries().submit(transitions.end_try(self._fingerprint, over), lambda _: None)

    @property
    def confirmed(self) -> bool:
        return self._arrival.confirmed

    @property
    def taken_back(self) -> bool:
        return not self.confirmed and not self._arrival.delivery.alive

    async def first_checkpoint(self, changes: Changes) -> bytes | None:
        self._storing = self._storing or asyncio.Lock()
        async with self._storing:
            return await self._store(changes, "go_on")

    async def confirm(self) -> None:
        if not self.confirmed and self._arrival.delivery.alive:
            self._note_confirm()
            await self._arrival.confirm_surely()

    async def _store(self, changes: Changes, mode: transitions.StartMode) -> bytes | None:
        arrival, instance, checkpoints = self._arrival, self._instance, self._instance.checkpoints
        new, was_confirmed = arrival.new, arrival.confirmed
        new.address, new.key, new.seed = instance.address, instance.first_checkpoint.key, instance.seed
        if self._policy.partitions > 1:  # a key that a step has found may have moved it
            checkpoints.writer = self._core.store.writer(new.address.partition)
        if arrival.confirming.before_checkpoint and not await arrival.before_checkpoint():
            return None
        if self._owned is None:
            self._owned = new.address
            self._core.owned.add(new.address)
        lapses = checkpoints.writer.lapses
        log = arrival.entrance.log_for(new) if mode == "run" else None
        # A full Redis must not refuse a message whose only copy is now in this worker's memory.
        mode = "go_on" if arrival.confirmed else mode
        result = await checkpoints.writer.write(transitions.start(new, mode, changes, log))
        if result[0] != b"full":
            self._hear(result)
        if arrival.confirmed and not was_confirmed:
            self._note_confirm()
        if result[0] == b"running":
            checkpoints.token, checkpoints.lapses = result[1], lapses
            checkpoints.log, checkpoints.log_room = log, MAX_BYTES - len(new.payload)
        return checkpoints.token

    def _hear(self, result: list[Any]) -> None:
        self._arrival.after_checkpoint(result)
        # A run that finds the instance which its own message has started just ends, and is not told.
        is_own = self._instance.first_checkpoint.origin and self._instance.message.redelivered
        if self._arrival.is_duplicate and not (is_own and result[4]):
            raise DuplicateError(str(self._arrival.stands_for))

    def _note_confirm(self) -> None:
        self._instance.checkpoints.record(CONFIRM, _confirmed_at(time.time_ns() // 1_000_000))

    def _tries(self) -> Writer:
        return self._core.store.writer(self._policy.all_partitions[0])


@lru_cache(maxsize=1)
def _confirmed_at(millisecond: int) -> Record:
    """A batch's messages are confirmed together."""
    return Record("done", b"", millisecond, millisecond)
