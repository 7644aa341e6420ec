"""A process's options, once code and settings are combined, and what they make of a message."""

import dataclasses
import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from functools import cached_property
from typing import Any, Self

from worker.broker.interface import Queue
from worker.codec import Cipher, body_reader, pack, pack_message
from worker.model.errors import DefinitionError, UnusableMessageError, UsageError
from worker.model.gathering import Batch, Debounce
from worker.model.key_rules import KeyRule, compile_key, compile_number, compile_values
from worker.model.message import Message
from worker.model.option_checks import check_name
from worker.model.schedules import Schedule
from worker.model.settings import Binding, Confirm, FirstCheckpoint, OnFailure, QueueType
from worker.process import gathering
from worker.process.confirming import CONFIRMING, Confirming
from worker.store.addresses import Address, Partition, new_local_id, partition_number
from worker.store.listing import search_term
from worker.store.records import NewInstance, body_digest
from worker.store.transitions import Retention

MESSAGE_ID = "(the message_id, where there is one)"
_CENTURY = 36_500 * 86400.0
_FUNCTION = "(a function)"
# RabbitMQ and tracing set these, so they can differ between the deliveries of one message.
_CHANGING_HEADERS = (
    "x-delivery-count",
    "x-acquired-count",
    "x-death",
    "x-first-death",
    "x-last-death",
    "x-worker-",
    "traceparent",
    "tracestate",
)


@dataclass(frozen=True)
class Callback:
    """A queue whose messages are callbacks of this name. `correlation_id` is a key rule.

    With `expect`, the process gets the body as that type, and one that does not fit goes to the dead queue.
    """

    name: str
    queue: str
    correlation_id: KeyRule = "property:correlation_id"
    expect: Any = None

    def __post_init__(self) -> None:
        check_name(self.name, "the callback name")
        compile_key(self.correlation_id, "correlation_id")
        body_reader(self.expect)


@dataclass(frozen=True)
class Policy:
    """All that can be known of a process without its function. Durations are in seconds."""

    namespace: str
    name: str
    queue: str
    confirm: Confirm
    duplicate_detection: bool
    duplicate_key_ttl: float
    keep_completed: float
    keep_failed: float
    keep_callbacks: float
    max_backlog: int
    queue_type: QueueType
    version: int = 1
    duplicate_key: KeyRule | None = MESSAGE_ID
    first_checkpoint: FirstCheckpoint = "on_start"
    serial: bool | KeyRule = False
    priority: KeyRule = "property:priority"
    on_failure: OnFailure = "continue"
    max_running: int | None = None
    max_running_per_key: int | None = None
    concurrency: int | None = None
    max_completed: int | None = None
    partitions: int = 1
    search: Mapping[str, KeyRule] = field(default_factory=dict)
    callbacks: Sequence[Callback] = ()
    bindings: Sequence[Binding] = ()
    deadline: float | None = None
    schedule: Schedule | None = None
    batch: Batch | None = None
    debounce: Debounce | None = None

    def check(self) -> None:
        """Raise `DefinitionError` for options that are wrong, or wrong together."""
        for name in self.search:
            check_name(name, "the search attribute")
        _ = self._read_key, self._read_serial, self._read_priority, self._read_search
        if self.takes_turns and self.first_checkpoint == "manual":
            raise DefinitionError(
                "an instance must be stored to wait for its turn, so serial and max_running need "
                'first_checkpoint="on_start"'
            )
        if self.partitions > 1 and (self.serial is True or self.max_running):
            raise DefinitionError("serial=True and max_running count in one place, so they need partitions=1")
        if self.max_running_per_key and isinstance(self.serial, bool):
            raise DefinitionError(
                'max_running_per_key counts by a serial key rule, such as serial="tenant". For one count '
                "over all instances, use max_running"
            )
        if self.schedule and self.partitions > 1 and self.serial is not False:
            raise DefinitionError("a schedule ticks in one place, so with serial it needs partitions=1")
        if self.gathers:
            gathering.check(self)

    @cached_property
    def gathers(self) -> bool:
        return bool(self.batch or self.debounce)

    @cached_property
    def is_ordered(self) -> bool:
        """Whether one worker at a time must store its messages, in order."""
        return self.takes_turns or self.gathers

    @cached_property
    def takes_turns(self) -> bool:
        return self.serial is not False or self.max_running is not None

    @cached_property
    def confirming(self) -> Confirming:
        return CONFIRMING[self.confirm]

    @cached_property
    def may_start_afresh(self) -> bool:
        """Whether a redelivery can run steps that an earlier delivery has run."""
        return self.confirming.late or self.first_checkpoint == "manual"

    @cached_property
    def all_partitions(self) -> list[Partition]:
        return [Partition(self.name, number) for number in range(self.partitions)]

    @cached_property
    def intake_queue(self) -> Queue:
        return Queue(self.queue, self.queue_type, self.is_ordered, tuple(self.bindings))

    @cached_property
    def replies_queue(self) -> Queue:
        return Queue(f"{self.namespace}.replies.{self.name}", self.queue_type)

    @property
    def inner_queues(self) -> list[Queue]:
        """Those that it consumes for instances that exist, as an earlier version still does."""
        callbacks = map(self.callback_queue, self.callbacks)
        return [*callbacks, self.replies_queue, self.resume_queue(self.version)]

    def resume_queue(self, version: int) -> Queue:
        # One for each version, so that an instance reaches only workers that can run it.
        return Queue(f"{self.namespace}.resume.{self.name}.v{version}", self.queue_type)

    def callback_queue(self, callback: Callback) -> Queue:
        return Queue(callback.queue, self.queue_type)

    def retention(self, status: str) -> Retention:
        return self._retentions[status == "failed"]

    @cached_property
    def _retentions(self) -> list[Retention]:
        # Only an instance that expires is listed by when it ended, which `max_completed` goes by.
        completed = _CENTURY if self.keep_completed < 0 and self.max_completed else self.keep_completed
        keeps = [keep if keep < 0 else max(keep, self._least_keep) for keep in (completed, self.keep_failed)]
        return [
            Retention(_ms(keep), _ms(self.duplicate_key_ttl), self.on_failure == "hold") for keep in keeps
        ]

    @property
    def _least_keep(self) -> int:
        """Whoever holds an instance's redelivery must have time to see it ended, and not gone."""
        return 10 if self.confirming.late else 0

    @property
    def completed_bound(self) -> tuple[int | None, int]:
        """How many completed instances a partition keeps, and for how many ms it keeps each all the same."""
        return self.max_completed and math.ceil(self.max_completed / self.partitions), self._least_keep * 1000

    def key_of(self, message: Message) -> str | None:
        """Return a decoded message's duplicate key, or raise `UnusableMessageError`."""
        if not self.duplicate_detection or self._read_key is None:
            return None
        if self.duplicate_key == MESSAGE_ID and not (message.message_id or "").strip():
            return None
        return self._read_key(message)

    def plan(self, message: Message, key: str | None, cipher: Cipher) -> NewInstance:
        """Return the instance that a decoded message would start, or raise `UnusableMessageError`."""
        if not self.batch:
            return self._plan(message, message, key, cipher)
        parts = gathering.parts_of(message)
        if self._read_serial and len(set(map(self._read_serial, parts))) > 1:
            raise UnusableMessageError("its items have different serial keys, and a batch takes one turn")
        return self._plan(message, parts[0] if parts else message, key, cipher)

    def plan_arrival(self, message: Message, key: str | None, cipher: Cipher) -> NewInstance:
        """Like `plan`, for one message of a queue, which may instead join a batch or a debounce."""
        new = self._plan(message, message, key, cipher)
        if self.gathers:
            gathering.join(self, new, message, self._read_group(message) if self._read_group else None)
        return new

    def _plan(self, whole: Message, message: Message, key: str | None, cipher: Cipher) -> NewInstance:
        """The key rules read `message`, which is the whole or the first of a batch."""
        local = new_local_id()
        serial = self._read_serial(message) if self._read_serial else None
        new = NewInstance(
            address=Address(
                self.all_partitions[partition_number(serial or key or local, self.partitions)], local
            ),
            version=self.version,
            payload=cipher.seal(pack_message(whole)),
            digest=body_digest(whole.body),
            key=key,
            serial=serial,
            max_running=self.max_running,
            more=self._more_fields,
        )
        if self.takes_turns:
            new.priority = self._read_priority(message)
        if self.search:
            new.search = [
                search_term(name, value)
                for name, read in self._read_search.items()
                for value in read(message)
            ]
        return new

    def fingerprint(self, message: Message, key: str | None) -> str:
        """Return what is the same at each delivery of a message."""
        identity = (
            self.namespace,
            self.name,
            key,
            message.message_id,
            message.correlation_id,
            message.timestamp,
        )
        # With no key, two messages that differ only in their headers or route are two instances.
        route = _route(message) if key is None else b""
        return hashlib.sha256(pack(identity) + message.body + route).hexdigest()[:32]

    def seed_of(self, message: Message, key: str | None) -> str | None:
        """Return what stands for the id in idempotency keys, so that they outlast a start afresh.

        Where two messages can be alike and both wanted, they must not share those keys, and there is none.
        Before a manual first checkpoint any crash starts afresh, so there the duplicate key has to do.
        """
        ttl = self.duplicate_key_ttl
        by_key = key is not None and (ttl < 0 or (self.first_checkpoint == "manual" and ttl > 0))
        return self.fingerprint(message, key) if message.message_id or by_key else None

    def describe(self) -> dict[str, Any]:
        """Return the policy as JSON data, for clients that have no app."""
        described = {option.name: getattr(self, option.name) for option in dataclasses.fields(self)}
        return described | {
            **{name: _describe_rule(described[name]) for name in ("duplicate_key", "serial", "priority")},
            "search": {name: _describe_rule(rule) for name, rule in self.search.items()},
            "callbacks": [{"name": callback.name, "queue": callback.queue} for callback in self.callbacks],
            "bindings": [],
            "schedule": None,
            "batch": self.batch and _describe_gathering(self.batch),
            "debounce": self.debounce and _describe_gathering(self.debounce),
        }

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> Self:
        known = {option.name for option in dataclasses.fields(cls)}
        options = {name: value for name, value in description.items() if name in known}
        options["callbacks"] = [Callback(each["name"], each["queue"]) for each in options["callbacks"]]
        for name, kind in (("batch", Batch), ("debounce", Debounce)):
            options[name] = kind(**options[name]) if options.get(name) else None
        return cls(**options)

    @cached_property
    def _more_fields(self) -> tuple[str, ...]:
        deadline = ("deadline", _ms(self.deadline)) if self.deadline else ()
        return deadline + (("per_key", str(self.max_running_per_key)) if self.max_running_per_key else ())

    @cached_property
    def _read_group(self) -> Callable[[Message], str] | None:
        what, rule = ("batch", self.batch) if self.batch else ("debounce", self.debounce)
        return (
            None
            if not rule or rule.key is None
            else compile_key(self._checked_rule(rule.key), f"the {what} key")
        )

    def _checked_rule(self, rule: Any) -> Any:
        if rule == _FUNCTION or (isinstance(rule, list) and _FUNCTION in rule):
            raise UsageError(
                f"process {self.name} reads its keys with a function, which only its app has: "
                "use app.client(), or --app MODULE:APP on the command line"
            )
        return rule

    @cached_property
    def _read_key(self) -> Callable[[Message], str] | None:
        if self.duplicate_key is None:
            return None
        rule = "property:message_id" if self.duplicate_key == MESSAGE_ID else self.duplicate_key
        return compile_key(self._checked_rule(rule), "duplicate_key")

    @cached_property
    def _read_serial(self) -> Callable[[Message], str] | None:
        if isinstance(self.serial, bool):
            return (lambda _: "") if self.serial else None
        return compile_key(self._checked_rule(self.serial), "serial")

    @cached_property
    def _read_priority(self) -> Callable[[Message], float]:
        return compile_number(self._checked_rule(self.priority), "priority")

    @cached_property
    def _read_search(self) -> dict[str, Callable[[Message], list[str]]]:
        return {name: compile_values(self._checked_rule(rule), name) for name, rule in self.search.items()}


def _route(message: Message) -> bytes:
    headers = sorted((str(name), ascii(value)) for name, value in message.headers.items())
    own = [header for header in headers if not header[0].lower().startswith(_CHANGING_HEADERS)]
    return pack((own, message.exchange and message.routing_key)) if own or message.exchange else b""


def refusal(process: str, error: UnusableMessageError) -> UnusableMessageError:
    return UnusableMessageError(f"process {process} cannot use this payload: {error}")


def _describe_rule(rule: Any) -> Any:
    if isinstance(rule, tuple | list):
        return [_describe_rule(part) for part in rule]
    return _FUNCTION if callable(rule) else rule


def _describe_gathering(rule: Batch | Debounce) -> dict[str, Any]:
    lengths = {
        name: value.total_seconds() for name, value in vars(rule).items() if isinstance(value, timedelta)
    }
    return vars(rule) | lengths | {"key": _describe_rule(rule.key)}


def _ms(seconds: float) -> str:
    return "-1" if seconds < 0 else str(round(seconds * 1000))
