"""Renewing a worker's leases, and its place in the list of workers, from another OS process."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

from worker.model.errors import WorkerError
from worker.store import transitions
from worker.store.link import Link
from worker.store.writer import Sender, Writer


class Extender:
    def __init__(self, url: str, root: str, tags: Sequence[str], worker: str, lease: float) -> None:
        self._loop = asyncio.new_event_loop()
        link = Link(url, patience=0)
        sender, lease_ms = Sender(f"{worker}-keeper"), round(lease * 1000)
        self._writes = [(Writer(link, tag, sender), transitions.extend(worker, lease_ms)) for tag in tags]
        self._writes.append((Writer(link, root, sender), transitions.keep_listed(worker, lease_ms)))

    def extend(self) -> None:
        """Try once. While Redis cannot be reached, the leases run out as they should."""
        self._loop.run_until_complete(self._extend())

    async def _extend(self) -> None:
        for written in [writer.write(transition) for writer, transition in self._writes]:
            with suppress(WorkerError):
                await written
