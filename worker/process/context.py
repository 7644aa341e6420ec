"""The `ctx` of a `def` process: a thin, blocking face on `AsyncContext`."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any, Generic, NoReturn, ParamSpec, TypeVar, TypeVarTuple, Unpack, overload

from worker.model.durations import Delay, Duration
from worker.process.async_context import AsyncChild, AsyncContext, Facts, step_of
from worker.process.definition import Payload
from worker.process.instance import Instance
from worker.process.receiving import Received
from worker.process.sends import Properties
from worker.process.sql.libraries import Engine
from worker.process.stepping.running import run_through
from worker.process.stepping.steps import StepCall

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")
Ts = TypeVarTuple("Ts")


class Child(Generic[R]):
    """A child instance, as its parent sees it."""

    def __init__(self, child: AsyncChild[R]) -> None:
        self.id = child.id
        self._child = child

    def result(self) -> R:
        """Wait for the child's result. Raises `InstanceFailedError` if it failed or was cancelled."""
        return run_through(self._child.result())


class Context(Facts):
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
        instance = self._instance
        definition, work, identity, place = step_of(instance, function, args, kwargs)
        return run_through(instance.flow.outcome(StepCall(instance, definition, work, identity, place)))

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

    def sleep(self, duration: Delay) -> None:
        """Wait for so long, or until an aware `datetime`, holding no thread, lease or delivery."""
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
    def spawn(
        self, process: Callable[[Any, T], Awaitable[R]], payload: Payload[T], *, delay: Delay | None = None
    ) -> Child[R]: ...
    @overload
    def spawn(
        self, process: Callable[[Any, T], R], payload: Payload[T], *, delay: Delay | None = None
    ) -> Child[R]: ...
    @overload
    def spawn(self, process: str, payload: object, *, delay: Delay | None = None) -> Child[Any]: ...
    def spawn(
        self, process: str | Callable[..., Any], payload: object, *, delay: Delay | None = None
    ) -> Child[Any]:
        """Start a process of this app as a child with its own checkpoints, once however often this
        resumes. With `delay`, a duration or an aware `datetime`, it begins later."""
        return Child(run_through(self._calls.spawn(process, payload, delay=delay)))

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
