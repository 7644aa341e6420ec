"""Telling other workers that this one lives, and taking over at once from one that has died."""

import asyncio
import json
import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from worker.model.errors import WorkerError
from worker.model.limits import FORMAT_VERSION
from worker.runtime.core import Core, log
from worker.store import encrypting, transitions
from worker.store.addresses import Partition
from worker.store.presence import Presence

_ROUND = 0.4
# After this worker has had to reconnect, the others get this long to do the same.
_RECONNECT_TIME = 3.0


class Peers:
    """A worker is present in Redis by a subscription, and in RabbitMQ by an exclusive queue.

    Both go the moment its OS process dies. One that is slow, frozen or cut off from one server is still
    present in the other, and keeps its lease.
    """

    def __init__(self, core: Core, on_nudge: Callable[[Partition], None]) -> None:
        self._core = core
        self._in_redis = Presence(core.store, on_nudge, self._doubt_ownership)
        self._in_rabbit_since: float | None = None
        self._first_presence: tuple[float, float] | None = None
        self._started = time.time()
        self._has_left = False

    async def start(self) -> None:
        core = self._core
        core.loops.keep(self._in_redis.hold)
        if core.settings.fast_takeover:
            # Being watched from the first instance on is worth a short wait.
            await self._enter_rabbit()
            for _ in range(100):
                if self._presence() or self._in_rabbit_since is None:
                    break
                await asyncio.sleep(0.005)
            core.loops.keep(self._stay_in_rabbit)
            core.loops.keep(self._watch)
        await self._announce()
        core.loops.keep(self._keep_announcing)

    async def leave(self) -> None:
        self._has_left = True
        await self._core.store.registry.write(transitions.unlist(self._core.id))

    def _presence(self) -> tuple[float, float] | None:
        in_redis, in_rabbit = self._in_redis.since, self._in_rabbit_since
        if in_redis is None or in_rabbit is None or in_rabbit != self._core.broker.connected_since:
            return None
        self._first_presence = self._first_presence or (in_redis, in_rabbit)
        return in_redis, in_rabbit

    def _doubt_ownership(self) -> None:
        # From now on another worker may end this one's lease early, so each instance asks before its
        # next step.
        for writer in self._core.store.writers.values():
            writer.lapses += 1
            writer.lease_until = 0

    def _queue(self, worker: str) -> str:
        return f"{self._core.settings.namespace}.alive.{worker}"

    async def _enter_rabbit(self) -> None:
        since = self._core.broker.connected_since
        if since is not None and since != self._in_rabbit_since:
            with suppress(WorkerError):
                await self._core.broker.hold_presence(self._queue(self._core.id))
                self._in_rabbit_since = since

    async def _stay_in_rabbit(self) -> None:
        while True:
            await asyncio.sleep(_ROUND / 2)
            await self._enter_rabbit()

    async def _announce(self) -> None:
        core = self._core
        processes: dict[str, list[int]] = {}
        for process in core.catalog.versions:
            processes.setdefault(process.name, []).append(process.policy.version)
        self._presence()
        description = {
            "format": FORMAT_VERSION,
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "started": self._started,
            "processes": processes,
            "concurrency": core.places.size,
            "running": len(core.running),
            **({"unstored": unstored} if (unstored := core.unstored()) else {}),
            "fast_takeover": self._first_presence is not None,
            **(encrypting.describe(core.cipher) if core.cipher.key_ids else {}),
        }
        lifetime = round(max(core.settings.lease, 3) * 1000)
        await core.store.registry.write(transitions.announce(json.dumps(description), lifetime))
        others = [each for each in (await core.store.workers()).items() if each[0] != core.id]
        core.peers = {
            name: [worker for worker, said in others if name in said["processes"]] for name in processes
        }

    async def _keep_announcing(self) -> None:
        while True:
            await asyncio.sleep(1)
            if self._has_left:
                return
            await self._announce()

    async def _watch(self) -> None:
        # A worker must be missing in two rounds running, and renew no lease from the first on. So neither two
        # quick reconnects nor a delay on this worker's side is taken for a death.
        leases: dict[str, dict[Partition, int]] = {}
        revoked: set[str] = set()
        while True:
            await asyncio.sleep(_ROUND)
            missing: dict[str, dict[str, Any]] = {}
            with suppress(WorkerError):
                missing = await self._find_missing()
            revoked &= missing.keys()
            before, leases = leases, {}
            for worker in missing.keys() - revoked:
                leases[worker] = await self._revoke(worker, missing[worker], before.get(worker, {}))
                if worker in before and not any(leases[worker].values()):
                    revoked.add(worker)
                    await self._report_gone(worker, missing[worker])

    async def _find_missing(self) -> dict[str, dict[str, Any]]:
        presence = self._presence()
        if presence is None or (
            presence != self._first_presence and time.monotonic() < max(presence) + _RECONNECT_TIME
        ):
            return {}
        workers = await self._core.store.workers()
        watched = [
            worker
            for worker, said in workers.items()
            if said.get("fast_takeover") and worker != self._core.id
        ]
        missing = {
            worker: workers[worker]
            for worker in await self._in_redis.absent(watched)
            if not await self._core.broker.is_present(self._queue(worker))
        }
        return missing if self._presence() == presence else {}

    async def _revoke(
        self, worker: str, said: dict[str, Any], seen: dict[Partition, int]
    ) -> dict[Partition, int]:
        """End the worker's leases that still end as `seen`. Return when each ends, or 0 if it is over."""
        core = self._core
        policies = [
            core.catalog.latest[name].policy for name in said["processes"].keys() & core.catalog.latest
        ]
        # Overlap is the one thing a serial process must not have, so it waits out the lease.
        partitions = [each for policy in policies if not policy.takes_turns for each in policy.all_partitions]
        writes = [
            core.store.writer(each).write(transitions.revoke_unless_renewed(worker, seen.get(each, 0)))
            for each in partitions
        ]
        return dict(zip(partitions, await asyncio.gather(*writes), strict=True))

    async def _report_gone(self, worker: str, said: dict[str, Any]) -> None:
        log.warning(
            "worker %s has left both servers, so its lease ends now", worker, extra={"event": "takeover"}
        )
        if said["processes"].keys() <= self._core.catalog.latest.keys():
            await self._core.store.registry.write(transitions.unlist(worker))
