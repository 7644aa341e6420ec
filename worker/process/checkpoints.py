"""A run's writes: what is not yet stored, and whether this worker still owns the instance."""

import asyncio
import threading
from collections.abc import Awaitable, Callable
from typing import Any

from worker.codec import Cipher
from worker.process.host import Lane
from worker.process.standing import Standing
from worker.store import transitions
from worker.store.logs import Log
from worker.store.records import Changed, Changes, Outgoing, Record
from worker.store.steps import packed_changes
from worker.store.writer import Writer


class Checkpoints:
    __slots__ = (
        "_changed",
        "_cipher",
        "_lane",
        "_local",
        "_lock",
        "_standing",
        "has_only_steps",
        "lapses",
        "log",
        "log_room",
        "marks",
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
        self.log: Log | None = None
        """While the instance is compact. That ends for good with the first write that a log cannot take."""
        self.log_room = 0
        self.marks: tuple[str, ...] = ()
        """Those of the patches that the run has met, to be noted with its next call."""
        self.has_only_steps = True
        """Whether the run has neither sent nor waited, so that its like are best started compact."""
        self._cipher = cipher
        self._lane = lane
        self._local = local
        self._standing = standing
        self._changed: list[Changed] = []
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
        with self._lock:
            self._changed.append((field, record, outgoing))

    def record_unless(self, is_too_late: Callable[[], bool], field: str, record: Record) -> None:
        """For a step's thread, whose record must not come after the outcome that its timeout gave it."""
        with self._lock:
            if not is_too_late():
                self._changed.append((field, record.sealed(field, self._cipher), None))

    def take_changed(self) -> list[Changed]:
        with self._lock:
            changed, self._changed = self._changed, []
        return changed

    def put_back(self, changed: list[Changed]) -> None:
        with self._lock:
            self._changed[:0] = changed

    def take_last(self, *, completes: bool) -> Changes:
        """Return the changes for the run's last transition."""
        with self._lock:
            if not completes:
                self.log, self.has_only_steps = None, False
            changes = self._take_changes()
            self.log = None  # or a step that has timed out could append to a log that has ended
        return changes

    def write(self, advanced: bool, lane: Lane | None = None) -> Awaitable[bytes]:
        """Submit a checkpoint of what is new."""
        with self._lock:
            packed = transitions.checkpoint(self._local, self.token, self._take_changes(), advanced)
            return (lane or self._lane).write(self.writer, packed)

    def submit(self, transition: Callable[..., bytes], *arguments: object) -> Awaitable[Any]:
        """Submit one of the owner's transitions about a wait, with what is new."""
        with self._lock:
            self.log, self.has_only_steps = None, False
            packed = transition(self._local, self.token, self._take_changes(), *arguments)
            return self._lane.write(self.writer, packed)

    async def commit(self, *, advanced: bool = True) -> None:
        """Checkpoint what is new. Before the first checkpoint, it stays in memory."""
        while self.storing:
            await self.storing.wait()
        if self.token is not None:
            lapses = self.writer.lapses
            self.hear(await self.write(advanced), lapses)
            if advanced and self.on_advance:
                self.on_advance()

    async def commit_from(self, lane: Lane) -> None:
        """From inside a step, checkpoint what is new, and return once the lease surely holds."""
        while True:
            lapses = self.writer.lapses
            self.hear(await self.write(False, lane), lapses)
            if self.is_covered:
                return

    def has_noted(self, marks: str) -> bool:
        """Redis drops a worker's marks with a lease that has lapsed."""
        return self.writer.noted.get(marks) == self.writer.lapses

    async def note(self, call_marks: str) -> None:
        """Tell Redis of code that this worker is about to run. See journal/marks.py."""
        for marks in (*self.marks, call_marks) if self.token is not None else ():
            if not self.has_noted(marks):
                lapses = self.writer.lapses
                await self._lane.write(self.writer, transitions.note_marks(marks.split()))
                self.writer.noted[marks] = lapses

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

    def _take_changes(self) -> Changes:
        changed, self._changed = self._changed, []
        if self.log is not None:
            entries = self.log.packed(changed)
            if entries is not None and len(entries) <= self.log_room:
                self.log_room -= len(entries)
                return entries, ()
            self.log = None
        changes = packed_changes(changed)
        if changes[1]:
            self.has_only_steps = False
        return changes
