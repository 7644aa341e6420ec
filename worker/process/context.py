"""`ctx`: two thin faces, for `def` and `async def`, on one implementation."""

import sys
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from functools import partial
from typing import Any, Generic, NoReturn, ParamSpec, TypeVar, TypeVarTuple, Unpack, overload

from worker.codec import pack_message
from worker.model.durations import Duration
from worker.model.errors import InstanceCancelledError, UsageError
from worker.model.message import Message
from worker.process import sends, waits
from worker.process.compensations import Compensation
from worker.process.definition import Payload
from worker.process.first_checkpoint import CheckpointCall
from worker.process.instance import Instance
from worker.process.journal.identity import NOTHING, Digests, digests, held_by
from worker.process.journal.source import Place, locate, locate_in_process
from worker.process.progress import Progress
from worker.process.receiving import ReceiveCall, Received, reader_for
from worker.process.running import Saved, run_through
from worker.process.sends import Properties
from worker.process.sql.libraries import Engine
from worker.process.step_options import StepDefinition, define
from worker.process.steps import StepCall
from worker.process.transactions import TransactionCall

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


class Child(Generic[R]):
    """A child instance, as its parent sees it."""

    def __init__(self, child: AsyncChild[R]) -> None:
        self.id = child.id
        self._child = child

    def result(self) -> R:
        """Wait for the child's result. Raises `InstanceFailedError` if it failed or was cancelled."""
        return run_through(self._child.result())


class _Facts:
    __slots__ = ("_instance",)

    def __init__(self, instance: Instance) -> None:
        self._instance = instance

    @property
    def message(self) -> Message:
        """The message that started the instance."""
        return self._instance.message

    @property
    def instance_id(self) -> str:
        return self._instance.id

    @property
    def recovered(self) -> bool:
        """Whether the instance has ever been taken over from a worker that died."""
        return self._instance.recovered

    def add_compensation(self, function: Callable[P, object], /, *args: P.args, **kwargs: P.kwargs) -> None:
        """Add a step that runs if the instance fails or is cancelled. The last one added runs first.

        It is never awaited.
        """
        self._instance.branch()  # refuses a call from inside a step
        if isinstance(getattr(function, "__self__", None), _Facts):
            raise UsageError(
                "a compensation is a step, and cannot use ctx: make that call in an except block"
            )
        compensation = Compensation(*_step_of(self._instance, function, args, kwargs))
        if not self._instance.flow.is_undoing:
            self._instance.compensations.append(compensation)

    def _set_progress(self, value: object) -> None:
        self._instance.progress = self._instance.progress or Progress(self._instance)
        self._instance.progress.set(value)


class AsyncContext(_Facts):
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
        return StepCall(self._instance, *_step_of(self._instance, function, args, kwargs)).run()

    def set_progress(self, value: object) -> Awaitable[None]:
        self._set_progress(value)
        return Saved()

    def patched(self, name: str) -> Pending[bool]:
        return _given(self._instance.patches.answer(name))

    def checkpoint(self, duplicate_key: object = None) -> Pending[None]:
        key = _key(duplicate_key)
        call = CheckpointCall(self._instance, ":checkpoint", key)
        self._instance.first_checkpoint.note_explicit(call, key)
        return call.run()

    async def confirm(self) -> None:
        instance, origin = self._instance, self._instance.first_checkpoint.origin
        instance.branch()  # refuses a call from inside a step
        if origin and not instance.standing.halt and instance.process.policy.confirming.when_asked:
            await instance.lane.on_engine(origin.confirm())

    def sleep(self, duration: Duration) -> Pending[None]:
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
        self, process: Callable[[Any, T], Awaitable[R]], payload: Payload[T]
    ) -> Pending[AsyncChild[R]]: ...
    @overload
    def spawn(self, process: Callable[[Any, T], R], payload: Payload[T]) -> Pending[AsyncChild[R]]: ...
    @overload
    def spawn(self, process: str, payload: object) -> Pending[AsyncChild[Any]]: ...
    def spawn(self, process: str | Callable[..., Any], payload: object) -> Pending[AsyncChild[Any]]:
        instance = self._instance
        found = instance.host.catalog.find(process)
        call = sends.SpawnCall(instance, found, payload)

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

    async def restart(self, payload: object) -> NoReturn:
        instance = self._instance
        if instance.flow.cancel_seen:
            instance.branch().told = True
            raise InstanceCancelledError(f"instance {instance.id} was cancelled")
        message = instance.process.message_for(payload, like=instance.message)
        await CheckpointCall(instance, ":restart").run()
        instance.next_payload = instance.host.cipher.seal(pack_message(message))
        instance.standing.unwind("restarted")


class Context(_Facts):
    """The `ctx` of a `def` process. On a resume the function is called again, and recorded calls
    return at once, so the code between them must take the same path each time."""

    __slots__ = ("_calls",)

    def __init__(self, instance: Instance) -> None:
        super().__init__(instance)
        self._calls = AsyncContext(instance)

    @overload
    def step(self, function: Callable[P, Awaitable[R]], /, *args: P.args, **kwargs: P.kwargs) -> R: ...
    @overload
    def step(self, function: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> R: ...
    def step(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Run a function, checkpoint its outcome and return it. Once checkpointed it never runs again.

        Raises `StepError` when it has used up its attempts: three, unless `@step` says otherwise.
        """
        return run_through(StepCall(self._instance, *_step_of(self._instance, function, args, kwargs)).run())

    def set_progress(self, value: object) -> None:
        """Show a value to callers and on the page. A resumed run never moves it back."""
        self._set_progress(value)

    def patched(self, name: str) -> bool:
        """Return False if this instance had passed this point before the call was here, and else True.

        The answer is recorded, and is the same for every call with this name.
        """
        return self._instance.patches.answer(name)

    def checkpoint(self, duplicate_key: object = None) -> None:
        """Store the instance now. Only its first checkpoint can store a duplicate key.

        Raises `DuplicateError` if another instance holds the key. Uncaught, the message is confirmed
        and counted.
        """
        run_through(self._calls.checkpoint(duplicate_key))

    def confirm(self) -> None:
        """Acknowledge the starting message, under `confirm="manual"`.

        On a resumed instance it does nothing.
        """
        run_through(self._calls.confirm())

    def sleep(self, duration: Duration) -> None:
        """Wait on a durable timer, holding no thread, lease or delivery."""
        run_through(self._calls.sleep(duration))

    @overload
    def receive(
        self, name: str, correlation_id: object = None, timeout: Duration | None = None, *, expect: type[T]
    ) -> T: ...
    @overload
    def receive(
        self,
        name: str,
        correlation_id: object = None,
        timeout: Duration | None = None,
        *,
        expect: object = None,
    ) -> Any: ...
    def receive(
        self,
        name: str,
        correlation_id: object = None,
        timeout: Duration | None = None,
        *,
        expect: object = None,
    ) -> Any:
        """Wait for a callback and return its decoded body, or raise `ReceiveTimeoutError`.

        The correlation id defaults to the instance id. A callback that came early is matched too. With
        `expect`, the body is given as that type. One that does not fit goes to the dead queue, and the wait
        stays open.
        """
        return run_through(self._calls.receive(name, correlation_id, timeout, expect=expect))

    def receive_any(
        self,
        names: Sequence[str],
        correlation_id: object = None,
        timeout: Duration | None = None,
        *,
        expect: object = None,
    ) -> Received:
        """Like `receive`, for whichever of several callbacks comes first. The others stay unclaimed."""
        return run_through(self._calls.receive_any(names, correlation_id, timeout, expect=expect))

    def publish(
        self, routing_key: str, body: object, exchange: str = "", **properties: Unpack[Properties]
    ) -> None:
        """Store a message with a checkpoint.

        It is sent at least once, in order, always with one `message_id`.
        """
        run_through(self._calls.publish(routing_key, body, exchange, **properties))

    def reply(self, body: object, **properties: Unpack[Properties]) -> None:
        """Publish to the starting message's `reply_to`.

        If nobody is there, that is recorded and is no error.
        """
        run_through(self._calls.reply(body, **properties))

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
    ) -> T: ...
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
    ) -> Any: ...
    def request(
        self,
        routing_key: str,
        body: object,
        exchange: str = "",
        timeout: Duration | None = None,
        *,
        expect: object = None,
        **properties: Unpack[Properties],
    ) -> Any:
        """Publish with `reply_to` and `correlation_id`, and wait for the answer's decoded body.

        Raises `ReceiveTimeoutError`. `expect` is as in `receive`.
        """
        return run_through(
            self._calls.request(routing_key, body, exchange, timeout, expect=expect, **properties)
        )

    @overload
    def spawn(self, process: Callable[[Any, T], Awaitable[R]], payload: Payload[T]) -> Child[R]: ...
    @overload
    def spawn(self, process: Callable[[Any, T], R], payload: Payload[T]) -> Child[R]: ...
    @overload
    def spawn(self, process: str, payload: object) -> Child[Any]: ...
    def spawn(self, process: str | Callable[..., Any], payload: object) -> Child[Any]:
        """Start a process of this app as a child with its own checkpoints, once however often this
        resumes."""
        return Child(run_through(self._calls.spawn(process, payload)))

    @overload
    def transaction(
        self, engine: str, function: Callable[[*Ts], R], /, *args: *Ts, duplicate_key: object = None
    ) -> R: ...
    @overload
    def transaction(
        self,
        engine: Engine,
        function: Callable[[Any, *Ts], Awaitable[R]],
        /,
        *args: *Ts,
        duplicate_key: object = None,
    ) -> R: ...
    @overload
    def transaction(
        self, engine: Engine, function: Callable[[Any, *Ts], R], /, *args: *Ts, duplicate_key: object = None
    ) -> R: ...
    def transaction(  # type: ignore[misc]
        self, engine: Any, function: Callable[..., Any], /, *args: Any, duplicate_key: object = None
    ) -> Any:
        """Run `function(connection, *args)` as a step whose SQL writes commit exactly once.

        Given the alias of a Django database instead of an engine, it calls `function(*args)` in `atomic`.
        As the first checkpoint it can carry the duplicate key, and a duplicate then commits nothing.
        """
        return run_through(self._calls.transaction(engine, function, *args, duplicate_key=duplicate_key))

    def restart(self, payload: object) -> NoReturn:
        """Begin again as the same instance, with this payload, no recorded steps and new idempotency keys."""
        run_through(self._calls.restart(payload))


def _step_of(
    instance: Instance, function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[StepDefinition, Callable[[], Any], Digests, Place]:
    """Called by the method that the process has called."""
    definition = define(function)
    frame = sys._getframe(2)
    place = (locate_in_process if frame.f_code is instance.process.code else locate)(definition.name, frame)
    arguments = (*args, *kwargs.values()) if kwargs else args
    if held := held_by(function):
        arguments = (*arguments, held)
    if not arguments:
        return definition, function, NOTHING, place
    return definition, partial(function, *args, **kwargs), digests(arguments), place


async def _given(value: R) -> R:
    return value


def _key(duplicate_key: object) -> str | None:
    return None if duplicate_key is None else waits.checked_key(duplicate_key, "duplicate_key")


async def _data_of(receiving: Pending[Received]) -> Any:
    return (await receiving).data
