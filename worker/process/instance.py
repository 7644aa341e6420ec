"""One run of an instance: what it has recorded, what is not yet stored, and whether it may go on."""

import hashlib
import threading
import uuid
from collections.abc import Awaitable, Callable, Sequence
from contextvars import ContextVar
from typing import Any, Literal, NoReturn, TypeVar

from worker.model.errors import DuplicateError, InstanceCancelledError, LimitError, UsageError
from worker.model.limits import MAX_STEPS
from worker.model.message import Message
from worker.process.branches import Branch, current_branch
from worker.process.definition import Process
from worker.process.host import Host, Lane, Origin
from worker.store import transitions
from worker.store.addresses import Address, Partition
from worker.store.records import Changes, Outgoing, Record, body_digest
from worker.store.writer import Writer

E = TypeVar("E", bound=BaseException)
Halt = Literal["waiting", "released", "restarted", "lost", "ended"]

running_instance: ContextVar["Instance | None"] = ContextVar("running_instance", default=None)
inside_step: ContextVar[str | None] = ContextVar("inside_step", default=None)


class Unwind(BaseException):
    """Leaves a process that may not go on here.

    Catching it changes nothing: every later call raises it too.
    """


class Call:
    """One call of a step, wait or send: its key among the records, and its place among all calls."""

    __slots__ = ("branch", "key", "order")

    def __init__(self, key: str, order: int, branch: Branch) -> None:
        self.key = key
        self.order = order
        self.branch = branch

    @property
    def cancellable(self) -> bool:
        """A cancellation reaches each branch once.

        The calls that it makes after that are the compensation.
        """
        through = self.branch.cancelled_through
        return through is None or self.order <= through

    def part(self, key: str) -> "Call":
        """Return a wait that belongs to this call, and has a record of its own."""
        return Call(key, self.order, self.branch)


class Instance:
    def __init__(
        self, host: Host, lane: Lane, process: Process, address: Address, writer: Writer, message: Message
    ) -> None:
        self.host = host
        self.lane = lane
        self.process = process
        self.address = address
        self.writer = writer
        self.message = message
        self.origin: Origin | None = None
        self.token: bytes | None = None
        """None until the first checkpoint."""
        self.lapses = 0
        """The writer's count of lapses when Redis last said that this worker owns the instance."""
        self.key: str | None = None
        self.seed: str | None = None
        """Stands for the id in idempotency keys where a redelivery may start the instance afresh."""
        self.restarts = 0
        self.recovered = False
        self.records: dict[str, Record] = {}
        """Those of earlier runs."""
        self.duplicate_of: str | None = None
        self.halt: Halt | None = None
        self.next_payload = b""
        self.on_advance: Callable[[], None] | None = None

        self.in_doubt = False
        """After a crash, until a step has run: that step may have been in flight."""
        self.first_checkpoint: Call | None = None
        """The process's first explicit checkpoint or transaction, which alone can bring a duplicate key."""
        self.displaced: set[tuple[str, int]] = set()
        self.held_back = 0
        self.calls = 0
        self.busy = 0
        """Calls that are under way, other than those that only wait."""
        self.activity = 0
        self.waiting_in: list[Call] = []
        self.in_transaction = False
        self.cancel_requested = False
        self.cancel_seen = False
        self.failures: list[tuple[BaseException, Sequence[str]]] = []

        self._pause_requested = False
        self._storing = False
        self._changes = Changes([], [])
        # A step on a thread can save progress while the rest of an async process checkpoints.
        self._lock = threading.Lock()

    @property
    def id(self) -> str:
        return str(self.address)

    @property
    def has_unsent(self) -> bool:
        return bool(self._changes.outbox)

    def idempotency_key(self, key: str) -> str:
        digest = hashlib.sha256(f"{self.seed or self.id}/{self.restarts}/{key}".encode()).digest()
        return str(uuid.UUID(bytes=digest[:16], version=4))

    def next_call(self, name: str) -> Call:
        """Fix a call's identity. This happens when it is made, not when it is awaited."""
        return self.call(self.branch().next_key(name))

    def call(self, key: str) -> Call:
        branch = self.branch()
        if self.halt:
            raise Unwind(self.halt)
        self.calls += 1
        if self.calls > MAX_STEPS:
            raise LimitError(
                f"the instance has made more than {MAX_STEPS:,} steps and waits: split the work with "
                "ctx.restart or ctx.spawn"
            )
        for observer in self.host.observers:
            observer.called(self, key)
        return Call(key, self.calls, branch)

    def branch(self) -> Branch:
        """Return the caller's branch, or raise `UsageError` where `ctx` may not be used."""
        branch = current_branch.get()
        if branch is not None and running_instance.get() is self:
            return branch
        if (step := inside_step.get()) is not None:
            what = "transaction" if self.in_transaction else "step"
            raise UsageError(
                f"{what} {step} calls ctx, but a {what} is recorded as a whole: make that call from "
                "the process, or call this function directly with ctx so that it is part of the process"
            )
        raise UsageError(
            "ctx is used outside its process, such as on another thread, where the order of calls is chance: "
            "use an async def process with asyncio.gather, or ctx.spawn"
        )

    def recorded(self, call: Call) -> Record | None:
        """Return what an earlier run recorded for a call, or raise what that run raised there."""
        record = self.records.get(call.key)
        if record is not None and record.state == "interrupted":
            self.raise_cancelled(call)
        if record is not None and record.state == "duplicate":
            raise DuplicateError(record.value.decode())
        return record

    def record(self, key: str, record: Record | None, outgoing: Outgoing | None = None) -> None:
        """Add to the next checkpoint. No record erases the key."""
        packed = b"" if record is None else record.packed()
        with self._lock:
            self._changes.steps.extend((key, packed))
            if outgoing:
                self._changes.outbox.append(outgoing)

    def take_changes(self) -> Changes:
        changes, self._changes = self._changes, Changes([], [])
        return changes

    def blame(self, error: E, *keys: str) -> E:
        """Note the records that a retry must forget if this error ends the instance."""
        self.failures.append((error, keys))
        return error

    def begin_work(self) -> None:
        if self.in_transaction:
            raise UsageError("a step, wait or checkpoint cannot run beside a transaction: await it first")
        self.busy += 1

    def end_work(self) -> None:
        self.busy -= 1
        self.activity += 1

    async def until_idle(self) -> None:
        """Let steps that were awaited together end and be checkpointed. A TaskGroup would cancel them."""
        while self.busy and inside_step.get() is None:
            await self.lane.sleep(0.005)

    async def is_still(self) -> bool:
        """Whether no call is under way, and no branch is about to make one."""
        activity = self.activity
        await self.lane.settle()
        return not self.busy and self.activity == activity

    async def admit(self, call: Call, *, spare: bool = False) -> None:
        """Return if a call that has no outcome yet may be run now, by this worker."""
        while True:
            self.check_may_go_on()
            if self.cancel_requested and call.cancellable and not spare:
                self.record(call.key, Record.instant("interrupted"))
                try:
                    self.raise_cancelled(call)
                finally:
                    # Stored before any compensation runs, so that a resumed run turns back here too.
                    await self.commit()
            if self.token is None or self.writer.covers(self.lapses):
                return
            await self.commit(advanced=False)

    async def check_lease(self) -> None:
        while not self.writer.covers(self.lapses):
            await self.commit(advanced=False)

    def check_may_go_on(self) -> None:
        if self.halt:
            raise Unwind(self.halt)
        if self.host.stopping or self._pause_requested:
            self.unwind("released")
        if self.token is None and self.origin and self.origin.taken_back:
            self.unwind("lost")

    def raise_cancelled(self, call: Call) -> NoReturn:
        self.cancel_seen = True
        call.branch.cancel(self.calls)
        raise InstanceCancelledError(f"instance {self.id} was cancelled")

    def unwind(self, halt: Halt) -> NoReturn:
        if self.halt is None or halt == "lost":
            self.halt = halt
        raise Unwind(self.halt)

    async def commit(self, *, advanced: bool = True) -> None:
        """Checkpoint what is new. Before the first checkpoint, it stays in memory."""
        while self._storing:
            await self.lane.sleep(0.002)
        if self.token is not None:
            lapses = self.writer.lapses
            self.hear(await self.submit_checkpoint(self.lane, advanced), lapses)
            if advanced and self.on_advance:
                self.on_advance()

    def submit(self, lane: Lane, build: Callable[[Changes], bytes]) -> Awaitable[Any]:
        """Submit a transition that carries what is new."""
        with self._lock:
            return lane.write(self.writer, build(self.take_changes()))

    def submit_checkpoint(self, lane: Lane, advanced: bool) -> Awaitable[bytes]:
        assert self.token is not None
        with self._lock:  # as in `submit`, without a closure on the busiest path
            transition = transitions.checkpoint(self.address.local, self.token, self.take_changes(), advanced)
            return lane.write(self.writer, transition)

    async def poll(
        self, call: Call, timeout_ms: int, addresses: Sequence[transitions.WaitAddress]
    ) -> Record | None:
        """Checkpoint, and open or look at a wait. Returns its record once it has closed."""
        assert self.token is not None
        owned, lapses = (self.address.local, self.token), self.writer.lapses
        answer, record = await self.submit(
            self.lane,
            lambda changes: transitions.poll(
                *owned, changes, call.key, timeout_ms, addresses, call.cancellable
            ),
        )
        self.hear(answer, lapses)
        return Record.read(record) if record else None

    def hear(self, answer: bytes, lapses: int) -> None:
        """Take in the answer to a write that was submitted at that count of lapses."""
        self.lapses = lapses
        if answer != b"ok":
            if answer == b"lost":
                self.unwind("lost")
            self.cancel_requested |= answer == b"cancel"
        self._pause_requested = answer == b"pause"

    async def store(self, call: Call | None = None, key: str | None = None) -> None:
        """Make the first checkpoint, if there has been none. Raises `DuplicateError`."""
        while self._storing:
            await self.lane.sleep(0.002)
        if self.token is not None:
            return await self._add_key(call, key)
        assert self.origin is not None
        if key is not None and self.duplicate_of is None and self.process.policy.duplicate_detection:
            self._take_key(key)
        self._storing = True
        with self._lock:
            changes = self.take_changes()
        try:
            self.token = await self.lane.on_engine(self.origin.first_checkpoint(self, changes))
        except DuplicateError as duplicate:
            # A process that handles this goes on without the key, and without what it had meant to send.
            self.key, self.duplicate_of = None, duplicate.instance_id
            self._changes.steps[:0] = changes.steps
            if call is not None:
                self.record(call.key, Record.instant("duplicate", duplicate.instance_id.encode()))
            raise
        except BaseException:
            self.halt = "lost"  # whether it is stored is unknown; the runtime finds out
            raise
        finally:
            self._storing = False
        if self.token is None:
            self.unwind("lost")

    async def _add_key(self, call: Call | None, key: str | None) -> None:
        """Check the key given to an instance that is already stored, or claim it if it may still bring
        one."""
        policy = self.process.policy
        if key is None or key == self.key or not policy.duplicate_detection:
            return
        assert call is not None
        assert self.token is not None
        if policy.first_checkpoint != "manual" or call is not self.first_checkpoint:
            hint = (
                ""
                if policy.first_checkpoint == "manual"
                else ': declare the process with first_checkpoint="manual"'
            )
            raise UsageError(
                f"instance {self.id} was stored with {'another' if self.key else 'no'} duplicate key, and "
                f"only its first checkpoint can store one{hint}"
            )
        if Partition.of_key(policy.name, policy.partitions, key) != self.address.partition:
            raise UsageError(
                f"instance {self.id} was stored before it had its duplicate key, which belongs to another "
                "partition: declare the key with duplicate_key=, or use partitions=1"
            )
        claim = transitions.claim_key(self.address.local, self.token, key, body_digest(self.message.body))
        answer, *original = await self.lane.write(self.writer, claim)
        if answer == b"lost":
            self.unwind("lost")
        if answer == b"duplicate":
            original_id = str(Address(self.address.partition, original[0].decode()))
            self.record(call.key, Record.instant("duplicate", original_id.encode()))
            raise self.blame(DuplicateError(original_id), call.key)
        self.key = key

    def _take_key(self, key: str) -> None:
        partition = Partition.of_key(self.process.name, self.process.policy.partitions, key)
        if partition != self.address.partition and self.has_unsent:
            raise UsageError(
                "with several partitions the duplicate key decides the instance's id, which a "
                "message or child "
                "already holds: call ctx.checkpoint(duplicate_key=...) before publishing or spawning"
            )
        self.key = key
        self.seed = self.seed or self.id
        self.address = Address(partition, self.address.local)
