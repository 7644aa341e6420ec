"""A client's connections, on a background loop that any thread or other loop can use."""

import asyncio
import os
import threading
import time
import weakref
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

from worker.broker.rabbit import RabbitBroker
from worker.model.errors import NotFoundError
from worker.model.settings import Settings
from worker.model.wording import excerpt, suggest
from worker.process.policy import Policy
from worker.store.encrypting import is_encrypted, no_keys, refuse_old_workers
from worker.store.store import Store

T = TypeVar("T")
_RECHECK = 10


class Servers:
    """What a client's coroutines work with. RabbitMQ is connected to only when something needs it."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.store = Store(settings, f"client-{os.urandom(8).hex()}")
        self.registered: set[str] = set()
        self._may_store_until: dict[str, float] = {}
        self._broker: RabbitBroker | None = None
        self._connecting = asyncio.Lock()

    async def broker(self) -> RabbitBroker:
        async with self._connecting:
            self._broker = self._broker or RabbitBroker(self.settings, self.store.sender.id)
            await self._broker.connect()
            return self._broker

    async def policies(self, process: str | None = None) -> list[Policy]:
        """Return the policy of one process, or of all that have been registered in the namespace."""
        listed = await self.store.processes()
        if process is not None and process not in listed:
            raise NotFoundError(
                f"namespace {self.settings.namespace} has no process "
                f"{excerpt(process)!r}{suggest(process, listed)}: "
                "a process is listed once a worker has run it"
            )
        return [Policy.from_description(each) for name, each in listed.items() if process in (None, name)]

    async def check_may_store(self, process: str) -> None:
        """Raise `SettingsError` if this client and a process's workers disagree on encryption."""
        if time.monotonic() >= self._may_store_until.get(process, 0):
            if self.store.cipher.encrypts:
                await refuse_old_workers(self.store, process)
            elif not self.settings.encryption_keys and await is_encrypted(self.store, process):
                raise no_keys(process)
            self._may_store_until[process] = time.monotonic() + _RECHECK

    async def close(self) -> None:
        if self._broker is not None:
            await self._broker.close()
        await self.store.close()


class _Running:
    def __init__(self, settings: Settings) -> None:
        self.pid = os.getpid()
        self.servers = Servers(settings)
        self.loop = asyncio.new_event_loop()
        self._closing = asyncio.Event()
        self._thread = threading.Thread(target=self._run, name="worker-client", daemon=True)
        self._thread.start()

    def close(self) -> None:
        if self.pid == os.getpid():
            self.loop.call_soon_threadsafe(self._closing.set)
            if threading.current_thread() is not self._thread:
                self._thread.join(10)

    def _run(self) -> None:
        async def serve() -> None:
            await self._closing.wait()
            await self.servers.close()

        with asyncio.Runner(loop_factory=lambda: self.loop) as runner:
            runner.run(serve())


class Session:
    """Starts at its first use, and again after `close` or a fork. It closes when it is collected."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._lock = threading.Lock()
        self._running: _Running | None = None
        self._close: Callable[[], object] = lambda: None

    def run(self, work: Callable[[Servers], Coroutine[Any, Any, T]]) -> T:
        future = self._submit(work)
        try:
            return future.result()
        finally:
            future.cancel()  # after Ctrl-C

    def run_async(self, work: Callable[[Servers], Coroutine[Any, Any, T]]) -> Awaitable[T]:
        return asyncio.wrap_future(self._submit(work))

    def close(self) -> None:
        with self._lock:
            self._running = None
            self._close()

    def _submit(self, work: Callable[[Servers], Coroutine[Any, Any, T]]) -> Future[T]:
        with self._lock:
            if self._running is None or self._running.pid != os.getpid():
                self._running = _Running(self._settings)
                self._close = weakref.finalize(self, self._running.close)
            return asyncio.run_coroutine_threadsafe(work(self._running.servers), self._running.loop)
