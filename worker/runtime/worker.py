"""`Worker`: an engine on a thread of its own, started and stopped from any other."""

import asyncio
import os
import re
import socket
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from worker.broker.connection import Lend
from worker.broker.interface import Broker
from worker.broker.rabbit import RabbitBroker
from worker.model.errors import UsageError
from worker.model.settings import Settings
from worker.process.definition import Catalog
from worker.process.host import Hooks, Observer
from worker.runtime import monitoring
from worker.runtime.core import Core, log
from worker.runtime.engine import Engine
from worker.runtime.program.beats import LeaseKeeper
from worker.runtime.program.forks import EngineLoop
from worker.store.store import Store

if TYPE_CHECKING:
    from worker.runtime.monitoring.monitor import Monitor


class Worker:
    """A worker inside this OS process. Get one from `app.worker()`; it can be started once.

    It installs no signal handlers and configures no logging. Use it with `with` or `async with`.
    """

    def __init__(
        self,
        settings: Settings,
        catalog: Catalog,
        hooks: Hooks,
        *,
        observers: Sequence[Observer] = (),
        make_broker: Callable[[Settings, str, Lend], Broker] = RabbitBroker,
        is_simulated: bool = False,
    ) -> None:
        host = re.sub(r"[^A-Za-z0-9-]", "", socket.gethostname().partition(".")[0])[:32]
        self.id = f"{host}-{os.getpid()}-{os.urandom(4).hex()}"
        """New at each start, like the lease that it names."""
        self.settings = settings
        self._catalog = catalog
        self._hooks = hooks
        self._observers = observers
        self._make_broker = make_broker
        self._is_simulated = is_simulated
        """In the test kit, whose crashes must come at every boundary that a busy worker would have."""
        self._engine: Engine | None = None
        self._monitor: Monitor | None = None
        self._started: Future[None] = Future()
        self._stop_with: Future[float | None] = Future()
        self._thread = threading.Thread(target=self._run, name="worker-engine", daemon=True)

    def start(self) -> None:
        """Return once it is consuming, or raise a `WorkerError` that names what is wrong."""
        if self._thread.ident is not None:
            raise UsageError("a worker can be started only once: get another from app.worker()")
        if self.settings.http:  # first, so that a taken port is found before any message is
            self._monitor = monitoring.serve_for_worker(
                self.settings.http, self.settings.lease, self.problems
            )
        self._thread.start()
        try:
            self._started.result()
        except BaseException:
            self.stop(0)
            raise

    def stop(self, grace: float | None = None) -> None:
        """Let running steps end, hand the instances over and return. `grace` defaults to `shutdown_grace`."""
        self._ask_to_stop(self.settings.shutdown_grace if grace is None else grace)
        self.wait()
        if self._monitor:
            self._monitor.close()

    def wait(self, timeout: float | None = None) -> bool:
        """Block until the worker has stopped. Returns False if the time ran out first."""
        if self._thread.ident is not None:
            self._thread.join(timeout)
        return not self._thread.is_alive()

    def problems(self) -> list[str]:
        """Return what keeps the worker from taking messages now. Empty means that it is ready."""
        if self._engine is None or not self._started.done() or not self._thread.is_alive():
            return ["the worker is not running"]
        return self._engine.problems()

    @property
    def http_address(self) -> str | None:
        """Where health checks and metrics are served, with the port that was chosen if `http` gave 0."""
        return self._monitor.address if self._monitor else None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    async def __aenter__(self) -> Self:
        await asyncio.to_thread(self.start)
        return self

    async def __aexit__(self, *exception: object) -> None:
        await asyncio.to_thread(self.stop)

    def _keeper(self) -> LeaseKeeper:
        policies = [process.policy for process in self._catalog.latest.values()]
        tags = [each.tag(self.settings.namespace) for policy in policies for each in policy.all_partitions]
        return LeaseKeeper(self.id, self.settings, [] if self._is_simulated else tags)

    def _ask_to_stop(self, grace: float | None) -> None:
        """With no grace at all, it stops as a crash would: nothing more is written."""
        with suppress(Exception):  # only the first request counts
            self._stop_with.set_result(grace)

    def _run(self) -> None:
        try:
            with self._keeper() as keeper, asyncio.Runner(loop_factory=EngineLoop) as runner:
                runner.run(self._main(keeper))
        except BaseException as error:
            if self._started.done():
                raise
            self._started.set_exception(error)

    async def _main(self, keeper: LeaseKeeper) -> None:
        settings = self.settings
        store = Store(settings, self.id, lease=settings.lease, patience=30)
        broker = self._make_broker(settings, self.id, keeper.lend)
        core = Core(settings, self._catalog, store, broker, self._observers)
        core.takes_shortcuts = core.ticks_by_itself = not self._is_simulated
        if self._monitor:
            self._monitor.watch(core)
        # Last, since one of the app's own hooks may set the tracer provider.
        startup: list[Callable[[], Any]] = [*self._hooks.startup, partial(monitoring.trace_if_wanted, core)]
        self._engine = engine = Engine(core, replace(self._hooks, startup=startup))
        stop: asyncio.Future[Any] = asyncio.wrap_future(self._stop_with)
        starting = asyncio.create_task(engine.start())
        try:
            await asyncio.wait([starting, stop], return_when=asyncio.FIRST_COMPLETED)
            if starting.done():
                if starting.exception() and core.work:  # from the queues that it had begun to consume
                    await engine.stop(settings.shutdown_grace)
                starting.result()
                names = ", ".join(self._catalog.latest) or "the sweeper alone"
                log.info("worker %s is ready: %s", self.id, names, extra={"event": "ready"})
            starting.cancel()
            self._started.set_result(None)
            if (grace := await stop) is not None:
                await engine.stop(grace)
        finally:
            await engine.close()
        log.info("worker %s has stopped", self.id, extra={"event": "stopped"})
