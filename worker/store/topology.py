"""Which Redis server holds a key now: the only one, Sentinel's primary, or a Cluster's shard."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any
from urllib.parse import unquote, urlsplit

import hiredis
from redis.asyncio.connection import AbstractConnection, Connection, parse_url
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.crc import key_slot
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import RedisError, ResponseError
from redis.exceptions import TimeoutError as RedisTimeoutError

from worker.model.errors import SettingsError
from worker.store.patience import TimeoutInRounds
from worker.store.sentinels import Sentinels

Node = tuple[str, int]
Command = Sequence[str | bytes | int]

_SOCKET_TIMEOUT = 5.0
_pack_command: Callable[[Any], bytes] = hiredis.pack_command  # redis-py adds three calls for each argument


class Topology:
    """Reads `redis_url`, and makes connections.

    redis-py's Sentinel and Cluster clients choose a connection for each command and retry by
    themselves. A batch and its WAIT must share one connection, so only its connections are used.
    """

    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        scheme, _, self.kind = parts.scheme.partition("+")
        credentials, at, hosts = parts.netloc.rpartition("@")
        path = parts.path
        service = ""
        if self.kind == "sentinel":
            service, _, database = path[1:].partition("/")
            service, path = unquote(service), f"/{database}"
        self.name = hosts or path
        self._seeds = [self._node(host) for host in hosts.split(",")] if hosts else [("", 0)]
        try:
            given = parse_url(f"{scheme}://{credentials}{at}{hosts.split(',')[0]}{path}?{parts.query}")
        except ValueError as error:
            raise SettingsError(f"redis_url: {error}") from None
        self._options: dict[str, Any] = {"socket_timeout": _SOCKET_TIMEOUT, **given}
        self._options.setdefault("socket_connect_timeout", None)  # the timeout of its first use covers it
        if "ssl_certfile" in self._options:
            # The key may be in the same file. Before 7.2, redis-py would then present no certificate.
            self._options.setdefault("ssl_keyfile", self._options["ssl_certfile"])
        # The writer repeats batches itself, and reads replies in their plain RESP2 form.
        self._options |= {"retry": Retry(NoBackoff(), 0), "protocol": 2, "decode_responses": False}
        self._class = self._options.pop("connection_class", Connection)
        login = {
            "username": self._options.pop("sentinel_username", None),
            "password": self._options.pop("sentinel_password", None),
            "db": 0,
        }
        self.socket_timeout: float = self._options["socket_timeout"]
        self._options["socket_timeout"] = None
        self._shards: list[tuple[int, int, Node]] = []
        self._finding = asyncio.Lock()
        self._doubts = 0
        self._sentinels = Sentinels(self, self._seeds, service, login, self.forget) if service else None
        self.on_found: Callable[[], None] | None = None
        """Called when it has asked again where things are."""
        try:
            self.connection(self._seeds[0])
        except (TypeError, RedisError) as error:
            cause = str(error).rpartition("() ")[2]
            raise SettingsError(f"redis_url has an option that Redis's client refuses: {cause}") from None

    def connection(self, node: Node, **overrides: Any) -> AbstractConnection:
        where = {"host": node[0], "port": node[1]} if node[0] else {}
        connection: AbstractConnection = self._class(**(self._options | where | overrides))
        return connection

    async def exchange(self, connection: AbstractConnection, commands: Sequence[Command]) -> list[Any]:
        """Send commands in one write. A command's error is returned in its place, not raised."""
        replies = []
        packed = b"".join([_pack_command(tuple(each)) for each in commands])
        try:
            # One timeout for it all. redis-py's own make a task for each write, which delays it.
            async with TimeoutInRounds(self.socket_timeout):
                await connection.send_packed_command(packed, check_health=False)
                for _ in commands:
                    try:
                        replies.append(await connection.read_response())
                    except ResponseError as error:
                        replies.append(error)
        except TimeoutError:
            raise RedisTimeoutError(f"Timeout: no answer in {self.socket_timeout:g} s") from None
        return replies

    @property
    def replicas(self) -> int:
        """How many replicas Sentinel could promote."""
        return self._sentinels.view.replicas if self._sentinels and self._sentinels.view else 0

    async def locate(self, tag: str) -> Node:
        while self.kind and not self._shards:
            async with self._finding:
                if not self._shards:
                    await self._find()
        if (node := self.known_node(tag)) is None:
            raise RedisConnectionError(f"no node of the cluster serves slot {key_slot(tag.encode())}")
        return node

    def known_node(self, tag: str) -> Node | None:
        if not self.kind:
            return self._seeds[0]
        slot = key_slot(tag.encode())
        return next((node for first, last, node in self._shards if first <= slot <= last), None)

    def forget(self) -> None:
        """Ask again where things are, after any failure or news of a failover."""
        self._shards = []
        self._doubts += 1

    async def close(self) -> None:
        if self._sentinels:
            await self._sentinels.close()

    async def ask(self, node: Node, *commands: Command, **overrides: Any) -> list[Any]:
        connection = self.connection(node, **overrides)
        try:
            return await self.exchange(connection, commands)
        finally:
            await connection.disconnect(nowait=True)

    def _node(self, host: str) -> Node:
        parts = urlsplit(f"//{host}")
        return parts.hostname or "", parts.port or (26379 if self.kind == "sentinel" else 6379)

    async def _find(self) -> None:
        doubts = self._doubts
        shards = (
            [(0, 16383, await self._sentinels.primary())] if self._sentinels else await self._find_shards()
        )
        if doubts == self._doubts:  # or else the answer may be older than the news
            self._shards = shards
            if self.on_found:
                self.on_found()

    async def _find_shards(self) -> list[tuple[int, int, Node]]:
        for attempts_left in reversed(range(len(self._seeds))):
            seed = self._seeds[0]
            # Each search begins at the next server, in case this one answers with old news.
            self._seeds.append(self._seeds.pop(0))
            try:
                return await self._ask_cluster(seed)
            except RedisError:
                if not attempts_left:
                    raise
        raise AssertionError("a URL has at least one host")

    async def _ask_cluster(self, seed: Node) -> list[tuple[int, int, Node]]:
        (slots,) = await self.ask(seed, ("CLUSTER", "SLOTS"))
        if isinstance(slots, Exception):
            raise slots
        if not slots:
            raise RedisConnectionError("no node of the cluster serves a slot")
        shards = [
            (first, last, ((node[0] or b"").decode() or seed[0], node[1])) for first, last, node, *_ in slots
        ]
        self._seeds += {node for _, _, node in shards} - set(self._seeds)
        return shards
