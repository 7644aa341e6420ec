"""Commands to Redis, sent again until it answers. Driver errors are translated here."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

from redis import exceptions as driver
from redis.asyncio.connection import AbstractConnection
from tenacity import wait_random_exponential

from worker.codec import pack_raw
from worker.model.errors import SettingsError, UnavailableError
from worker.model.retrying import retrying
from worker.model.wording import excerpt, redact
from worker.store.script import read_script
from worker.store.topology import Command, Node, Topology

T = TypeVar("T")
log = logging.getLogger("worker.store")

_FAULTS = (driver.RedisError, OSError)
_BACK_OFF = wait_random_exponential(multiplier=0.01, max=0.5)
_MAX_CONNECTIONS = 64
# A connection that has been idle for longer may lead to a former primary, or be dropped by a router.
_MAX_IDLE = 10.0
# Before the first answer, a failure is more likely a wrong address than an outage.
_FIRST_PATIENCE = 2.0


class Link:
    """A small pool of connections on one event loop.

    `patience` is how long a call keeps trying before it raises. None, as in a running worker, is forever.
    """

    def __init__(self, url: str, patience: float | None) -> None:
        self.topology = Topology(url)
        self.patience = patience
        self.reachable = False
        self._ever_reached = False
        self._idle: dict[Node, list[tuple[AbstractConnection, float]]] = {}
        self.on_demotion: Callable[[], None] | None = None
        """Called when a server turns out to have become a replica."""
        self._room = asyncio.Semaphore(_MAX_CONNECTIONS)

    async def call(self, tag: str, *commands: Command) -> list[Any]:
        """Return the replies of commands that are safe to repeat."""

        async def attempt() -> list[Any]:
            return checked(await self.send(tag, commands))

        return await self.persist(attempt)

    async def read(self, tag: str, *commands: Command) -> list[Any]:
        """Like `call`, for reads that must see one moment, or are of an instance. See lua/read.lua."""
        packed = [
            pack_raw([part if isinstance(part, bytes) else str(part) for part in each]) for each in commands
        ]
        return list((await self.call(tag, ("EVAL", read_script(), 1, tag, *packed)))[0])

    async def send(self, tag: str, commands: Sequence[Command]) -> list[Any]:
        """Try once, on one connection. A command's error is returned in its place."""
        async with self._room:
            node = await self.topology.locate(tag)
            idle = self._idle.setdefault(node, [])
            while idle and idle[0][1] < time.monotonic() - _MAX_IDLE:
                await idle.pop(0)[0].disconnect(nowait=True)
            connection = idle.pop()[0] if idle else self.topology.connection(node)
            try:
                replies = await self.topology.exchange(connection, commands)
            except BaseException:
                await connection.disconnect(nowait=True)
                raise
            self._ever_reached = True
            if self._idle.get(node) is idle:
                idle.append((connection, time.monotonic()))
            else:  # the pool was emptied meanwhile, and this one may lead to a former primary
                await connection.disconnect(nowait=True)
            if self.topology.kind == "sentinel" and await self.topology.locate(tag) != node:
                raise driver.ConnectionError("Sentinel has chosen another primary")
            return replies

    async def persist(self, attempt: Callable[[], Awaitable[T]]) -> T:
        """Call `attempt` until it succeeds or patience runs out."""
        began = time.monotonic()
        try:
            result = await attempt()  # the common case does without tenacity's bookkeeping
        except _FAULTS as error:
            await self._after_fault(error, began)
            async for trial in retrying(_FAULTS, _BACK_OFF):
                with trial:
                    try:
                        result = await attempt()
                    except _FAULTS as again:
                        await self._after_fault(again, began)
                        raise
        if not self.reachable and self.patience is None:
            log.info("Redis answers again", extra={"event": "redis_back"})
        self.reachable = True
        return result

    async def close(self) -> None:
        await self.topology.close()
        await self._drop_idle()

    async def _drop_idle(self) -> None:
        idle, self._idle = self._idle, {}
        for connections in idle.values():
            for connection, _ in connections:
                await connection.disconnect(nowait=True)

    async def _after_fault(self, error: Exception, began: float) -> None:
        cause = excerpt(redact(str(error) or type(error).__name__), 200)
        if self.reachable and self.patience is None:
            log.warning("Redis is unavailable, so work pauses: %s", cause, extra={"event": "redis_down"})
        self.reachable = False
        self.topology.forget()
        if isinstance(error, driver.ReadOnlyError) and self.on_demotion:
            self.on_demotion()
        await self._drop_idle()  # the idle connections have most likely met the same fate
        if self.patience is None:
            return
        where = f"Redis at {self.topology.name}"
        if isinstance(error, driver.AuthenticationError):
            raise SettingsError(
                f"{where} refused the login: check the user and password in redis_url"
            ) from None
        if isinstance(error, driver.NoPermissionError):
            raise SettingsError(f"{where} denies this user a command or key: {cause}") from None
        if isinstance(error, driver.MovedError) and self.topology.kind != "cluster":
            raise SettingsError(f"{where} is a Cluster node: begin redis_url with redis+cluster://") from None
        hopeful = self._ever_reached or isinstance(error, driver.BusyLoadingError)
        if time.monotonic() - began >= (self.patience if hopeful else min(self.patience, _FIRST_PATIENCE)):
            raise UnavailableError(f"cannot use {where} ({cause}): start it, or correct redis_url") from None


def checked(replies: list[Any]) -> list[Any]:
    for reply in replies:
        if isinstance(reply, Exception):
            raise reply
    return replies
