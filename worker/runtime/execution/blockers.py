"""How a thread waits for a result from another."""

import threading
from collections.abc import Generator
from typing import Any


class TimedOutError(Exception):
    pass


class Blocker:
    """A result that one thread waits for. Awaiting it blocks, and never yields."""

    __slots__ = ("_lock", "_result")

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._lock.acquire()

    def resolve(self, result: Any) -> None:
        self._result = result
        self._lock.release()

    def wait(self, timeout: float | None = None) -> Any:
        if not self._lock.acquire(True, -1 if timeout is None else min(timeout, threading.TIMEOUT_MAX)):
            raise TimedOutError
        if isinstance(self._result, BaseException):
            raise self._result
        return self._result

    def __await__(self) -> Generator[Any, None, Any]:
        return self.wait()
        yield
