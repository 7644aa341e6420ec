"""What `Client` reports. Plain frozen data; times are aware `datetime`s in UTC."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal, get_args

from worker.model.message import Message

Status = Literal["created", "enqueued", "running", "waiting", "paused", "completed", "failed", "cancelled"]
STATUSES: tuple[Status, ...] = get_args(Status)
FINISHED: frozenset[Status] = frozenset({"completed", "failed", "cancelled"})
FLOW_COUNTS = (
    "intake_stopped", "throttled", "delayed", "gathering", "gathered", "deadlines_passed",
    "ticks", "ticks_skipped",
)  # fmt: skip
"""The counts of a process that are all 0 unless it uses flow control."""


class Encrypted:
    """Stands for a value that this client has no key for."""

    def __init__(self, key_id: str) -> None:
        self.key_id = key_id

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Encrypted) and other.key_id == self.key_id

    def __hash__(self) -> int:
        return hash(self.key_id)

    def __repr__(self) -> str:
        return f"(encrypted with key {self.key_id})"


@dataclass(frozen=True, slots=True)
class InstanceSummary:
    """An instance's current state, without its payload."""

    id: str
    process: str
    status: Status
    version: int
    created: datetime
    updated: datetime
    """When its status last changed."""
    duplicate_key: str | None
    serial_key: str | None
    search: dict[str, list[str]]
    worker: str | None
    parent: str | None
    recoveries: int
    restarts: int
    error: str | None
    """Why it failed, the mismatch that paused it, or that its deadline has cancelled it."""
    requested: Literal["cancel", "pause"] | None
    """What an operator has asked for that has yet to take effect."""


@dataclass(frozen=True, slots=True)
class StepView:
    name: str
    """The step's name and which call of it this is, such as "charge_card#1"."""
    state: str
    """One of done, failed, retrying, throttled, started (at most once), running, interrupted, abandoned."""
    started: datetime
    ended: datetime
    attempts: int
    outcome: Any = None
    error: str | None = None
    traceback: str | None = None
    progress: Any = None
    set_aside: bool = False
    """It handled a failure that a retry has since forgotten. Its effect stands."""


@dataclass(frozen=True, slots=True)
class Event:
    at: datetime
    event: str
    """A status, or confirmed, orphaned, retried, rerun, restarted, cancel_requested, cancel_forced,
    deadline_passed or pause_requested."""
    detail: str = ""


@dataclass(frozen=True, slots=True)
class WaitView:
    """A timer or a subscription."""

    step: str
    kind: Literal["timer", "callback", "answer", "child"]
    state: str
    """Either "pending", or how it closed: received, timeout, interrupted, or a child's last status."""
    opened: datetime
    deadline: datetime | None
    closed: datetime | None
    names: list[str]
    """The callbacks' names, or the child's id."""
    correlation_id: str | None


@dataclass(frozen=True, slots=True)
class CallbackView:
    name: str
    state: Literal["unmatched", "handled"]
    at: datetime
    message_id: str | None
    data: Any


@dataclass(frozen=True, slots=True)
class OutboxView:
    message_id: str
    exchange: str
    routing_key: str
    state: Literal["pending", "sent", "undeliverable"]
    stored: datetime
    sent: datetime | None
    problem: str | None
    """Why the outbox is held up, if it is."""


@dataclass(frozen=True, slots=True)
class ChildView:
    id: str
    spawned: datetime
    status: str
    """How it ended, or "unfinished" until it has reported."""
    ended: datetime | None


@dataclass(frozen=True, slots=True)
class InstanceDetails(InstanceSummary):
    """All that is stored about an instance."""

    message: Message
    """The message that started it."""
    input: Any
    result: Any
    traceback: str | None
    waiting_for: list[str]
    """In words."""
    steps: list[StepView]
    history: list[Event]
    waits: list[WaitView]
    callbacks: list[CallbackView]
    outbox: list[OutboxView]
    children: list[ChildView]
    after_failure: list[str] = field(default_factory=list)
    """Of a failed instance: the steps and sends that came after the failure. A retry does not undo them."""
    rerun_of: str | None = None
    rerun_as: str | None = None
    progress: Any = None
    """What `ctx.set_progress` was last given."""
    due: datetime | None = None
    """When it begins, if it has yet to."""
    deadline: datetime | None = None
    scheduled_for: datetime | None = None
    gathered: int = 0
    """How many messages its batch or debounce has taken in."""


@dataclass(frozen=True, slots=True)
class SerialKeyView:
    process: str
    key: str | None
    """Empty for `serial=True`, and None for the process's `max_running`."""
    holders: list[InstanceSummary]
    backlog: int


@dataclass(frozen=True, slots=True)
class QueueView:
    name: str
    process: str
    role: Literal["intake", "callback", "replies", "resume", "dead"]
    messages: int | None
    """Ready for delivery. None if the queue does not exist."""
    consumers: int | None


@dataclass(frozen=True, slots=True)
class DeadMessage:
    id: str
    """Its place in a dead queue changes, so this is a digest of the message."""
    queue: str
    """The queue that it came from."""
    reason: str
    at: datetime | None
    message: Message = field(repr=False)


@dataclass(frozen=True, slots=True)
class Finding:
    """The result of one check of the servers or settings."""

    level: Literal["ok", "warning", "error"]
    text: str
    fix: str = ""

    def __str__(self) -> str:
        return f"{self.text}: {self.fix}" if self.fix else self.text


CheckKind = Literal["pause", "fail", "new_step", "input", "outcome", "version", "key"]


@dataclass(frozen=True, slots=True)
class CheckFinding:
    """What some code would do to the stored instances that share one cause."""

    kind: CheckKind
    process: str
    text: str
    """The cause, in the words of the first example."""
    fix: str
    count: int
    examples: list[str]
    """The ids of a few."""
