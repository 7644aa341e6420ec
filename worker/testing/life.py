"""One worker, from its start to its crash."""

import asyncio
import time
from collections.abc import Callable

from worker.model.settings import Settings
from worker.process.definition import Catalog
from worker.process.host import Hooks
from worker.runtime.core import Core
from worker.runtime.worker import Worker
from worker.testing.broker import MemoryBroker
from worker.testing.gate import Gate
from worker.testing.queues import Queues
from worker.testing.watcher import Paths, Watcher
from worker.testing.writes import GatedWriter, SilencedWriter, Start

POLL = 0.002
_STRAGGLERS = 2.0


class Life:
    def __init__(
        self,
        settings: Settings,
        catalog: Catalog,
        hooks: Hooks,
        *,
        gate: Gate,
        queues: Queues,
        paths: Paths,
        starts: list[Start],
    ) -> None:
        resume_queues = {each.policy.resume_queue(each.policy.version).name for each in catalog.versions}
        self.gate = gate
        self.watcher = Watcher(gate, paths)
        self.broker = MemoryBroker(queues, gate, resume_queues, self._gate_the_writers)
        self.worker = Worker(
            settings,
            catalog,
            hooks,
            observers=[self.watcher],
            make_broker=lambda *_: self.broker,
            is_simulated=True,
        )
        self._starts = starts
        self._writers: list[GatedWriter] = []

    def work_done(self) -> int | None:
        """Return a number that rises with each write, or None while the worker has something in hand."""
        return asyncio.run_coroutine_threadsafe(self._work_done(), self._core.lanes.engine.loop).result()

    def end(self) -> None:
        """Crash, if it has not yet, and return once nothing of it runs."""
        self.gate.open = False
        # A step that was running beside the crash cannot be killed, so it is let finish, unrecorded.
        # It must not overlap its own repeat, which no real crash allows.
        _wait_briefly(lambda: not self.watcher.steps)
        self.worker._ask_to_stop(None)
        self.worker.wait()
        if not self.watcher.steps:  # async runs have ended with their loop, and threads are unwinding
            _wait_briefly(lambda: all(each.process.is_async for each in self.watcher.runs.copy()))

    @property
    def _core(self) -> Core:
        assert self.worker._engine is not None
        return self.worker._engine.core

    def _gate_the_writers(self) -> None:
        """Called when the worker connects to its broker, which is before its first write."""
        store = self._core.store
        store.registry = SilencedWriter(store, store.registry, self.gate)
        for process in self._core.catalog.latest.values():
            for partition in process.policy.all_partitions:
                self._writers.append(GatedWriter(store, partition, self.gate, self._starts))
                store.writers[partition] = self._writers[-1]

    async def _work_done(self) -> int | None:
        core = self._core
        # The intake of a process that takes turns is one task for life, and is a few turns of the loop
        # on its way from a confirm to the checkpoint after it.
        standing = sum(source.is_ordered for source in core.catalog.sources)
        for _ in range(10):
            await asyncio.sleep(0)
            writing = any(writer.begun != writer.ended for writer in self._writers)
            if writing or len(core.work) > standing or core.sending or self.broker.unconfirmed:
                return None
        return sum(writer.begun for writer in self._writers)


def _wait_briefly(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _STRAGGLERS
    while not condition() and time.monotonic() < deadline:
        time.sleep(POLL)
