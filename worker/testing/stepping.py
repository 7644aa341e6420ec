"""Testing a step's function by itself."""

import uuid
from collections.abc import Awaitable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, cast

from worker.codec import round_trip
from worker.process import instance
from worker.process.stepping.running import RunningStep, Saved


@dataclass
class LoneStep:
    """What `current_step()` returns inside `running_step`."""

    name: str
    attempt: int
    idempotency_key: str
    fencing_token: int
    instance_id: str
    progress: Any
    saved: list[Any] = field(default_factory=list)
    """All that `save_progress` has been given."""

    def save_progress(self, value: object) -> Awaitable[None]:
        self.progress = round_trip(value, Any)[1]
        self.saved.append(self.progress)
        return Saved()


@contextmanager
def running_step(
    *,
    name: str = "step",
    attempt: int = 1,
    idempotency_key: str | None = None,
    fencing_token: int = 1,
    instance_id: str = f"test-0-{'0' * 28}",
    progress: Any = None,
) -> Iterator[LoneStep]:
    """Make `current_step()` work, with no worker. The idempotency key is a new one unless it is given."""
    step = LoneStep(name, attempt, idempotency_key or str(uuid.uuid4()), fencing_token, instance_id, progress)
    outer = instance.running_step.set(cast(RunningStep, step))
    try:
        yield step
    finally:
        instance.running_step.reset(outer)
