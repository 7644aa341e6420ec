"""Renewing a worker's leases from another OS process."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

from worker.model.errors import WorkerError
from worker.store import transitions
from worker.store.link import Link
from worker.store.writer import Sender, Writer


class Extender:
    def __init__(self, url: str, tags: Sequence[str], worker: str, lease: float) -> None:
        self._loop = asyncio.new_event_loop()
        link = Link(url, patience=0)
        self._writers = [Writer(link, tag, Sender(f"{worker}-keeper")) for tag in tags]
        self._transition = transitions.extend(worker, round(lease * 1000))

    def extend(self) -> None:
        """Try once. While Redis cannot be reached, the leases run out as they should."""
        self._loop.run_until_complete(self._extend())

    async def _extend(self) -> None:
        for written in [writer.write(self._transition) for writer in self._writers]:
            with suppress(WorkerError):
                await written
