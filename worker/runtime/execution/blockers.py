"""How a thread waits for a result from another."""

import threading
from collections import deque
from collections.abc import Generator
from typing import Any


class TimedOutError(Exception):
    pass


class Relay:
    """Wakes threads in a chain, each by the one before it.

    A batch answers many at once. Woken together, all but one would only go back to sleep for Python's global
    lock, which doubles the switches between threads.
    """

    def __init__(self) -> None:
        self._line: deque[threading.Lock] = deque()
        self._changing = threading.Lock()

    def wake(self, sleeper: threading.Lock) -> None:
        with self._changing:
            self._line.append(sleeper)
            if len(self._line) == 1:
                sleeper.release()

    def pass_on(self) -> None:
        """The first thing that a woken thread does."""
        with self._changing:
            self._line.popleft()
            if self._line:
                self._line[0].release()


class Blocker:
    """A result that one thread waits for. Awaiting it blocks, and never yields."""

    __slots__ = ("_is_awaited", "_is_relayed", "_lock", "_relay", "_result")

    def __init__(self, relay: Relay | None = None) -> None:
        self._relay = relay
        self._is_awaited = self._is_relayed = False
        self._lock = threading.Lock()
        self._lock.acquire()

    def resolve(self, result: Any) -> None:
        self._result = result
        if self._relay and self._is_awaited:  # one that nobody waits for would break the chain
            self._is_relayed = True
            self._relay.wake(self._lock)
        else:
            self._lock.release()

    def wait(self, timeout: float | None = None) -> Any:
        if timeout is None:
            self._is_awaited = True
            self._lock.acquire()
            if self._relay and self._is_relayed:
                self._relay.pass_on()
        elif not self._lock.acquire(timeout=min(timeout, threading.TIMEOUT_MAX)):
            raise TimedOutError
        if isinstance(self._result, BaseException):
            raise self._result
        return self._result

    def __await__(self) -> Generator[Any, None, Any]:
        return self.wait()
        yield
