"""Boundaries, and the crash at one of them."""

import threading
from collections import Counter
from typing import NamedTuple


class Boundary(NamedTuple):
    """A point just before or after something that a worker does."""

    words: str
    time: int
    """From 1: how often a run has come to these words."""
    at_step: bool
    """Every run of a scenario comes to those of its steps. The others can depend on timing."""

    def __str__(self) -> str:
        return self.words if self.time == 1 else f"{self.words} (occurrence {self.time})"


class Route:
    """The boundaries that one run of a scenario passes, over all its workers."""

    def __init__(self, crash_at: Boundary | None = None) -> None:
        self.crash_at = crash_at
        self.crashed = False
        self.passed: list[Boundary] = []
        self._times: Counter[str] = Counter()

    def is_fatal(self, words: str, at_step: bool) -> bool:
        self._times[words] += 1
        self.passed.append(Boundary(words, self._times[words], at_step))
        fatal = self.passed[-1] == self.crash_at
        self.crashed |= fatal
        return fatal


class Gate:
    """All that one worker does to the world goes through here. Once shut, the worker has crashed."""

    def __init__(self, route: Route) -> None:
        self.open = True
        self._route = route
        self._lock = threading.Lock()

    def passes(self, words: str, *, at_step: bool = False) -> bool:
        """Note a boundary, on any thread. Returns whether the worker lives beyond it."""
        with self._lock:
            if self.open and self._route.is_fatal(words, at_step):
                self.open = False
            return self.open
