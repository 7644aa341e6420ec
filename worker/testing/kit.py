"""`Kit`: an app on the real runtime, with a server and queues that belong to one test."""

from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from typing import Any, Self, TypeVar, Unpack, overload

from worker.app import App
from worker.model.durations import Duration
from worker.model.errors import DefinitionError, UsageError
from worker.model.message import Message
from worker.process.sends import Properties, outgoing_message
from worker.process.waits import duration
from worker.servers import RedisServer
from worker.store.addresses import Address
from worker.testing import sending
from worker.testing.crashes import CrashTest
from worker.testing.gate import Boundary
from worker.testing.handle import KitHandle, decoded
from worker.testing.server import checked_settings, embedded_server, on_server
from worker.testing.world import World

R = TypeVar("R")


class Kit:
    """Use it with `with`, or get one from the `worker_kit` fixture. It belongs to one thread.

    Each call returns once the app has done all that it can without another message or a timer, and
    raises `KitError` if that takes longer than `timeout`. `settings` are a worker's, apart from those
    of its servers. WORKER_* variables and worker.toml are never read.
    """

    def __init__(self, app: App, *, timeout: Duration = 10, **settings: Any) -> None:
        if not isinstance(app, App) or not app._declarations:
            raise DefinitionError("the test kit takes an App that has a process: Kit(app)")
        self._app = app
        self._timeout = duration(timeout, "timeout")
        self._settings = checked_settings(settings)
        self._cleanup = ExitStack()
        self._server: RedisServer | None = None
        self._current: World | None = None
        self._crashing = False

    def __enter__(self) -> Self:
        if self._server is not None:
            raise UsageError("this kit is running already")
        with ExitStack() as cleanup:
            self._server = cleanup.enter_context(embedded_server())
            cleanup.callback(setattr, self, "_server", None)
            cleanup.callback(setattr, self._app, "_default_client", self._app._default_client)
            cleanup.callback(self._close_world)
            self._new_world()
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    @overload
    def send(
        self, to: Callable[[Any, Any], Awaitable[R]], body: object, **properties: Unpack[Properties]
    ) -> KitHandle[R]: ...
    @overload
    def send(
        self, to: Callable[[Any, Any], R], body: object, **properties: Unpack[Properties]
    ) -> KitHandle[R]: ...
    @overload
    def send(
        self, to: str, body: object, *, exchange: str = "", **properties: Unpack[Properties]
    ) -> KitHandle[Any]: ...
    def send(
        self,
        to: Callable[..., Any] | str,
        body: object,
        *,
        exchange: str = "",
        **properties: Unpack[Properties],
    ) -> KitHandle[Any]:
        """Publish to a process's queue, to a queue by name, or with a routing key to an exchange.

        The message gets a new `message_id` and its own `reply_to`, unless they are given. "" is none.
        """
        __tracebackhide__ = True
        world = self._world
        if isinstance(to, str):
            return sending.send(world, to, body, exchange, properties)
        process = world.catalog.find(to)
        return sending.send(world, process.policy.queue, body, exchange, properties, process.name)

    def send_callback(
        self,
        target: KitHandle[Any] | str,
        name: str,
        payload: object = None,
        *,
        correlation_id: object = None,
    ) -> None:
        """Send a callback to an instance, or to a process's name and a correlation id."""
        __tracebackhide__ = True
        world = self._world
        world.settle()
        where = target if isinstance(target, str) else target.id
        world.client.send_callback(where, name, payload, correlation_id=correlation_id)
        world.settle()

    def answer(self, request: Message, body: object) -> None:
        """Answer a `ctx.request`, which is one of the messages in `published()`."""
        __tracebackhide__ = True
        world = self._world
        world.settle()
        properties: Properties = {"correlation_id": request.correlation_id or ""}
        if not world.queues.route(outgoing_message(request.reply_to or "", body, "", properties)):
            raise UsageError("only a message that ctx.request published in this run can be answered")
        world.settle()

    def tick(self, process: Callable[..., Any] | str) -> KitHandle[Any]:
        """Start the next tick of a process's schedule now. In the kit, no schedule ticks by itself."""
        __tracebackhide__ = True
        world = self._world
        world.settle()
        found = world.tick(world.catalog.find(process).policy)
        world.settle()
        return KitHandle(world, found, created=isinstance(found, Address))

    def instances(self, process: Callable[..., Any] | str | None = None) -> list[KitHandle[Any]]:
        """Return the instances of one process or of all, children too, oldest first."""
        world = self._world
        world.settle()
        reply_to = {each.address: each.message.reply_to for each in world.starts if each.created}
        addresses = map(
            Address.parse, world.ids(None if process is None else world.catalog.find(process).name)
        )
        return [KitHandle(world, each, created=True, reply_to=reply_to.get(each)) for each in addresses]

    def published(self, routing_key: str | None = None, *, repeats: bool = False) -> list[Message]:
        """Return what the app has published, in order. Replies are read from the handle.

        A crash can publish a message twice with one `message_id`, and only `repeats=True` shows both.
        """
        self._world.settle()
        messages = [
            each
            for each in self._world.queues.published
            if routing_key in (None, each.routing_key)
            and not (sending.is_dead(each) or each.routing_key.startswith(sending.REPLIES))
        ]
        return decoded(messages, repeats=repeats)

    def dead_messages(self) -> list[Message]:
        """Return the messages in the dead queues. The header `x-worker-reason` says why each is there."""
        self._world.settle()
        return decoded([each for each in self._world.queues.published if sending.is_dead(each)])

    def crash_test(
        self,
        scenario: Callable[[], object],
        *,
        reset: Callable[[], object] | None = None,
        check: Callable[[], object] | None = None,
        same_path: bool = True,
        allow_loss: bool = False,
    ) -> list[str]:
        """Run a scenario once as it is, and then with a crash at each boundary. Returns the boundaries.

        Each run has empty queues and an empty Redis, `reset` before it and `check` after it. The first
        that fails raises `CrashTestError`, and the kit stays as that run left it. A run also fails if a
        resumed instance takes another path (unless `same_path=False`), or if the crash loses a message
        that was confirmed before its first checkpoint (unless `allow_loss=True`).
        """
        __tracebackhide__ = True
        self._world.settle()
        if self._crashing:
            raise UsageError("a crash test cannot run inside another")
        self._crashing = True
        try:
            test = CrashTest(
                self._close_world, self._new_world, scenario, reset, check, same_path, allow_loss
            )
            tried = test.run()
        finally:
            self._crashing = False
        self._new_world()
        return tried

    @property
    def _world(self) -> World:
        if self._current is None:
            raise UsageError("the kit is not running: use it inside `with Kit(app) as kit`, and not in reset")
        return self._current

    def _new_world(self, crash_at: Boundary | None = None) -> World:
        assert self._server is not None
        self._close_world()
        self._current = World(self._app, on_server(self._settings, self._server), self._timeout, crash_at)
        return self._current

    def _close_world(self) -> None:
        world, self._current = self._current, None
        if world is not None:
            world.close()
