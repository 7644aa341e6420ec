"""How many instances a worker runs at once, and how many bytes of bodies they may hold."""

import asyncio
import logging
from collections import Counter, defaultdict, deque
from collections.abc import Awaitable, Callable, Iterable
from functools import partial

from worker.model.settings import Settings
from worker.process.definition import Catalog, Process
from worker.process.instance import Instance
from worker.store.writer import settle

log = logging.getLogger("worker")

_RESUMED_IN_A_ROW = 7
_ASIDE_FOR_EACH_PLACE = 8
PATIENCE = 0.2
"""After so long without a place, an instance that this worker owns is left to any worker, unless the line
moves fast enough to bring it one within `_LONGEST_LINE`."""
_LONGEST_LINE = 1.0
SMALL_BODY = 64 * 1024
"""Bodies up to this size are bounded only by their count."""


class Room:
    """A semaphore that favours resumed instances, so that begun work ends first.

    Every eighth place goes to a new one all the same, or endless loops would keep new messages out.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.taken = self.freed = 0
        self._loop = asyncio.get_running_loop()
        self._resumed: deque[asyncio.Future[bool]] = deque()
        self._new: deque[asyncio.Future[bool]] = deque()
        self._impatient: list[asyncio.Future[bool]] = []
        self._is_watching = False
        self._new_passed_over = 0
        self._closed = False

    def enter(self, *, resumed: bool, is_impatient: bool = False) -> asyncio.Future[bool]:
        """Wait for a place. Gives False, with none, if the worker is stopping or patience runs out."""
        turn: asyncio.Future[bool] = self._loop.create_future()
        if self._closed or self.taken < self.size:
            self.taken += not self._closed
            turn.set_result(not self._closed)
            return turn
        (self._resumed if resumed else self._new).append(turn)
        if is_impatient:
            self._impatient.append(turn)
            if not self._is_watching:
                self._watch(self.freed, 0)
        return turn

    def room_for_resumed(self, soon_free: int) -> int:
        return min(self.size - self.taken + soon_free, self.size) - len(self._resumed)

    def _watch(self, freed_before: int, waited: int) -> None:
        """`waited` is how many of the impatient were in line at the last look."""
        if (self.freed - freed_before) * _LONGEST_LINE / PATIENCE < len(self._resumed) and waited:
            for turn in self._impatient[:waited]:
                settle(turn, False)
            self._resumed = deque(turn for turn in self._resumed if not turn.done())
        self._impatient = [turn for turn in self._impatient if not turn.done()]
        self._is_watching = bool(self._impatient)
        if self._is_watching:
            self._loop.call_later(PATIENCE, self._watch, self.freed, len(self._impatient))

    def leave(self) -> None:
        self.freed += 1
        while self._resumed or self._new:
            is_for_new = self._new and (not self._resumed or self._new_passed_over >= _RESUMED_IN_A_ROW)
            self._new_passed_over = 0 if is_for_new or not self._new else self._new_passed_over + 1
            turn = (self._new if is_for_new else self._resumed).popleft()
            if not turn.done():
                return turn.set_result(True)
        self.taken -= 1

    def close(self) -> None:
        self._closed = True
        for turn in (*self._resumed, *self._new):
            if not turn.done():
                turn.set_result(False)


class Places:
    """An instance needs a place in the worker, and first one among those of its process or of the threads."""

    def __init__(self, settings: Settings, catalog: Catalog) -> None:
        self._all = Room(settings.concurrency)
        threads = settings.thread_limit and Room(settings.thread_limit)
        own = {name: Room(size) for name, each in catalog.latest.items() if (size := each.policy.concurrency)}
        self._aside: set[Instance] = set()
        self._limits: dict[Process, list[Room]] = {}
        for process in catalog.versions:
            first = own.get(process.name) or (not process.is_async and threads)
            self._limits[process] = [first, self._all] if first else [self._all]
        self.size = self.size_for(catalog.versions)
        """How many instances can run at once."""

    def size_for(self, processes: Iterable[Process]) -> int:
        firsts = {self._limits[process][0] for process in processes}
        return min(sum(limit.size for limit in firsts) or self._all.size, self._all.size)

    def has_room(self, process: Process) -> bool:
        return all(limit.taken < limit.size for limit in self._limits[process])

    def enter(self, process: Process, *, resumed: bool) -> Awaitable[bool]:
        """Wait for a place. Gives False if the worker is stopping, when places no longer count."""
        limits = self._limits[process]
        return limits[0].enter(resumed=resumed) if len(limits) == 1 else self._enter_both(limits, resumed)

    async def _enter_both(self, limits: list[Room], resumed: bool) -> bool:
        return await limits[0].enter(resumed=resumed) and await limits[1].enter(resumed=resumed)

    async def enter_soon(self, process: Process) -> bool:
        """For an instance that this worker owns. Returns False, with no place, after `PATIENCE`."""
        limits = self._limits[process]
        for count, limit in enumerate(limits):
            if not await limit.enter(resumed=True, is_impatient=True):
                for entered in limits[:count]:
                    entered.leave()
                return False
        return True

    def freed(self, process: Process) -> int:
        """Return how often one of the process's places has been left."""
        return self._limits[process][0].freed

    def turnover(self, process: Process) -> int:
        """Return a count that rises when a place is left in the room that holds the process up."""
        limits = self._limits[process]
        return next((limit for limit in reversed(limits) if limit.taken >= limit.size), limits[0]).freed

    def room_for_resumed(self, process: Process, soon_free: int) -> int:
        return min(limit.room_for_resumed(soon_free) for limit in self._limits[process])

    @property
    def has_room_aside(self) -> bool:
        return len(self._aside) < self._all.size * _ASIDE_FOR_EACH_PLACE

    def step_aside(self, instance: Instance) -> None:
        """Give up an instance's place, while it stays in memory."""
        self._aside.add(instance)
        self.leave(instance.process)

    async def come_back(self, instance: Instance) -> bool:
        if not await self.enter_soon(instance.process):
            return False
        if instance in self._aside:
            self._aside.remove(instance)
        else:  # its run has been ended meanwhile
            self.leave(instance.process)
        return True

    def leave_for(self, instance: Instance) -> None:
        """At the end of its run, which may have come while it stood aside."""
        if instance in self._aside:
            self._aside.remove(instance)
        else:
            self.leave(instance.process)

    def leave(self, process: Process) -> None:
        for limit in self._limits[process]:
            limit.leave()

    def close(self) -> None:
        for limits in self._limits.values():
            for limit in limits:
                limit.close()


class Share:
    """The bytes that one body has taken. Giving them back again does nothing."""

    def __init__(self, free: Callable[[], None] | None) -> None:
        self._free = free

    def give_back(self) -> None:
        if free := self._free:
            self._free = None
            free()


NO_SHARE = Share(None)


class Bytes:
    """Lets large bodies be decoded, in turn, while they fit together.

    Each process may always have one, so that neither its size nor a slow process can keep it out.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._taken: Counter[str] = Counter()
        self._first_in_line: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._freed = asyncio.Event()

    async def take(self, process: str, size: int) -> Share:
        """Wait for room."""
        if size <= SMALL_BODY:
            return NO_SHARE
        async with self._first_in_line[process]:
            while self._taken[process] and self._taken.total() + size > self._size:
                self._freed.clear()
                await self._freed.wait()
            self._taken[process] += size
        return Share(partial(self._free, process, size))

    def _free(self, process: str, size: int) -> None:
        self._taken[process] -= size
        self._freed.set()


class Suspects:
    """Keeps apart the instances that were running at several crashes in a row.

    One of them may be what kills the worker. Each runs as the only suspect until it checkpoints a
    step, so the innocent ones finish and only the guilty one uses up `max_recoveries`.
    """

    def __init__(self, max_recoveries: int) -> None:
        self.threshold = max(max_recoveries - 1, 1)
        self._lock = asyncio.Lock()
        self._holder: object = None

    async def enter(self, holder: object) -> None:
        await self._lock.acquire()
        self._holder = holder

    def leave(self, holder: object) -> None:
        if self._holder is holder:
            self._holder = None
            self._lock.release()


async def outwait_shortage() -> None:
    """A lack of memory says nothing about the message that met it."""
    log.error("the worker is short of memory, and will try again", extra={"event": "no_memory"})
    await asyncio.sleep(1)
