"""The threads of an instance's steps. None can be stopped, so a turn or an undo waits until they end."""

import threading
from collections.abc import Callable
from typing import Any

from worker.process.host import Lane


class Job:
    """Work for another thread, whose caller may give up on it."""

    def __init__(self, work: Callable[[], Any], lane: Lane, jobs: set["Job"], patience: float | None) -> None:
        self._patience = patience
        self._work = work
        self._lane = lane
        self._jobs = jobs
        self._claim = threading.Lock()
        self._over = lane.bell()

    def __call__(self) -> Any:
        if not self._claim.acquire(blocking=False):
            return None  # it was given up before its thread had begun
        try:
            return self._work()
        finally:
            self._jobs.discard(self)
            self._lane.post(self._over.ring)

    async def ended(self) -> None:
        if self._claim.acquire(blocking=False):
            self._jobs.discard(self)
        elif self in self._jobs:
            await self._over.wait(self._patience)


class StepThreads:
    def __init__(self, lane: Lane) -> None:
        self._lane = lane
        self._jobs: set[Job] = set()

    def watch(self, work: Callable[[], Any], patience: float | None = None) -> Job:
        job = Job(work, self._lane, self._jobs, patience)
        self._jobs.add(job)
        return job

    async def ended(self) -> None:
        for job in self._jobs.copy():
            await job.ended()
