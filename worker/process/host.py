"""What an instance needs from the worker that runs it."""

from collections.abc import Awaitable, Callable, Coroutine
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from worker.codec import Cipher
from worker.model.message import Message
from worker.process.definition import Catalog, Process
from worker.store.records import Changes
from worker.store.writer import Writer

if TYPE_CHECKING:
    from worker.process.instance import Instance
    from worker.process.stepping.throttling import Limits

T = TypeVar("T")
StepHook = Callable[[Any], Any]


@dataclass
class Hooks:
    startup: list[Callable[[], Any]] = field(default_factory=list)
    shutdown: list[Callable[[], Any]] = field(default_factory=list)
    around_step: list[StepHook] = field(default_factory=list)
    around_run: list[Callable[[], AbstractContextManager[None]]] = field(default_factory=list)
    """For integrations: entered around each run and each call of a hook, where that runs."""
    before_step: list[Callable[[], None]] = field(default_factory=list)
    """For integrations that have an `around_step` too: may refuse a step or send, where the process runs."""
    failed: list[Callable[[Any, Any], Any]] = field(default_factory=list)


class Lane(Protocol):
    """Where a process runs: on a thread, or on the loop for async processes.

    The logic of an instance is written once, as coroutines that await only their lane. On a thread
    each of these awaits blocks instead of yielding, so the coroutine runs straight through.
    """

    def write(self, writer: Writer, transition: bytes) -> Awaitable[Any]:
        """Submit a transition now."""

    def on_engine(self, work: Coroutine[Any, Any, T]) -> Awaitable[T]:
        """Run a coroutine on the loop that owns the connections."""

    def call(
        self, work: Callable[[], Any], is_async: bool, timeout: float | None, name: str
    ) -> Awaitable[Any]:
        """Run a user's callable of either kind, in the caller's context."""

    def bell(self) -> "Bell": ...

    def post(self, function: Callable[..., object], *args: Any) -> None:
        """From any thread, have a quick function called where it is safe to ring this lane's bells."""


class Bell(Protocol):
    """Once rung, it stays so."""

    def ring(self) -> None: ...

    def wait(self, seconds: float | None) -> Awaitable[bool]:
        """Return whether it was rung within that time."""


class Origin(Protocol):
    """The delivery that started an instance on this worker. Its coroutines run on the engine."""

    @property
    def taken_back(self) -> bool:
        """Whether RabbitMQ is going to deliver the message again."""

    @property
    def confirmed(self) -> bool: ...

    async def first_checkpoint(self, changes: Changes) -> bytes | None:
        """Store the instance and return its fencing token, or raise `DuplicateError`. None: do not go on."""

    async def confirm(self) -> None: ...


class Observer:
    """Watches a worker, for metrics, traces and the test kit. Its methods must be quick.

    Those about an instance are called where the process runs and in its context; the others on the engine.
    """

    def run_began(self, instance: "Instance") -> None: ...

    def run_ended(self, instance: "Instance", ending: str, error: BaseException | None) -> None: ...

    def called(self, instance: "Instance", step: str) -> None:
        """The process has called a step, wait or send, whether recorded or not."""

    def attempt_began(self, instance: "Instance", step: str, attempt: int) -> None: ...

    def attempt_ended(
        self, instance: "Instance", step: str, seconds: float, error: BaseException | None
    ) -> None: ...

    def sending(self, instance: "Instance", message: Message) -> None:
        """A message or a child's payload is about to be stored, and headers can still be added."""

    def counted(self, process: str, event: str) -> None:
        """One of: started, completed, failed, cancelled, duplicate, dead, recovery, refused_write."""

    def committed(self, process: str, transitions: int, seconds: float) -> None: ...

    def swept(self, process: str, timer_lag: float, outbox_lag: float) -> None: ...


class Host(Protocol):
    catalog: Catalog
    cipher: Cipher
    hooks: Hooks
    observers: tuple[Observer, ...]
    limits: "Limits"
    stopping: bool
    pid: int
    steps_that_use_keys: set[str]
    """The names of the steps that have read their idempotency key on this worker."""
    blocking_lane: Lane

    def has_room(self, process: Process) -> bool: ...

    def is_crowded(self) -> bool:
        """Whether it has more instances in memory than it has places."""

    def step_aside(self, instance: "Instance") -> bool:
        """Free an async run's place while it waits in memory. Returns False if too many do that."""

    async def come_back(self, instance: "Instance") -> bool:
        """Take a place again. Returns False if none comes soon, and the run must then leave."""

    def current_lane(self) -> Lane:
        """Return the lane that suits the calling thread."""

    def warn_once(self, text: str, event: str) -> None: ...
