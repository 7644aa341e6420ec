"""What all parts of a running worker share. It lives on the engine's event loop."""

import asyncio
import logging
import os
from collections import Counter
from collections.abc import Callable, Coroutine, Sequence
from typing import Any

from worker.broker.interface import Broker
from worker.model.message import Message
from worker.model.settings import Settings
from worker.process.definition import Catalog, Process
from worker.process.host import Hooks, Lane, Observer
from worker.process.instance import Instance
from worker.process.stepping.throttling import Limits
from worker.runtime.execution.lanes import Lanes
from worker.runtime.execution.places import Bytes, Places, Suspects
from worker.runtime.flow.valves import Valves
from worker.store.addresses import Address, Partition
from worker.store.store import Store

_MOST_WARNED = 1000

log = logging.getLogger("worker")

# Quorum queues hand out no more than this to a consumer.
_MAX_PREFETCH = 2000
# Each may take a thread and a database connection, and instances often fail in bursts.
_HOOKS_AT_ONCE = 4


class Tasks:
    """Tasks that nobody awaits. An error in one is logged, never lost."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[None]] = set()

    def __len__(self) -> int:
        return len(self._tasks)

    def start(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._on_done)

    def keep(self, loop: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Run a loop that the worker cannot do without, and run it again if it fails."""

        async def again() -> None:
            while True:
                try:
                    return await loop()
                except Exception:
                    log.exception(
                        "a background loop failed, and starts again", extra={"event": "internal_error"}
                    )
                    await asyncio.sleep(1)

        self.start(again())

    async def drain(self) -> None:
        while self._tasks:
            await asyncio.wait(self._tasks)

    async def cancel(self) -> None:
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=3)

    def _on_done(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("a task failed", exc_info=error, extra={"event": "internal_error"})


class Owned:
    """The instances that this worker may own: from before their start or claim until their last
    transition."""

    def __init__(self) -> None:
        self._holds: dict[Address, int] = {}  # two resume messages can name one instance

    def add(self, address: Address) -> None:
        self._holds[address] = self._holds.get(address, 0) + 1

    def remove(self, address: Address) -> None:
        if holds := self._holds.pop(address) - 1:
            self._holds[address] = holds

    def in_partition(self, partition: Partition) -> list[str]:
        return [address.local for address in self._holds if address.partition == partition]


class Core:
    def __init__(
        self,
        settings: Settings,
        catalog: Catalog,
        store: Store,
        broker: Broker,
        observers: Sequence[Observer],
    ) -> None:
        self.id = store.sender.id
        self.pid = os.getpid()
        self.settings = settings
        self.catalog = catalog
        self.store = store
        self.cipher = store.cipher
        self.broker = broker
        self.observers = tuple(observers)
        self.hooks = Hooks()
        self.hook_turns = asyncio.Semaphore(_HOOKS_AT_ONCE)
        self.lanes = Lanes(settings.thread_limit)
        self.blocking_lane = self.lanes.thread_lane
        self.steps_that_use_keys: set[str] = set()
        self.places = Places(settings, catalog)
        # Apart, as a new message takes its bytes before its place, and a resumed instance after.
        self.new_bytes = Bytes(settings.max_running_bytes)
        self.resumed_bytes = Bytes(settings.max_running_bytes)
        self.suspects = Suspects(settings.max_recoveries)
        self.limits = Limits(store, settings, self.places.size)
        self.valves = Valves()
        self.running: set[Instance] = set()
        self.admitting: dict[object, str] = {}
        """The process of each delivery that waits for a place."""
        self.owned = Owned()
        self.peers: dict[str, list[str]] = {}
        """For each process, the other live workers that run it."""
        self.takes_shortcuts = True
        """Whether it takes instances from its own batches, and keeps short waits in memory."""
        self.ticks_by_itself = True
        self.stopping = False
        self.work = Tasks()
        """What a graceful stop waits for."""
        self.unrecorded = 0
        """How many runs have ended, and Redis has yet to say so. A graceful stop waits for them too."""
        self.sending = Tasks()
        """Publishing, which a graceful stop waits for only briefly, since RabbitMQ can block it."""
        self.loops = Tasks()
        self._warned: set[str] = set()

    @property
    def is_compact(self) -> bool:
        """Whether new instances may be stored as logs."""
        wanted = self.settings.compact
        return self.takes_shortcuts and (not self.store.is_shared if wanted is None else wanted)

    def prefetch(self, *processes: Process) -> int:
        """For a queue whose messages each wait for a place of one of these processes, or for none."""
        places = self.places.size_for(processes)
        return self.settings.prefetch or min(places, _MAX_PREFETCH)

    def unstored(self) -> Counter[str]:
        """Count the messages of each process that neither their queue nor Redis shows."""
        running = (each.process.name for each in self.running if each.checkpoints.token is None)
        return Counter((*running, *self.admitting.values()))

    def has_room(self, process: Process) -> bool:
        return self.places.has_room(process)

    def is_crowded(self) -> bool:
        return len(self.running) > self.places.size

    def step_aside(self, instance: Instance) -> bool:
        """On the loop of async processes."""
        if may := self.takes_shortcuts and self.places.has_room_aside:
            self.lanes.engine.post_from(self.lanes.processes.loop, self.places.step_aside, instance)
        return may

    async def come_back(self, instance: Instance) -> bool:
        return await instance.lane.on_engine(self.places.come_back(instance))

    def current_lane(self) -> Lane:
        return self.lanes.current()

    def count(self, process: str, event: str) -> None:
        for observer in self.observers:
            observer.counted(process, event)

    def warn_once(self, text: str, event: str) -> None:
        if text not in self._warned:
            if len(self._warned) >= _MOST_WARNED:  # a text can hold an id
                self._warned.clear()
            self._warned.add(text)
            log.warning("%s", text, extra={"event": event})

    def new_instance(self, process: Process, address: Address, message: Message) -> Instance:
        lane = self.lanes.loop_lane if process.is_async else self.lanes.thread_lane
        return Instance(self, lane, process, address, self.store.writer(address.partition), message)
