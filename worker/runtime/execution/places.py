"""How many instances a worker runs at once, and how many bytes of bodies they may hold."""

import asyncio
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable
from functools import partial

from worker.model.settings import Settings
from worker.process.definition import Catalog, Process

_RESUMED_IN_A_ROW = 7
SMALL_BODY = 64 * 1024
"""Bodies up to this size are bounded only by their count."""


class Limit:
    """A semaphore that favours resumed instances, so that begun work ends first.

    Every eighth place goes to a new one all the same, or endless loops would keep new messages out.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.taken = 0
        self._resumed: deque[asyncio.Future[bool]] = deque()
        self._new: deque[asyncio.Future[bool]] = deque()
        self._new_passed_over = 0
        self.is_closed = False

    async def enter(self, *, resumed: bool) -> bool:
        """Wait for a place. Returns False, with none, if the worker is stopping."""
        if self.is_closed:
            return False
        if self.taken < self.size:
            self.taken += 1
            return True
        turn = asyncio.get_running_loop().create_future()
        (self._resumed if resumed else self._new).append(turn)
        return bool(await turn)

    def leave(self) -> None:
        while self._resumed or self._new:
            is_for_new = self._new and (not self._resumed or self._new_passed_over >= _RESUMED_IN_A_ROW)
            self._new_passed_over = 0 if is_for_new or not self._new else self._new_passed_over + 1
            turn = (self._new if is_for_new else self._resumed).popleft()
            if not turn.done():
                return turn.set_result(True)
        self.taken -= 1

    def close(self) -> None:
        self.is_closed = True
        for turn in (*self._resumed, *self._new):
            if not turn.done():
                turn.set_result(False)


class Places:
    """An instance needs a place in the worker, and first one among those of its process or of the threads."""

    def __init__(self, settings: Settings, catalog: Catalog) -> None:
        self._all = Limit(settings.concurrency)
        threads = settings.thread_limit and Limit(settings.thread_limit)
        own = {
            name: Limit(size) for name, each in catalog.latest.items() if (size := each.policy.concurrency)
        }
        self._limits: dict[Process, list[Limit]] = {}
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

    def enter_now(self, process: Process) -> bool:
        """Take a place, if one is free."""
        limits = self._limits[process]
        for limit in limits:
            if limit.taken >= limit.size or limit.is_closed:
                return False
        for limit in limits:
            limit.taken += 1
        return True

    async def enter(self, process: Process, *, resumed: bool) -> bool:
        """Wait for a place. Returns False if the worker is stopping, when places no longer count."""
        for limit in self._limits[process]:
            if not await limit.enter(resumed=resumed):
                return False
        return True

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
