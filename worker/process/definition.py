"""A process as it is declared, and as it is once settings apply."""

import dataclasses
import inspect
import typing
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property
from types import CodeType
from typing import Any, TypeAlias, TypedDict, TypeVar

from pydantic import ValidationError

from worker.codec import Cipher, body_reader, encode_body, item_type, return_annotation
from worker.model.conditions import Condition
from worker.model.durations import Duration
from worker.model.errors import DefinitionError, NotFoundError, UnusableMessageError, WorkerError
from worker.model.gathering import Batch, Debounce
from worker.model.key_rules import KeyRule, reads_body
from worker.model.message import Bundle, Message
from worker.model.option_checks import check_name
from worker.model.schedules import Schedule
from worker.model.settings import (
    Binding,
    Confirm,
    FirstCheckpoint,
    OnFailure,
    ProcessSettings,
    QueueType,
    Settings,
)
from worker.model.wording import as_advice, suggest
from worker.process.journal import marks
from worker.process.policy import MESSAGE_ID, Callback, Policy, refusal
from worker.process.sources import Source

T = TypeVar("T")
Payload: TypeAlias = T | dict[str, Any]
"""For a process whose body is a `T`. A plain dict is checked only when it is sent."""

_RULES = ("duplicate_key", "serial", "priority")
_FROM_TOP_LEVEL = (
    "namespace",
    "confirm",
    "duplicate_detection",
    "duplicate_key_ttl",
    "keep_completed",
    "max_completed",
    "keep_failed",
    "keep_callbacks",
    "max_backlog",
    "queue_type",
)


class ProcessOptions(TypedDict, total=False):
    """The options of `@app.process`. docs/reference.md gives each one's meaning and default."""

    name: str
    queue: str
    when: Mapping[Any, object]
    version: int
    duplicate_key: KeyRule | None
    duplicate_key_ttl: Duration
    duplicate_detection: bool
    on_duplicate: Callable[[Message, str], object]
    confirm: Confirm
    first_checkpoint: FirstCheckpoint
    serial: bool | KeyRule
    priority: KeyRule
    on_failure: OnFailure
    max_running: int | None
    max_running_per_key: int
    concurrency: int
    max_backlog: int
    search: Mapping[str, KeyRule]
    callbacks: Sequence[Callback]
    partitions: int
    keep_completed: Duration
    max_completed: int
    keep_failed: Duration
    queue_type: QueueType
    bindings: Sequence[Binding]
    deadline: Duration
    schedule: Schedule
    batch: Batch
    debounce: Debounce


class Declaration:
    """A function and the options written on it, checked as far as they can be without settings."""

    def __init__(self, function: Callable[..., Any], options: ProcessOptions) -> None:
        self.function = function
        self.name = options.get("name") or getattr(function, "__name__", "")
        self.version = options.get("version", 1)
        self.on_duplicate = options.get("on_duplicate")
        check_name(self.name, "the process name")
        try:
            self.options = _checked_options(options)
            when = options.get("when")
            self.when = None if when is None else Condition(when)
            _body_parameter(function)
        except DefinitionError as error:
            raise DefinitionError(f"process {self.name}: {error}") from None


class Process:
    """One version of a process, ready to run."""

    def __init__(self, declaration: Declaration, settings: Settings) -> None:
        self.function = declaration.function
        self.name = declaration.name
        self.is_async = is_async(self.function)
        self.module = str(getattr(self.function, "__module__", ""))
        self.code = _code_if_outermost(self.function)
        self.steps: dict[object, tuple[Any, Any, Any]] = {}
        """For the plainest steps of that code, by function and instruction: what each call would work out."""
        self.on_duplicate, self.when = declaration.on_duplicate, declaration.when
        self.result_type = return_annotation(self.function)
        options = {name: getattr(settings, name) for name in _FROM_TOP_LEVEL}
        options |= {"queue": self.name, **declaration.options, **settings.for_process(self.name)}
        self.policy = Policy(name=self.name, **options)
        try:
            self.policy.check()
            body_type = _body_type(self.function)
            self.read_body = body_reader(body_type)
            if self.policy.batch:
                body_type = item_type(body_type)
            self.read_arrival = body_reader(body_type) if self.policy.batch else self.read_body
            """Reads one message from its queue."""
            _check_rules_can_read(self.policy, body_type)
            if self.policy.schedule:
                self._check_tick(self.policy.schedule.payload)
        except DefinitionError as error:
            raise DefinitionError(f"process {self.name}: {error}") from None

    @cached_property
    def files(self) -> frozenset[str]:
        """The marks of its file, and of those that it imports."""
        return marks.of_files(self.function)

    @property
    def wrong_context(self) -> str | None:
        """The name that its `ctx` should be annotated with, if it has the other."""
        annotation = next(iter(inspect.signature(self.function).parameters.values())).annotation
        given = annotation if isinstance(annotation, str) else getattr(annotation, "__name__", "")
        right, wrong = ("AsyncContext", "Context") if self.is_async else ("Context", "AsyncContext")
        return right if given.rpartition(".")[2] == wrong else None

    def message_for(self, payload: object, like: Message | None = None) -> Message:
        """Return a decoded message with this payload, or raise an error if the process could not use it."""
        message = message_with(payload, like)
        try:
            self.read_body(message)
        except UnusableMessageError as error:
            raise refusal(self.name, error) from None
        return message

    def _check_tick(self, payload: object) -> None:
        try:
            message = message_with(payload)
            self.read_body(message)
            self.policy.plan(message, None, Cipher())
        except WorkerError as error:
            raise DefinitionError(f"it cannot use the payload of its schedule: {error}") from None


class Catalog:
    """An app's processes under some settings. The highest version of each takes new messages."""

    def __init__(self, declarations: Collection[Declaration], settings: Settings) -> None:
        self.versions = [
            Process(each, settings) for each in sorted(declarations, key=lambda each: each.version)
        ]
        self.latest = {process.name: process for process in self.versions}
        self._by_function = {process.function: process for process in self.versions}
        for process in self.versions:
            if process.policy.partitions != self.latest[process.name].policy.partitions:
                raise DefinitionError(f"process {process.name}: give all its versions the same partitions")
        by_queue: dict[str, list[Process]] = {}
        for name in dict.fromkeys(each.name for each in declarations):
            by_queue.setdefault(self.latest[name].policy.queue, []).append(self.latest[name])
        self.sources = [Source(processes) for processes in by_queue.values()]
        readers: dict[str, str] = {}
        for queue, reader in self._queues():
            if readers.setdefault(queue, reader) != reader:
                raise DefinitionError(
                    f"{readers[queue]} and {reader} both consume queue {queue}, so each would get only some "
                    "of its messages: give each a queue of its own"
                )

    def find(self, process: str | Callable[..., Any]) -> Process:
        found = self.latest.get(process) if isinstance(process, str) else self._by_function.get(process)
        if found is None:
            name = process if isinstance(process, str) else getattr(process, "__name__", repr(process))
            raise NotFoundError(f"{name} is not a process of this app{suggest(name, self.latest)}")
        return found

    def versions_of(self, name: str) -> dict[int, Process]:
        return {each.policy.version: each for each in self.versions if each.name == name}

    def _queues(self) -> Iterator[tuple[str, str]]:
        for source in self.sources:
            yield source.queue.name, f"process {source.processes[0].name}"
        for name, process in self.latest.items():
            for callback in process.policy.callbacks:
                yield callback.queue, f"callback {callback.name} of process {name}"


def message_with(payload: object, like: Message | None = None) -> Message:
    """Return a message that carries the payload, with the other properties of `like`."""
    body, content_type = encode_body(payload)
    if like is None or type(like) is Bundle:
        return Message(body, content_type=content_type)
    return dataclasses.replace(like, body=body, data=None, content_type=content_type, content_encoding=None)


def is_async(function: object) -> bool:
    return inspect.iscoroutinefunction(function) or inspect.iscoroutinefunction(type(function).__call__)


def _code_if_outermost(function: Callable[..., Any]) -> CodeType | None:
    """Return a function's code, unless it may call itself, or is a wrapper that other functions share."""
    code: CodeType | None = getattr(function, "__code__", None)
    is_plain = code and not code.co_freevars and function.__name__ not in code.co_names
    return code if is_plain else None


def _checked_options(given: Mapping[str, Any]) -> dict[str, Any]:
    for name in given.keys() - ProcessOptions.__annotations__.keys():
        raise DefinitionError(f"there is no option {name}{suggest(name, ProcessOptions.__annotations__)}")
    options = {
        name: value
        for name, value in given.items()
        if name not in ("name", "on_duplicate", "when") and (value is not None or name == "duplicate_key")
    }
    if type(options.get("version", 1)) is not int or options.get("version", 1) < 1:
        raise DefinitionError("version is a whole number from 1 up")
    if not all(isinstance(callback, Callback) for callback in options.get("callbacks", ())):
        raise DefinitionError("callbacks is a list of Callback(name, queue=...)")
    if not isinstance(options.get("search", {}), Mapping):
        raise DefinitionError('search is a dict such as {"customer": "customer.id"}')
    plain = {
        name: options[name] for name in options if name in ProcessSettings.model_fields and name not in _RULES
    }
    try:
        checked = ProcessSettings.model_validate(plain)
    except ValidationError as error:
        fault = error.errors()[0]
        fix = as_advice(fault["msg"])
        raise DefinitionError(f"{fault['loc'][0]} is {fault['input']!r}: {fix}") from None
    return options | {name: getattr(checked, name) for name in plain}


def _body_parameter(function: Callable[..., Any]) -> inspect.Parameter:
    try:
        signature = inspect.signature(function)
        signature.bind(None, None)
    except (TypeError, ValueError):
        raise DefinitionError("its function takes two arguments, as in `def fulfil(ctx, order)`") from None
    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        raise DefinitionError("its function cannot be a generator")
    return list(signature.parameters.values())[:2][-1]


def _body_type(function: Callable[..., Any]) -> Any:
    annotation = _body_parameter(function).annotation
    if annotation is inspect.Parameter.empty:
        return annotation

    # Only this annotation need resolve: the context's is often imported just for type checking.
    def holder() -> None: ...

    holder.__annotations__ = {"body": annotation}
    names = getattr(inspect.unwrap(function), "__globals__", {})
    try:
        return typing.get_type_hints(holder, names, include_extras=True)["body"]
    except Exception as error:
        raise DefinitionError(
            f"the body's type {annotation!r} cannot be found ({error}): define or import it at module level"
        ) from None


def _check_rules_can_read(policy: Policy, body_type: Any) -> None:
    rules: list[object] = [policy.serial, policy.priority, *policy.search.values()]
    rules += [each.key for each in (policy.batch, policy.debounce) if each]
    if policy.duplicate_key != MESSAGE_ID:
        rules.append(policy.duplicate_key)
    if body_type in (str, bytes) and any(map(reads_body, rules)):
        raise DefinitionError(
            f'a {body_type.__name__} body has no fields for a dotted path: use "header:NAME", '
            '"property:NAME" or a function as the key rule'
        )
