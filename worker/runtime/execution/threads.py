"""Threads for `def` processes and steps, and calls from one thread's loop to another's."""

import asyncio
import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

_IDLE_SECONDS = 60

log = logging.getLogger("worker")


class Threads:
    """A pool that always has a thread to spare, so one that hangs takes nothing from the rest.

    Its threads are daemons. Those of `concurrent.futures` are joined at exit, which a hung step would block.
    """

    def __init__(self) -> None:
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._wanted: SimpleQueue[bool] = SimpleQueue()
        self._lock = threading.Lock()
        self._idle = 0
        self._closed = False
        # Starting a thread waits until that has run, which takes long while others compute.
        threading.Thread(target=self._start_threads, name="worker-starter", daemon=True).start()

    def run(self, job: Callable[[], None]) -> None:
        """Never blocks."""
        with self._lock:
            if self._idle:
                self._idle -= 1
            else:
                self._wanted.put(True)
            self._jobs.put(job)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._wanted.put(False)
            for _ in range(self._idle):
                self._jobs.put(None)
            self._idle = 0

    def _start_threads(self) -> None:
        while self._wanted.get():
            while not (self._start_thread() or self._closed):
                time.sleep(1)  # meanwhile, the threads that there are take the jobs in turn

    def _start_thread(self) -> bool:
        try:
            threading.Thread(target=self._work, name="worker-step", daemon=True).start()
        except (RuntimeError, MemoryError) as error:
            log.error("cannot start a thread, and will try again: %s", error, extra={"event": "no_thread"})
            return False
        return True

    def _work(self) -> None:
        job = self._jobs.get()
        while job is not None:
            job()
            del job  # it holds a whole instance
            job = self._next()

    def _next(self) -> Callable[[], None] | None:
        with self._lock:
            if self._closed:
                return None
            self._idle += 1
        while True:
            try:
                return self._jobs.get(timeout=_IDLE_SECONDS)
            except Empty:
                with self._lock:
                    if self._idle:  # otherwise a job is on its way to this thread
                        self._idle -= 1
                        return None


class Inbox:
    """Calls for one loop from other threads. However many are waiting, the loop is woken once."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop = loop
        self._calls: deque[tuple[Callable[..., object], tuple[Any, ...]]] = deque()
        self._woken = False
        self._waking_soon = False

    def post(self, function: Callable[..., object], *args: Any) -> None:
        self._calls.append((function, args))
        self._wake()

    def post_from(
        self, sender: asyncio.AbstractEventLoop, function: Callable[..., object], *args: Any
    ) -> None:
        """Like `post`, but wakes the loop only after the sender's turn, so the calls arrive together."""
        self._calls.append((function, args))
        if not self._waking_soon:
            self._waking_soon = True
            sender.call_soon(self._wake_for_sender)

    def _wake(self) -> None:
        if not self._woken:
            self._woken = True
            with suppress(RuntimeError):  # the loop has closed, and an abandoned step has ended after all
                self.loop.call_soon_threadsafe(self._on_wake)

    def _wake_for_sender(self) -> None:
        self._waking_soon = False
        self._wake()

    def _on_wake(self) -> None:
        self._woken, calls = False, self._calls
        for _ in range(len(calls)):
            function, args = calls.popleft()
            function(*args)
