"""`Client`: `AsyncClient`'s methods, blocking. The command line and the web page use only this."""

import functools
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, overload

from worker.client import pruning
from worker.client.async_client import AsyncClient
from worker.client.handle import Handle
from worker.client.session import Servers
from worker.model.durations import Delay, Duration
from worker.model.settings import Settings
from worker.process.definition import Payload
from worker.process.stepping.running import run_through

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")


class _Calls(AsyncClient):
    """Its awaits block, so its coroutines run straight through."""

    async def _run(self, work: Callable[[Servers], Coroutine[Any, Any, R]]) -> R:
        return self._session.run(work)


def _blocking(
    method: Callable[Concatenate[AsyncClient, P], Coroutine[Any, Any, R]],
) -> Callable[Concatenate["Client", P], R]:
    @functools.wraps(method)
    def call(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> R:
        return run_through(method(self._calls, *args, **kwargs))

    return call


class Client:
    """Safe to share between threads. It connects at its first use, and needs RabbitMQ only for queues.

    Settings come from the keyword arguments, then WORKER_* variables, then `config` or ./worker.toml.
    """

    def __init__(self, config: str | Path | Settings | None = None, **settings: Any) -> None:
        self._calls = _Calls(config, **settings)
        self.settings, self._session = self._calls.settings, self._calls._session

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections. A later call opens them again."""
        self._session.close()

    @overload
    def start(
        self,
        process: Callable[[Any, T], Awaitable[R]],
        payload: Payload[T],
        duplicate_key: object = None,
        *,
        headers: Mapping[str, object] | None = None,
        timeout: Duration = 30,
        delay: Delay | None = None,
    ) -> Handle[R]: ...
    @overload
    def start(
        self,
        process: str,
        payload: object,
        duplicate_key: object = None,
        *,
        headers: Mapping[str, object] | None = None,
        timeout: Duration = 30,
        delay: Delay | None = None,
    ) -> Handle[Any]: ...
    @overload
    def start(
        self,
        process: Callable[[Any, T], R],
        payload: Payload[T],
        duplicate_key: object = None,
        *,
        headers: Mapping[str, object] | None = None,
        timeout: Duration = 30,
        delay: Delay | None = None,
    ) -> Handle[R]: ...
    def start(
        self,
        process: Callable[..., Any] | str,
        payload: object,
        duplicate_key: object = None,
        *,
        headers: Mapping[str, object] | None = None,
        timeout: Duration = 30,
        delay: Delay | None = None,
    ) -> Handle[Any]:
        """Return once exactly one instance exists for the key, and will be run.

        The key defaults to the process's key rule, and then to a new one. Lost replies and outages are
        retried for `timeout`. After that it raises `UnavailableError` if nothing was started, and
        `StartUnknownError` if it cannot know; calling again with the same key is then safe. With `delay`, a
        duration or an aware `datetime`, the instance holds its key at once and begins later.
        """
        return run_through(
            self._calls.start(process, payload, duplicate_key, headers=headers, timeout=timeout, delay=delay)
        ).blocking

    @overload
    async def start_async(
        self,
        process: Callable[[Any, T], Awaitable[R]],
        payload: Payload[T],
        duplicate_key: object = None,
        *,
        headers: Mapping[str, object] | None = None,
        timeout: Duration = 30,
        delay: Delay | None = None,
    ) -> Handle[R]: ...
    @overload
    async def start_async(
        self,
        process: str,
        payload: object,
        duplicate_key: object = None,
        *,
        headers: Mapping[str, object] | None = None,
        timeout: Duration = 30,
        delay: Delay | None = None,
    ) -> Handle[Any]: ...
    @overload
    async def start_async(
        self,
        process: Callable[[Any, T], R],
        payload: Payload[T],
        duplicate_key: object = None,
        *,
        headers: Mapping[str, object] | None = None,
        timeout: Duration = 30,
        delay: Delay | None = None,
    ) -> Handle[R]: ...
    async def start_async(
        self,
        process: Callable[..., Any] | str,
        payload: object,
        duplicate_key: object = None,
        *,
        headers: Mapping[str, object] | None = None,
        timeout: Duration = 30,
        delay: Delay | None = None,
    ) -> Handle[Any]:
        """`start`, without blocking the caller's event loop."""
        starter = self._calls._starter(process, payload, duplicate_key, headers, timeout, delay)
        return (await self._session.run_async(starter)).blocking

    def handle(self, instance_id: str) -> Handle[Any]:
        """Return a handle for an instance that was started earlier, or raise `NotFoundError`."""
        return run_through(self._calls.handle(instance_id)).blocking

    def by_key(self, process: Callable[..., Any] | str, key: object) -> Handle[Any]:
        """Return a handle for the instance that holds a duplicate key, or raise `NotFoundError`."""
        return run_through(self._calls.by_key(process, key)).blocking

    def rerun(self, instance_id: str, from_step: str | None = None, payload: object = None) -> Handle[Any]:
        """Start an instance that has ended anew, with its outcomes before `from_step`."""
        return run_through(self._calls.rerun(instance_id, from_step, payload)).blocking

    def prune_transactions(self, engine: Any, older_than: Duration = "1d") -> int:
        """Delete old rows of `ctx.transaction`'s table that no instance can need again. Returns how many."""
        return pruning.prune(self._session, self.settings.namespace, engine, older_than)

    get = _blocking(AsyncClient.get)
    list = _blocking(AsyncClient.list)
    find = _blocking(AsyncClient.find)
    stats = _blocking(AsyncClient.stats)
    serial_keys = _blocking(AsyncClient.serial_keys)
    send_callback = _blocking(AsyncClient.send_callback)
    retry = _blocking(AsyncClient.retry)
    cancel = _blocking(AsyncClient.cancel)
    pause = _blocking(AsyncClient.pause)
    resume = _blocking(AsyncClient.resume)
    purge = _blocking(AsyncClient.purge)
    stop_intake = _blocking(AsyncClient.stop_intake)
    start_intake = _blocking(AsyncClient.start_intake)
    send = _blocking(AsyncClient.send)
    queues = _blocking(AsyncClient.queues)
    dead_messages = _blocking(AsyncClient.dead_messages)
    dead_message = _blocking(AsyncClient.dead_message)
    replay_dead = _blocking(AsyncClient.replay_dead)
    doctor = _blocking(AsyncClient.doctor)
    check = _blocking(AsyncClient.check)
