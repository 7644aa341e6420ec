"""A run's writes: what is not yet stored, and whether this worker still owns the instance."""

import asyncio
import threading
from collections.abc import Awaitable, Callable
from typing import Any

from worker.codec import Cipher
from worker.process.host import Lane
from worker.process.standing import Standing
from worker.store import transitions
from worker.store.records import Changes, Outgoing, Record
from worker.store.writer import Writer

_new = tuple.__new__  # a named tuple's own constructor is a slow Python function


class Checkpoints:
    __slots__ = (
        "_changes",
        "_cipher",
        "_lane",
        "_local",
        "_lock",
        "_standing",
        "lapses",
        "on_advance",
        "storing",
        "token",
        "writer",
    )

    def __init__(self, lane: Lane, writer: Writer, local: str, standing: Standing, cipher: Cipher) -> None:
        self.writer = writer
        self.token: bytes | None = None
        """None until the first checkpoint."""
        self.lapses = 0
        """The writer's count of lapses when Redis last said that this worker owns the instance."""
        self.storing: asyncio.Event | None = None
        """Set when a first checkpoint that is under way has ended."""
        self.on_advance: Callable[[], None] | None = None
        self._cipher = cipher
        self._lane = lane
        self._local = local
        self._standing = standing
        self._changes = _new(Changes, ([], []))
        # A step on a thread can save progress while the rest of an async process checkpoints.
        self._lock = threading.Lock()

    @property
    def is_covered(self) -> bool:
        """Whether the lease surely still holds. An instance that is not stored needs none."""
        return self.token is None or self.writer.covers(self.lapses)

    def record(self, field: str, record: Record | None, outgoing: Outgoing | None = None) -> None:
        """Add to the next checkpoint. No record erases the field."""
        if self._cipher.encrypts and record is not None:
            record = record.sealed(field, self._cipher)
        packed = b"" if record is None else record.packed()
        with self._lock:
            self._changes.steps.extend((field, packed))
            if outgoing:
                self._changes.outbox.append(outgoing)

    def add_packed(self, field: str, record: bytes) -> None:
        with self._lock:
            self._changes.steps.extend((field, record))

    def record_unless(self, is_too_late: Callable[[], bool], field: str, record: Record) -> None:
        """For a step's thread, whose record must not come after the outcome that its timeout gave it."""
        with self._lock:
            if not is_too_late():
                self._changes.steps.extend((field, record.sealed(field, self._cipher).packed()))

    def take_changes(self) -> Changes:
        changes, self._changes = self._changes, _new(Changes, ([], []))
        return changes

    def put_back(self, steps: list[str | bytes]) -> None:
        with self._lock:
            self._changes.steps[:0] = steps

    def submit(
        self, transition: Callable[..., bytes], *arguments: object, lane: Lane | None = None
    ) -> Awaitable[Any]:
        """Submit one of the owner's transitions, with what is new."""
        with self._lock:
            packed = transition(self._local, self.token, self.take_changes(), *arguments)
            return (lane or self._lane).write(self.writer, packed)

    async def commit(self, *, advanced: bool = True) -> None:
        """Checkpoint what is new. Before the first checkpoint, it stays in memory."""
        while self.storing:
            await self.storing.wait()
        if self.token is not None:
            lapses = self.writer.lapses
            self.hear(await self.submit(transitions.checkpoint, advanced), lapses)
            if advanced and self.on_advance:
                self.on_advance()

    async def commit_from(self, lane: Lane) -> None:
        """From inside a step, checkpoint what is new, and return once the lease surely holds."""
        while True:
            lapses = self.writer.lapses
            self.hear(await self.submit(transitions.checkpoint, False, lane=lane), lapses)
            if self.is_covered:
                return

    async def check_lease(self) -> None:
        while not self.is_covered:
            await self.commit(advanced=False)

    def hear(self, answer: bytes, lapses: int) -> None:
        """Take in the answer to a write that was submitted at that count of lapses."""
        self.lapses = lapses
        if answer != b"ok":
            if answer == b"lost":
                self._standing.unwind("lost")
            self._standing.cancel_requested |= answer in (b"cancel", b"deadline")
            self._standing.is_overdue |= answer == b"deadline"
        self._standing.pause_requested = answer == b"pause"
