"""Taking the instances that this worker's own batches make runnable, with no trip through RabbitMQ.

Each batch carries an offer. What it does not cover goes to the resume queue, and so to any worker.
"""

import itertools
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from worker.process.definition import Process
from worker.process.ending import Ending
from worker.runtime.core import Core
from worker.runtime.execution.claimed import Claimed
from worker.runtime.execution.places import PATIENCE
from worker.store import transitions
from worker.store.addresses import Partition

_SAMPLE = 0.1


class Offers:
    """For one partition, and the latest version of its process."""

    def __init__(self, core: Core, process: Process, partition: Partition) -> None:
        self._is_held_back = False
        self._core = core
        self._process = process
        self._partition = partition
        self._turns = itertools.count()
        self._sampled = time.monotonic(), 0
        self._freed_a_second = 0.0

    def make(self) -> bytes:
        core, process = self._core, self._process
        room = 0 if core.stopping or self._is_held_back else self._room()
        if room <= 0:
            return b""
        peers = core.peers.get(process.name, ())
        peer = peers[next(self._turns) % len(peers)] if peers else None
        return transitions.offer(room, process.policy.version, peer, len(peers))

    @contextmanager
    def held_back(self) -> Iterator[None]:
        self._is_held_back = True
        try:
            yield
        finally:
            self._is_held_back = False

    def take(self, claims: list[list[Any]], lapses: int) -> None:
        for claim in claims:
            self._core.work.start(
                self._run(Claimed(self._core, self._process, self._partition, claim, lapses))
            )

    def _room(self) -> int:
        """The places that are free, and those that will be well within `PATIENCE` at the present pace."""
        places, now = self._core.places, time.monotonic()
        if (elapsed := now - self._sampled[0]) > _SAMPLE:
            freed = places.freed(self._process)
            self._freed_a_second, self._sampled = (freed - self._sampled[1]) / elapsed, (now, freed)
        return places.room_for_resumed(self._process, int(self._freed_a_second * PATIENCE / 4))

    async def _run(self, claimed: Claimed) -> None:
        places, ending, has_place = self._core.places, None, False
        try:
            has_place = await places.enter_soon(self._process)
            ending = await claimed.run() if has_place else Ending("released")
        finally:
            recording = claimed.record(ending)
            if has_place:
                places.leave_for(claimed.instance)
        if recording:
            await recording
