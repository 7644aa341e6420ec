"""The `ctx` of an `async def` process, which is also what a `def` one's runs on."""

import sys
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from datetime import datetime
from functools import partial
from typing import Any, Generic, NoReturn, ParamSpec, TypeVar, TypeVarTuple, Unpack, overload

from worker.codec import pack_message
from worker.model.durations import Delay, Duration
from worker.model.errors import UsageError
from worker.model.message import Bundle, Message
from worker.process import sends, waits
from worker.process.definition import Payload
from worker.process.first_checkpoint import CheckpointCall
from worker.process.forgotten import refuse_if_bare, warn_of_forgotten
from worker.process.gathering import parts_of
from worker.process.instance import Instance
from worker.process.journal.identity import NOTHING, Digests, digests, held_by, keys_in
from worker.process.progress import Progress
from worker.process.reading import source
from worker.process.reading.reporting import is_only_logged
from worker.process.reading.source import Place, locate
from worker.process.receiving import ReceiveCall, Received, reader_for
from worker.process.sends import Properties
from worker.process.sql.libraries import Engine
from worker.process.step_options import StepDefinition, define, is_top_level
from worker.process.stepping.running import Saved
from worker.process.stepping.steps import StepCall
from worker.process.transactions import TransactionCall
from worker.process.undoing.undo_list import Compensation
from worker.store.listing import moment

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")
Ts = TypeVarTuple("Ts")
Pending = Coroutine[Any, Any, R]


class AsyncChild(Generic[R]):
    """A child instance, as its parent sees it."""

    def __init__(self, parent: Instance, child_id: str, result_type: Any) -> None:
        self.id = child_id
        self._parent = parent
        self._result_type = result_type

    def result(self) -> Pending[R]:
        """Wait for the child's result. Raises `InstanceFailedError` if it failed or was cancelled."""
        return sends.ResultCall(self._parent, self.id).run(self._result_type)


class Facts:
    __slots__ = ("_instance",)

    def __init__(self, instance: Instance) -> None:
        self._instance = instance

    @property
    def message(self) -> Message:
        """The message that started the instance."""
        return self._instance.message

    @property
    def messages(self) -> list[Message]:
        """The messages of a batch, in the order of its items. Otherwise the one message."""
        message = self._instance.message
        is_batch = isinstance(message, Bundle) or self._instance.process.policy.batch
        return parts_of(message) if is_batch else [message]

    @property
    def scheduled_for(self) -> datetime | None:
        """The time of the schedule's tick that started the instance, in UTC."""
        return moment(at) if (at := self._instance.scheduled_for) else None

    @property
    def instance_id(self) -> str:
        return self._instance.id

    @property
    def recovered(self) -> bool:
        """Whether the instance has ever been taken over from a worker that died."""
        instance = self._instance
        if instance.recovered and not is_only_logged(source.line_of(sys._getframe(1))):
            if instance.journal.matcher:
                instance.journal.matcher.paths.turns_on_purpose = True
            if instance.standing.in_doubt:
                instance.crash.turns_on_purpose = True
        return instance.recovered

    def add_compensation(self, function: Callable[P, object], /, *args: P.args, **kwargs: P.kwargs) -> None:
        """Add a step that runs if the instance fails or is cancelled. The last one added runs first.

        It is never awaited.
        """
        branch = self._instance.branch()  # refuses a call from inside a step
        if isinstance(getattr(function, "__self__", None), Facts):
            raise UsageError(
                "a compensation is a step, and cannot use ctx: make that call in an except block"
            )
        is_in_loop = bool(branch.suffix) or source.is_in_loop()
        compensation = Compensation(*step_of(self._instance, function, args, kwargs), is_in_loop)
        arguments = (*args, *kwargs.values(), held_by(function))
        if keys := keys_in(arguments):  # they may be its items
            compensation = compensation._replace(digests=digests((*arguments, digests(keys).contents)))
        if not self._instance.flow.is_undoing and self._instance.standing.halt in (None, "ended"):
            self._instance.compensations.append(compensation)
            self._instance.tally.add(compensation)

    def _set_progress(self, value: object) -> None:
        self._instance.progress = self._instance.progress or Progress(self._instance)
        self._instance.progress.set(value)


class AsyncContext(Facts):
    """The `ctx` of an `async def` process: `Context`'s methods, awaited.

    A call's identity is fixed when it is made, so calls may be awaited together.
    """

    __slots__ = ()

    @overload
    def step(
        self, function: Callable[P, Awaitable[R]], /, *args: P.args, **kwargs: P.kwargs
    ) -> Pending[R]: ...
    @overload
    def step(self, function: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> Pending[R]: ...
    def step(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Pending[Any]:
        definition, work, identity, place = step_of(self._instance, function, args, kwargs)
        return StepCall(self._instance, definition, work, identity, place).run()

    def set_progress(self, value: object) -> Awaitable[None]:
        self._set_progress(value)
        return Saved()

    def patched(self, name: str) -> Pending[bool]:
        refuse_if_bare(self._instance, ":patched")
        return _given(self._instance.patches.answer(name))

    def checkpoint(self, duplicate_key: object = None) -> Pending[None]:
        key = _key(duplicate_key)
        call = CheckpointCall(self._instance, ":checkpoint", key)
        self._instance.first_checkpoint.note_explicit(call, key)
        return call.run()

    def confirm(self) -> Pending[None]:
        refuse_if_bare(self._instance, ":confirm")
        return self._confirm()

    async def _confirm(self) -> None:
        instance, origin = self._instance, self._instance.first_checkpoint.origin
        instance.branch()  # refuses a call from inside a step
        if origin and not instance.standing.halt and instance.process.policy.confirming.when_asked:
            await instance.lane.on_engine(origin.confirm())

    def sleep(self, duration: Delay) -> Pending[None]:
        return waits.SleepCall(self._instance, duration).run()

    @overload
    def receive(
        self, name: str, correlation_id: object = None, timeout: Duration | None = None, *, expect: type[T]
    ) -> Pending[T]: ...
    @overload
    def receive(
        self,
        name: str,
        correlation_id: object = None,
        timeout: Duration | None = None,
        *,
        expect: object = None,
    ) -> Pending[Any]: ...
    def receive(
        self,
        name: str,
        correlation_id: object = None,
        timeout: Duration | None = None,
        *,
        expect: object = None,
    ) -> Pending[Any]:
        return _data_of(self.receive_any([name], correlation_id, timeout, expect=expect))

    def receive_any(
        self,
        names: Sequence[str],
        correlation_id: object = None,
        timeout: Duration | None = None,
        *,
        expect: object = None,
    ) -> Pending[Received]:
        return ReceiveCall(self._instance, names, correlation_id, timeout, expect).run()

    def publish(
        self, routing_key: str, body: object, exchange: str = "", **properties: Unpack[Properties]
    ) -> Pending[None]:
        return sends.PublishCall(self._instance, routing_key, body, exchange, properties).publish()

    def reply(self, body: object, **properties: Unpack[Properties]) -> Pending[None]:
        return sends.ReplyCall(self._instance, body, properties).publish()

    @overload
    def request(
        self,
        routing_key: str,
        body: object,
        exchange: str = "",
        timeout: Duration | None = None,
        *,
        expect: type[T],
        **properties: Unpack[Properties],
    ) -> Pending[T]: ...
    @overload
    def request(
        self,
        routing_key: str,
        body: object,
        exchange: str = "",
        timeout: Duration | None = None,
        *,
        expect: object = None,
        **properties: Unpack[Properties],
    ) -> Pending[Any]: ...
    def request(
        self,
        routing_key: str,
        body: object,
        exchange: str = "",
        timeout: Duration | None = None,
        *,
        expect: object = None,
        **properties: Unpack[Properties],
    ) -> Pending[Any]:
        limit = None if timeout is None else waits.duration(timeout, "timeout")
        reader = reader_for(expect)
        return sends.RequestCall(self._instance, routing_key, body, exchange, properties).run(limit, reader)

    @overload
    def spawn(
        self, process: Callable[[Any, T], Awaitable[R]], payload: Payload[T], *, delay: Delay | None = None
    ) -> Pending[AsyncChild[R]]: ...
    @overload
    def spawn(
        self, process: Callable[[Any, T], R], payload: Payload[T], *, delay: Delay | None = None
    ) -> Pending[AsyncChild[R]]: ...
    @overload
    def spawn(
        self, process: str, payload: object, *, delay: Delay | None = None
    ) -> Pending[AsyncChild[Any]]: ...
    def spawn(
        self, process: str | Callable[..., Any], payload: object, *, delay: Delay | None = None
    ) -> Pending[AsyncChild[Any]]:
        instance = self._instance
        found = instance.host.catalog.find(process)
        call = sends.SpawnCall(instance, found, payload, delay)

        async def start() -> AsyncChild[Any]:
            return AsyncChild(instance, (await call.send()).decode(), found.result_type)

        return start()

    @overload
    def transaction(
        self, engine: str, function: Callable[[*Ts], R], /, *args: *Ts, duplicate_key: object = None
    ) -> Pending[R]: ...
    @overload
    def transaction(
        self,
        engine: Engine,
        function: Callable[[Any, *Ts], Awaitable[R]],
        /,
        *args: *Ts,
        duplicate_key: object = None,
    ) -> Pending[R]: ...
    @overload
    def transaction(
        self, engine: Engine, function: Callable[[Any, *Ts], R], /, *args: *Ts, duplicate_key: object = None
    ) -> Pending[R]: ...
    def transaction(  # type: ignore[misc]
        self, engine: Any, function: Callable[..., Any], /, *args: Any, duplicate_key: object = None
    ) -> Pending[Any]:
        return TransactionCall(self._instance, engine, function, args, _key(duplicate_key)).run()

    def restart(self, payload: object) -> Pending[NoReturn]:
        refuse_if_bare(self._instance, ":restart")
        return self._restart(payload)

    async def _restart(self, payload: object) -> NoReturn:
        instance = self._instance
        if instance.flow.cancel_seen:
            instance.branch().told = True
            raise instance.standing.cancellation(f"instance {instance.id}")
        message = instance.process.message_for(payload, like=instance.message)
        await CheckpointCall(instance, ":restart").run()
        instance.next_payload = instance.host.cipher.seal(pack_message(message))
        warn_of_forgotten(instance)
        instance.standing.unwind("restarted")


def step_of(
    instance: Instance, function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[StepDefinition, Callable[[], Any], Digests, Place]:
    """Called by the method that the process has called."""
    frame, arguments = sys._getframe(2), (*args, *kwargs.values()) if kwargs else args
    line = (id(function), frame.f_lasti) if frame.f_code is instance.process.code else None
    if known := instance.process.steps.get(line):
        _, definition, place = known
    else:
        definition = define(function)
        place = locate(definition.name, frame)
        if held := held_by(function):
            arguments = (*arguments, held)
        elif line and is_top_level(function):
            instance.process.steps[line] = function, definition, place
    if not arguments:
        return definition, function, NOTHING, place
    return definition, partial(function, *args, **kwargs), digests(arguments), place


async def _given(value: R) -> R:
    return value


def _key(duplicate_key: object) -> str | None:
    return None if duplicate_key is None else waits.checked_key(duplicate_key, "duplicate_key")


async def _data_of(receiving: Pending[Received]) -> Any:
    return (await receiving).data
