"""Intake for a queue whose messages one worker stores, in order: for turns, batches and debounces."""

import asyncio
import time
from collections import defaultdict, deque
from contextlib import suppress
from itertools import compress

from worker.broker.interface import Consumer, Delivery
from worker.codec import unpacked_size
from worker.model.errors import WorkerError
from worker.process.policy import Policy
from worker.process.sources import Source
from worker.runtime.core import Core, log
from worker.runtime.execution.places import outwait_shortage
from worker.runtime.inbound.arrival import Arrival, Entrances
from worker.runtime.inbound.subscription import Complaints, SingleWindow
from worker.store import transitions
from worker.store.addresses import Partition

_POLL = 0.2
_CHUNK, _CHUNK_BYTES = 200, 4 * 2**20
_WARN_AFTER = 60


class OrderedIntake:
    """Consumes only while it holds the intake lease, and only once the queue has no other consumer.

    The second rule covers a frozen worker: until RabbitMQ drops it, it holds the oldest messages.
    """

    def __init__(self, core: Core, source: Source) -> None:
        self.queue = source.queue
        self._core = core
        self._policies = {each.name: each.policy for each in source.processes}
        self._entrances = Entrances(core, source)
        self._window = SingleWindow(core, core.prefetch())
        for holds in self._entrances.holds:
            holds.window = self._window
        # Each has a lease, as a deploy may change which share the queue. They are taken in this order.
        self._serial = sorted(name for name, policy in self._policies.items() if policy.is_ordered)
        self._lease_writers = [core.store.writer(Partition(name, 0)) for name in self._serial]
        self._deliveries: deque[Delivery] = deque()
        self._arrived = asyncio.Event()
        self._lease_until = 0.0
        """By this machine's clock, which runs on while Redis is out of reach."""
        self._lease_deadline = 0
        """The same by Redis's clock."""
        self._full_backlogs: set[Partition] = set()
        self._is_closed = False
        """Stays true until the channel has closed, as later messages must not overtake refused ones."""

    @property
    def ready(self) -> bool:
        """A worker that stands by is ready too."""
        return self._core.broker.connected_since is not None

    @property
    def _holds_lease(self) -> bool:
        return time.monotonic() < self._lease_until

    @property
    def _must_pause(self) -> bool:
        self._is_closed |= self._core.valves.is_closed(self._policies)
        return self._is_closed or self._core.stopping

    async def start(self) -> None:
        await self._core.broker.declare(self.queue)
        self._core.loops.keep(self._keep_lease)
        self._core.work.keep(self._serve)

    async def cancel(self) -> None:
        self._arrived.set()

    async def close(self) -> None:
        """It closes its own channel, as the last of its work."""

    async def _keep_lease(self) -> None:
        while not self._core.stopping:
            asked = time.monotonic()
            self._lease_deadline = await self._hold_leases()
            self._lease_until = asked + self._core.settings.lease if self._lease_deadline else 0
            await asyncio.sleep(min(self._core.settings.lease / 4, 1))

    async def _hold_leases(self) -> int:
        """Return when the first of them ends, or 0 if another worker has one."""
        deadlines = []
        for writer in self._lease_writers:
            answer, deadline = await writer.write(transitions.hold_intake())
            if answer != b"held":
                return 0
            deadlines.append(int(deadline))
        return min(deadlines)

    async def _serve(self) -> None:
        complaints = Complaints(f"cannot consume {self.queue.name}")
        while not self._core.stopping:
            self._is_closed = False
            with suppress(WorkerError), complaints:
                is_wanted = self._holds_lease and not self._must_pause
                if is_wanted and await self._has_space() and await self._queue_is_free():
                    await self._consume()
            await asyncio.sleep(_POLL / 4)
        await asyncio.gather(*[each.write(transitions.release_intake()) for each in self._lease_writers])

    async def _has_space(self) -> bool:
        for policy in self._policies.values():
            for partition in policy.all_partitions:
                # Going on only well below the bound keeps the consumer from flapping.
                bound = _bound(policy) * (0.9 if partition in self._full_backlogs else 1)
                if await self._core.store.count(partition, _backlog_status(policy)) >= bound:
                    await asyncio.sleep(_POLL)
                    return False
                self._full_backlogs.discard(partition)
        return True

    async def _queue_is_free(self) -> bool:
        # Twice, since a closing channel's consumer goes a moment before its messages are back.
        warn_at, free = time.monotonic() + _WARN_AFTER, 0
        while free < 2:
            if not self._holds_lease or self._must_pause:
                return False
            depth = await self._core.broker.depth(self.queue.name)
            free = 0 if depth and depth.consumers else free + 1
            if time.monotonic() > warn_at:
                warn_at += _WARN_AFTER
                log.warning(
                    "queue %s has another consumer, and order needs a single one: stop that consumer",
                    self.queue.name,
                    extra={"event": "intake_blocked", "process_name": self._serial[0]},
                )
            if free < 2:
                await asyncio.sleep(_POLL / 2)
        return self._holds_lease

    async def _consume(self) -> None:
        consumer = await self._window.consume(self.queue, self._receive)
        ended = asyncio.create_task(self._until_over(consumer))
        try:
            while self._holds_lease and not ended.done():
                await self._store_deliveries()
                if self._full_backlogs:
                    self._warn_full()
                if self._must_pause or self._full_backlogs or self._window.is_outgrown:
                    return  # never with a cancel, which can reorder what is given back
                self._arrived.clear()
                with suppress(TimeoutError):
                    async with asyncio.timeout(_POLL):
                        await self._arrived.wait()
        finally:
            ended.cancel()
            self._let_go()
            await consumer.close()
            self._deliveries.clear()

    async def _until_over(self, consumer: Consumer) -> None:
        """Give the queue up when the lease ends, though a write to Redis may still hang."""
        while self._holds_lease:
            with suppress(TimeoutError):
                return await asyncio.wait_for(consumer.ended(), self._lease_until - time.monotonic())
        self._let_go()
        await consumer.close()

    def _let_go(self) -> None:
        for holds in self._entrances.holds:
            holds.let_go()

    def _warn_full(self) -> None:
        for name in {partition.process for partition in self._full_backlogs}:
            log.warning(
                "process %s has max_backlog instances waiting for their turn, so its intake pauses",
                name,
                extra={"event": "backlog_full", "process_name": name},
            )

    def _receive(self, delivery: Delivery) -> None:
        self._deliveries.append(delivery)
        self._arrived.set()

    async def _store_deliveries(self) -> None:
        while self._deliveries and not self._is_closed:
            chunk = self._next_chunk()
            if self._deliveries and not chunk:
                await outwait_shortage()
            await asyncio.gather(*[self._store(partition, taken) for partition, taken in chunk.items()])
            if self._must_pause or self._full_backlogs or not self._holds_lease:
                return

    def _next_chunk(self) -> dict[Partition, list[Arrival]]:
        chunk, count, size = defaultdict(list), 0, 0
        while self._deliveries and count < _CHUNK and size < _CHUNK_BYTES:
            delivery = self._deliveries[0]
            try:
                entrance = (
                    (self._entrances.only or self._entrances.choose(delivery)) if delivery.alive else None
                )
                arrival = entrance.decode(delivery) if entrance else None
            except MemoryError:
                break
            self._deliveries.popleft()
            if arrival:
                chunk[arrival.new.address.partition].append(arrival)
                count, size = count + 1, size + unpacked_size(delivery.message)
        return chunk

    async def _store(self, partition: Partition, arrivals: list[Arrival]) -> None:
        """A message's way, here: store it in order and confirm it. Whichever worker gets its turn runs it."""
        allowed = await asyncio.gather(*[each.before_checkpoint() for each in arrivals])
        arrivals = list(compress(arrivals, allowed))
        writer, policy = self._core.store.writer(partition), self._policies[partition.process]
        while arrivals:
            # Past the lease, another worker may have been given these. A confirmed one has no other copy.
            deadline = None if arrivals[0].confirmed else self._lease_deadline
            _, results, backlog = await writer.write(
                transitions.start_in_order([each.new for each in arrivals], deadline, _backlog_status(policy))
            )
            if backlog >= _bound(policy):
                self._full_backlogs.add(partition)
            for arrival, result in zip(arrivals, results, strict=True):
                if result[0] not in (b"full", b"late"):
                    arrival.after_checkpoint(result)
                    self._core.work.start(self._settle(arrival))
            arrivals = [
                each
                for each in arrivals
                if each.stands_for is None and (each.confirmed or each.delivery.alive)
            ]
            if arrivals and self._must_pause and not arrivals[0].confirmed:
                return
            if arrivals:
                await asyncio.sleep(_POLL)

    async def _settle(self, arrival: Arrival) -> None:
        if not arrival.is_duplicate:  # it may be held for long, and is decoded again where it runs
            arrival.argument = arrival.delivery.message.data = None
        if not await arrival.settle():
            self._receive(arrival.delivery)


def _bound(policy: Policy) -> int:
    """A batch counts as the messages that it can hold."""
    return max(policy.max_backlog // policy.batch.size, 2) if policy.batch else policy.max_backlog


def _backlog_status(policy: Policy) -> str:
    """The backlog of a process that takes no turns waits for a worker instead."""
    return "created" if policy.takes_turns else "enqueued"
