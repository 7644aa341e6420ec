"""What a step sees of itself: `current_step()`."""

import asyncio
import os
import time
from collections.abc import Awaitable, Callable, Coroutine, Generator
from typing import TYPE_CHECKING, Any, TypeVar

from worker.codec import decode, round_trip
from worker.model.errors import UsageError
from worker.process.errors import timed_out
from worker.process.instance import running_step
from worker.store.records import PROGRESS, Record

if TYPE_CHECKING:
    from worker.process.stepping.steps import StepCall

T = TypeVar("T")


class Saved:
    """The outcome of `save_progress`. The write is under way whether or not this is awaited."""

    def __init__(self, finish: Callable[[], Awaitable[None]] | None = None) -> None:
        self._finish = finish

    def __await__(self) -> Generator[Any, None, None]:
        if self._finish is not None:
            yield from self._finish().__await__()


class RunningStep:
    """One attempt of a step, as the step sees it."""

    __slots__ = ("_began", "_over", "_run", "attempt")

    def __init__(self, run: "StepCall", attempt: int) -> None:
        self.attempt = attempt
        """From 1. An attempt that a crash cut short is made again under the same number."""
        self._run = run
        self._over = False
        self._began = time.perf_counter()

    @property
    def name(self) -> str:
        return self._run.name

    @property
    def instance_id(self) -> str:
        return self._run.instance.id

    @property
    def idempotency_key(self) -> str:
        """A UUID that is the same in every attempt of this step, on any worker, and in no other step."""
        if not self._run.is_on_record:
            self._reserve_key()
        return self._run.idempotency_key

    @property
    def fencing_token(self) -> int:
        """Higher for each later owner, also across the instances of a serial key. 0 before the first
        checkpoint."""
        return int(self._run.instance.checkpoints.token or 0)

    @property
    def progress(self) -> Any:
        """What `save_progress` was last given in any attempt, or None."""
        return None if self._run.progress is None else decode(self._run.progress)

    def save_progress(self, value: object) -> Awaitable[None]:
        """Store plain data for the next attempt to go on from. In an async step, await it."""
        run, checkpoints = self._run, self._run.instance.checkpoints
        if self._over:
            raise timed_out(f"this attempt of step {run.key} has ended or timed out")
        if os.getpid() != run.instance.host.pid:
            raise UsageError("save_progress does not work in a forked OS process: call it in the step itself")
        run.progress, _ = round_trip(value, Any)
        checkpoints.record(PROGRESS + run.key, Record.instant("progress", run.progress))
        if checkpoints.token is None:
            return Saved()
        lapses = checkpoints.writer.lapses
        reply = checkpoints.write(False, run.instance.host.current_lane())

        async def finish() -> None:
            checkpoints.hear(await reply, lapses)

        if isinstance(reply, asyncio.Future):
            return Saved(finish)
        run_through(finish())
        return Saved()

    def _reserve_key(self) -> None:
        """Store which call has the key, or a deploy after a crash could give it to another.

        This blocks, even in an async step. So from now on the worker does it before such a step begins.
        """
        run, checkpoints, host = self._run, self._run.instance.checkpoints, self._run.instance.host
        host.steps_that_use_keys.add(run.name)
        if checkpoints.token is not None and os.getpid() == host.pid:
            checkpoints.record_unless(lambda: self._over, run.field, run.new_entry("running"))
            run.held_up = self
            run_through(checkpoints.commit_from(host.blocking_lane))
            timeout = run.definition.options.timeout
            if self._over or (timeout and time.perf_counter() - self._began >= timeout):
                raise timed_out(f"this attempt of step {run.key} has ended or timed out")
            run.held_up = None
        run.is_on_record = True


def current_step() -> RunningStep:
    """Return the step that is running here: its idempotency key, attempt, fencing token and progress."""
    running = running_step.get()
    if running is None:
        raise UsageError("current_step() works only inside a function that ctx.step is running")
    return running


def run_through(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine whose awaits all block, as they do on a thread's lane."""
    try:
        coroutine.send(None)
    except StopIteration as finished:
        value: T = finished.value
        return value
    coroutine.close()
    raise UsageError("this process is a plain def, so it cannot await")
