"""Group commit: the one path by which anything is written to Redis."""

import asyncio
import time
from bisect import bisect_left
from collections import defaultdict, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any, Protocol

from redis import exceptions as driver

from worker.codec import pack_together, unpack_raw
from worker.model.errors import StoreError, UnavailableError, WorkerError
from worker.store.link import Link, checked
from worker.store.script import batch_script
from worker.store.topology import Command

Receiver = Callable[[Any], None]
"""Takes a transition's result, or the `WorkerError` that stands for it."""
Waiter = Receiver | asyncio.Future[Any]
"""The future can be of any loop."""

MAX_BATCH = 512
_MAX_BYTES = 4 * 2**20
_RECEIPT_MS = 7 * 24 * 3600 * 1000
_CLIENT_RECEIPT_MS = 3600 * 1000


@dataclass(frozen=True, slots=True)
class Sender:
    """Who writes. `lease` is 0 for a client, which owns no instances."""

    id: str
    lease: float = 0
    wait_replicas: int = 0
    wait_fsync: bool = False


class Taker(Protocol):
    """Takes instances that a batch has made runnable."""

    def make(self) -> bytes:
        """Return the offer for the next batch, or nothing."""

    def take(self, claims: list[list[Any]], lapses: int) -> None: ...


class Courier(Protocol):
    """Sends the outboxes that a batch has begun, which spares them a sweep."""

    @property
    def room(self) -> int: ...

    def send_new(self, outbox: str, items: list[bytes], taken_at: int) -> None: ...


class Writer:
    """Sends one partition's transitions in batches, one batch at a time and in order.

    Whatever is submitted while a batch is in flight makes up the next one, so batches grow with the
    load and an idle writer sends at once. Every batch also renews the sender's lease.
    """

    def __init__(self, link: Link, tag: str, sender: Sender) -> None:
        self.tag = tag
        self.lease_until = 0.0
        """By this machine's monotonic clock, and never later than by Redis's."""
        self.lapses = 0
        """Rises whenever instances may have been taken from the sender."""
        self.noted: dict[str, int] = {}
        """The marks of the sender's code that Redis has, each with the count of lapses at that time."""
        self.usual: dict[tuple[str, int, int], str] = {}
        """Those of the usual step after each other one."""
        self.full = False
        self.batch_size = MAX_BATCH
        self.on_due: Callable[[float], None] | None = None
        """Told the seconds until something that a batch scheduled is due."""
        self.on_news: Callable[[list[bytes], bool], None] | None = None
        """Told the news of the sender's running instances, and whether a batch made some for others."""
        self.on_batch: Callable[[int, float], None] | None = None
        """Told each batch's size and duration."""
        self.on_stop: Callable[[bool], None] | None = None
        """Told when an operator has stopped the intake, or started it again."""
        self.taker: Taker | None = None
        self.courier: Courier | None = None
        self._link = link
        self._sender = sender
        self._queue: list[bytes] = []
        self._waiters: list[Waiter] = []
        self._unhurried: list[tuple[bytes, Waiter]] = []
        self._left: deque[tuple[bytes, Waiter]] = deque()
        self._will_collect = False
        self._pump: asyncio.Task[None] | None = None
        self._in_flight: list[Waiter] = []
        self._number = 0
        self._attempts = 0
        self._replicas = 0
        self._in_doubt = False
        self._closed = self._is_stopped = False

    def submit(self, transition: bytes, waiter: Waiter) -> None:
        """Queue a transition. Call it on the link's loop, where a receiver will be called too."""
        if self._closed:  # a step that outlived its worker would reconnect, and renew the lease
            return answer([waiter], [UnavailableError("the connection to Redis is closed")])
        self._queue.append(transition)
        self._waiters.append(waiter)
        if self._pump is None:
            self._pump = asyncio.create_task(self._send_all())

    def leave(self, transition: bytes, waiter: Waiter) -> bool:
        """From another thread, leave a transition to be queued. If this is true, have the loop `collect`.

        Mostly it is not, as the writer collects after each batch. To wake the loop costs more than a
        transition does.
        """
        self._left.append((transition, waiter))
        if self._will_collect:
            return False
        self._will_collect = True
        return True

    def collect(self) -> None:
        self._will_collect = bool(self._in_flight)
        left, submit = self._left, self.submit
        while left:
            transition, waiter = left.popleft()
            submit(transition, waiter)

    def write(self, transition: bytes) -> asyncio.Future[Any]:
        """Queue a transition now, and return its future result."""
        future = asyncio.get_running_loop().create_future()
        self.submit(transition, future)
        return future

    def submit_unhurried(self, transition: bytes, waiter: Waiter) -> None:
        """Like `submit`, for an ending that no work waits for. Under load, later transitions overtake it.

        Spread over the next few batches, such endings cost Redis time while the worker is busy anyway.
        """
        if self._pump is None or self._closed:
            return self.submit(transition, waiter)
        self._unhurried.append((transition, waiter))

    def hurry(self) -> None:
        """Let nothing overtake what has been written so far."""
        for transition, waiter in self._unhurried:
            self._queue.append(transition)
            self._waiters.append(waiter)
        self._unhurried.clear()

    def covers(self, lapses: int) -> bool:
        """Whether an instance that was owned at that count of lapses is surely still owned."""
        return lapses == self.lapses and time.monotonic() < self.lease_until

    async def close(self) -> None:
        self._closed = True
        if self._pump is not None:
            self._in_doubt = True
            self._pump.cancel()
            await asyncio.wait([self._pump])
        self.hurry()
        unanswered = [*self._in_flight, *self._waiters]
        self._in_flight, self._queue, self._waiters = [], [], []
        closed = "the connection to Redis was closed before it answered"
        answer(unanswered, [UnavailableError(closed) for _ in unanswered])
        self.collect()

    async def remove_receipt(self) -> None:
        # The receipt stays while an abandoned copy of some batch could still reach Redis.
        if self._number and not self._in_doubt:
            await self._link.send(self.tag, [("DEL", f"{self.tag}:receipt:{self._sender.id}")])

    async def _send_all(self) -> None:
        try:
            while self._queue or self._unhurried:
                batch, waiters = self._take_batch()
                offers = self.taker.make() if self.taker else b"", self.courier.room if self.courier else 0
                self._in_flight, self._will_collect = waiters, True
                self._number += 1
                self._attempts = 0
                began = time.monotonic()
                try:
                    results = await self._link.persist(partial(self._send, (batch, *offers)))
                except WorkerError as error:
                    self._in_doubt = True
                    results = [error] * len(waiters)
                self._in_flight = []
                self.collect()
                if self.on_batch:
                    self.on_batch(len(waiters), time.monotonic() - began)
                if len(self._queue) * 2 >= self.batch_size:
                    # The next batch leaves first, so that Redis works on it while the worker works on these.
                    asyncio.get_running_loop().call_soon(answer, waiters, results)
                else:
                    answer(waiters, results)
                    await asyncio.sleep(0)  # lets those just answered add to the next batch
        finally:
            self._pump = None

    def _take_batch(self) -> tuple[bytes, list[Waiter]]:
        size, queue, waiters = self.batch_size, self._queue, self._waiters
        count = min(len(queue), size)
        if waiting := self._unhurried:
            # A quarter of a batch keeps up with instances of three steps. More go with room, or a backlog.
            extra = waiting[: max(size - count, size // 4, len(waiting) - 2 * size)]
            queue[count:count], waiters[count:count] = zip(*extra, strict=True)
            del waiting[: len(extra)]
            count += len(extra)
        sizes = list(accumulate(map(len, queue[:count])))
        count = min(bisect_left(sizes, _MAX_BYTES) + 1, count)
        batch = pack_together(queue[:count]), waiters[:count]
        del queue[:count], waiters[:count]
        return batch

    async def _send(self, batch: Command) -> list[Any]:
        self._attempts += 1
        self._in_doubt |= self._attempts > 1
        sent, lapses = time.monotonic(), self.lapses
        replies = await self._evaluate(batch, full=False)
        self.full = isinstance(replies[0], driver.OutOfMemoryError)
        if self.full:
            replies = await self._evaluate(batch, full=True)
        reply, *durability = checked(replies)
        if durability:
            self._check_durability(durability[0])
        lapsed, due_in, results, news, news_for_others, taken, is_stopped, posted = unpack_raw(reply)
        # The answers to a repeated batch may be old, so they prove nothing about ownership now.
        if lapsed or self._attempts > 1 or time.monotonic() >= self.lease_until:
            self.lapses += 1
        self.lease_until = sent + self._sender.lease
        if is_stopped != self._is_stopped and self.on_stop:
            self._is_stopped = is_stopped
            self.on_stop(is_stopped)
        if taken and self.taker:
            self.taker.take(taken, lapses)
        if self.courier:
            for outbox, items, taken_at in posted:
                self.courier.send_new(outbox.decode(), items, taken_at)
        if due_in >= 0 and self.on_due:
            self.on_due(due_in / 1000)
        if (news or news_for_others) and self.on_news:
            self.on_news(news, news_for_others)
        return list(results)

    async def _evaluate(self, batch: Command, *, full: bool) -> list[Any]:
        script, sender = batch_script(full=full), self._sender
        receipt_ms = _RECEIPT_MS if sender.lease else _CLIENT_RECEIPT_MS
        arguments = 1, self.tag, sender.id, self._number, round(sender.lease * 1000), receipt_ms, *batch
        if sender.wait_replicas:
            # Sentinel may promote any replica, even while the others go on following the old primary.
            await self._link.topology.locate(self.tag)
            self._replicas = max(sender.wait_replicas, self._link.topology.replicas)
        replies = await self._link.send(self.tag, [("EVALSHA", script.sha, *arguments), *self._wait()])
        if isinstance(replies[0], driver.NoScriptError):
            replies = await self._link.send(self.tag, [("EVAL", script.source, *arguments), *self._wait()])
        return replies

    def _wait(self) -> list[Command]:
        timeout_ms = round(self._link.topology.socket_timeout * 400)
        if self._sender.wait_fsync:
            return [("WAITAOF", 1, self._replicas, timeout_ms)]
        return [("WAIT", self._replicas, timeout_ms)] if self._replicas else []

    def _check_durability(self, reply: Any) -> None:
        synced, replicas = reply if self._sender.wait_fsync else (1, reply)
        if not synced:
            raise driver.TimeoutError("wait_fsync is on, and Redis has not synced the write")
        if replicas < self._replicas:
            raise driver.TimeoutError(
                f"wait_replicas is on, and {replicas} of {self._replicas} replicas have the write"
            )


def answer(waiters: list[Waiter], results: list[Any]) -> None:
    """Another loop gets all its results in one call."""
    by_loop: defaultdict[asyncio.AbstractEventLoop, list[tuple[asyncio.Future[Any], Any]]] = defaultdict(list)
    for waiter, result in zip(waiters, results, strict=True):
        if type(result) is list and result[0] == b"error":
            result = StoreError(f"Redis could not run a transition: {result[1].decode()}")
        if isinstance(waiter, asyncio.Future):
            by_loop[waiter.get_loop()].append((waiter, result))
        else:
            waiter(result)
    _settle_all(by_loop.pop(asyncio.get_running_loop(), []))
    for loop, answers in by_loop.items():
        with suppress(RuntimeError):  # it has closed
            loop.call_soon_threadsafe(_settle_all, answers)


def _settle_all(answers: list[tuple[asyncio.Future[Any], Any]]) -> None:
    for future, result in answers:
        if type(result) is bytes and not future.done():
            future.set_result(result)
        else:
            settle(future, result)


def settle(future: asyncio.Future[Any], result: Any) -> None:
    if future.done():
        return
    if isinstance(result, BaseException):
        future.set_exception(result)
    else:
        future.set_result(result)
