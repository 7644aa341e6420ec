"""The loops that every worker runs for each partition: renewing its lease, and sweeping."""

import asyncio
import time
from collections import defaultdict
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any

from worker.broker.interface import publish_to
from worker.model.errors import WorkerError
from worker.model.message import Message
from worker.process.policy import Policy
from worker.runtime.core import Core, log
from worker.runtime.flow.timetable import Timetable
from worker.runtime.inbound.offers import Offers
from worker.runtime.inbound.subscription import Complaints
from worker.runtime.recovery.outbox import Outboxes
from worker.store import listing, transitions
from worker.store.addresses import Address, Partition
from worker.store.presence import nudge
from worker.store.writer import MAX_BATCH

_MIN_BATCH = 32
_MAX_RESUMES = 200
# Longer than the longest wait between two resume messages, so that a queue nobody consumes stays small.
_RESUME_EXPIRATION_MS = "600000"
# The first repeats of a resume message are skipped while its queue has a backlog: the earlier one is
# most likely still in it, and more copies would only slow the workers down.
_PATIENT_REPEATS = 5


class Sweeper:
    def __init__(self, core: Core, policy: Policy, partition: Partition) -> None:
        self._core = core
        self._policy = policy
        self._partition = partition
        self._writer = core.store.writer(partition)
        self._outboxes = Outboxes(core, policy, partition)
        self._loop = asyncio.get_running_loop()
        self._wake = asyncio.Event()
        self._alarm: asyncio.TimerHandle | None = None
        self._publishing = 0
        self._warned: set[int] = set()
        self._complaints = Complaints("cannot publish resume messages")
        # With half the instances in each batch, Redis and the worker can be busy at the same time.
        self._writer.batch_size = min(max(core.places.size // 2, _MIN_BATCH), MAX_BATCH)
        self._writer.on_due = self.wake_in
        self._writer.on_news = self._on_news
        self._writer.on_stop = partial(core.valves.hear_stop, partition)
        self._timetable = Timetable(core, policy) if partition.number == 0 else None
        process = core.catalog.latest.get(policy.name)
        self._offers = Offers(core, process, partition) if process and core.takes_shortcuts else None
        self._writer.taker = self._offers
        self._writer.courier = self._outboxes if core.takes_shortcuts else None
        if core.observers:
            self._writer.on_batch = self._on_batch

    async def start(self) -> None:
        await self._writer.write(transitions.renew())
        if self._timetable:
            await self._timetable.start()
        self._core.loops.keep(self._keep_lease)
        self._core.loops.keep(self._keep_sweeping)
        self._core.loops.keep(self._keep_reconciling)

    async def settle_offers(self) -> None:
        """Once the worker is stopping: return when no batch that has an offer is in flight."""
        if self._offers:
            await self._writer.write(transitions.renew())

    def wake_in(self, seconds: float) -> None:
        if seconds <= 0:
            self._wake.set()
        elif self._alarm is None or self._loop.time() + seconds < self._alarm.when():
            if self._alarm:
                self._alarm.cancel()
            self._alarm = self._loop.call_later(seconds, self._ring)

    async def sweep_once(self) -> None:
        core, policy = self._core, self._policy
        can_publish = core.broker.can_publish
        resume_room = max(_MAX_RESUMES - self._publishing, 0) if can_publish else 0
        outbox_room = self._outboxes.room
        result = await self._writer.write(
            transitions.sweep(
                resume_room, outbox_room, *policy.completed_bound, policy.retention("cancelled")
            )
        )
        _, orphans, resumes, outboxes, next_in, timer_lag, outbox_lag, throttled, has_schedule = result
        core.valves.hear_throttled(self._partition, throttled, policy.max_backlog)
        if has_schedule and self._timetable:
            self._timetable.run()
        if resumes:
            self._publishing += len(resumes)
            core.sending.start(self._ask_for_workers(resumes))
        for outbox, items, taken_at in outboxes:
            self._outboxes.send(outbox.decode(), items, taken_at)
        self._report(orphans, timer_lag, outbox_lag)
        if next_in >= 0:
            self.wake_in(next_in / 1000)
        if can_publish and not (resume_room and outbox_room):
            self.wake_in(0.01)

    def _ring(self) -> None:
        self._alarm = None
        self._wake.set()

    async def _keep_lease(self) -> None:
        lease = self._core.settings.lease
        while True:
            # Any batch renews it, so a busy worker never has to.
            idle_for = self._writer.lease_until - lease * 0.75 - time.monotonic()
            if idle_for > 0:
                await asyncio.sleep(idle_for)
            else:
                await self._writer.write(transitions.renew())

    async def _keep_reconciling(self) -> None:
        while True:
            await asyncio.sleep(self._core.settings.lease)
            if not self._core.stopping:
                for instance in self._core.running:  # a client of format 1 makes no news
                    if instance.address.partition == self._partition:
                        instance.notify()
                if forgotten := await self._reconcile():
                    log.warning(
                        "Redis has lost recent writes, so %d instances of process %s run again from "
                        "an older checkpoint",
                        forgotten,
                        self._policy.name,
                        extra={"event": "rolled_back"},
                    )

    async def _reconcile(self) -> int:
        """An instance that a batch in flight gives to this worker would not be among those that it knows."""
        with self._offers.held_back() if self._offers else nullcontext():
            await self._writer.write(transitions.renew())
            self._writer.hurry()  # an instance that has ended is not among them either
            known = self._core.owned.in_partition(self._partition)
            return int((await self._writer.write(transitions.reconcile(known)))[1])

    async def _keep_sweeping(self) -> None:
        while True:
            self._wake.clear()
            await self.sweep_once()
            self.wake_in(self._core.settings.sweep_interval)
            await self._wake.wait()

    async def _ask_for_workers(self, resumes: list[list[Any]]) -> None:
        by_version = defaultdict(list)
        for local, version, sent_before in resumes:
            by_version[int(version)].append((Address(self._partition, local.decode()), sent_before))
        try:
            for version, instances in by_version.items():
                with (
                    suppress(WorkerError),
                    self._complaints,
                ):  # they stay in the index, and are due again soon
                    await self._publish(version, instances)
        finally:
            self._publishing -= len(resumes)

    async def _publish(self, version: int, instances: list[tuple[Address, int]]) -> None:
        broker, queue = self._core.broker, self._policy.resume_queue(version)
        if any(sent_before for _, sent_before in instances):
            depth = await broker.depth(queue.name)
            if depth and not depth.consumers:
                await self._warn_if_no_worker(version)
            if depth and depth.messages:
                instances = [each for each in instances if not 0 < each[1] < _PATIENT_REPEATS]
        message = partial(
            Message, routing_key=queue.name, content_type="text/plain", expiration=_RESUME_EXPIRATION_MS
        )
        sends = [publish_to(broker, queue, message(str(address).encode())) for address, _ in instances]
        for outcome in await asyncio.gather(*sends, return_exceptions=True):
            if outcome is not None:
                raise outcome

    async def _warn_if_no_worker(self, version: int) -> None:
        if version in self._warned:
            return
        workers = (await self._core.store.workers()).values()  # one that is full does not consume either
        if version not in listing.live_versions(workers, self._policy.name):
            self._warned.add(version)
            log.warning(
                "instances of process %s wait for version %d, which no live worker has",
                self._policy.name,
                version,
                extra={"event": "version_missing", "process_name": self._policy.name},
            )

    def _report(self, orphans: list[bytes], timer_lag: int, outbox_lag: int) -> None:
        name = self._policy.name
        if orphans:
            log.warning("requeued %d orphans of process %s", len(orphans), name, extra={"event": "orphans"})
        for observer in self._core.observers:
            observer.swept(name, timer_lag / 1000, outbox_lag / 1000)
            for _ in orphans:
                observer.counted(name, "recovery")

    def _on_news(self, news: list[bytes], made_some_for_others: bool) -> None:
        if made_some_for_others:  # they hear it with their next batch
            self._core.loops.start(nudge(self._core.store, self._partition))
        by_instance = defaultdict(list)
        for each in news:
            local, _, what = each.decode(errors="surrogatepass").partition(" ")
            by_instance[local].append(what)
        for instance in self._core.running if news else ():
            for what in by_instance.get(instance.address.local, ()):
                instance.notify(what)

    def _on_batch(self, size: int, seconds: float) -> None:
        for observer in self._core.observers:
            observer.committed(self._policy.name, size, seconds)
