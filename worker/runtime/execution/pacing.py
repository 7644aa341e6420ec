"""Keeping steps that compute from crowding the engine out of Python's global lock.

A thread that wants the lock waits about one switch interval for each other that computes, and the engine
wants it many times for each write. A few hundred such threads would cost it its lease and its connections.
"""

import asyncio
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

FEW_THREADS = 16
"""So many do no harm, whatever they run."""
_TICK, _LATE, _STARVED = 0.05, 0.05, 0.5
_SHORT_SWITCH = 0.001


class Pacing:
    """While the engine's timer is late, no step begins beyond those few. Made on the engine's loop."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._running: list[None] = []
        self._turn = threading.Lock()
        self._timely_until = 0.0
        self._usual_switch: float | None = None
        self._tick(time.monotonic())

    def call(self, work: Callable[[], Any]) -> Any:
        """On a step's thread."""
        if len(self._running) >= FEW_THREADS and self._is_crowded():
            with self._turn:
                while self._is_crowded():
                    time.sleep(_TICK)
        self._running.append(None)
        try:
            return work()
        finally:
            self._running.pop()

    def close(self) -> None:
        self._timer.cancel()
        self._timely_until = float("inf")
        self._switch_as_usual()

    def _is_crowded(self) -> bool:
        return len(self._running) >= FEW_THREADS and time.monotonic() > self._timely_until

    def _tick(self, due: float) -> None:
        now = time.monotonic()
        if now - due < _LATE:
            self._timely_until = now + _TICK + _LATE
        if len(self._running) <= 2 * FEW_THREADS:
            self._switch_as_usual()
        elif now - due > _STARVED and self._usual_switch is None:
            # They began by waiting, and now all compute. This costs CPU time, but the engine waits less.
            self._usual_switch = sys.getswitchinterval()
            sys.setswitchinterval(min(self._usual_switch, _SHORT_SWITCH))
        self._timer = self._loop.call_later(_TICK, self._tick, now + _TICK)

    def _switch_as_usual(self) -> None:
        if self._usual_switch is not None:
            sys.setswitchinterval(self._usual_switch)
            self._usual_switch = None
