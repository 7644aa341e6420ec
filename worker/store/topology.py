"""Which Redis server holds a key now: the only one, Sentinel's primary, or a Cluster's shard."""

import asyncio
from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote, urlsplit

from redis.asyncio.connection import AbstractConnection, Connection, parse_url
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.crc import key_slot
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import RedisError, ResponseError
from redis.exceptions import TimeoutError as RedisTimeoutError

from worker.model.errors import SettingsError

Node = tuple[str, int]
Command = Sequence[str | bytes | int]

_SOCKET_TIMEOUT = 5.0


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
        self._service = ""
        if self.kind == "sentinel":
            service, _, database = path[1:].partition("/")
            self._service, path = unquote(service), f"/{database}"
        self.name = hosts or path
        self._seeds = [self._node(host) for host in hosts.split(",")] if hosts else [("", 0)]
        try:
            given = parse_url(f"{scheme}://{credentials}{at}{hosts.split(',')[0]}{path}?{parts.query}")
        except ValueError as error:
            raise SettingsError(f"redis_url: {error}") from None
        self._options: dict[str, Any] = {"socket_timeout": _SOCKET_TIMEOUT, **given}
        self._options.setdefault("socket_connect_timeout", self._options["socket_timeout"])
        if "ssl_certfile" in self._options:
            # The key may be in the same file. Before 7.2, redis-py would then present no certificate.
            self._options.setdefault("ssl_keyfile", self._options["ssl_certfile"])
        # The writer repeats batches itself, and reads replies in their plain RESP2 form.
        self._options |= {"retry": Retry(NoBackoff(), 0), "protocol": 2, "decode_responses": False}
        self._class = self._options.pop("connection_class", Connection)
        self._sentinel_login = {
            "username": self._options.pop("sentinel_username", None),
            "password": self._options.pop("sentinel_password", None),
            "db": 0,
        }
        self.socket_timeout: float = self._options["socket_timeout"]
        self._options["socket_timeout"] = None
        self._shards: list[tuple[int, int, Node]] = []
        self._finding = asyncio.Lock()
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
        try:
            # One timeout for it all. redis-py's own make a task for each write, which delays it.
            async with asyncio.timeout(self.socket_timeout):
                await connection.send_packed_command(connection.pack_commands(commands), check_health=False)
                for _ in commands:
                    try:
                        replies.append(await connection.read_response())
                    except ResponseError as error:
                        replies.append(error)
        except TimeoutError:
            raise RedisTimeoutError(f"Timeout: no answer in {self.socket_timeout:g} s") from None
        return replies

    async def locate(self, tag: str) -> Node:
        if not self.kind:
            return self._seeds[0]
        if not self._shards:
            async with self._finding:
                self._shards = self._shards or await self._find_shards()
        slot = key_slot(tag.encode())
        for first, last, node in self._shards:
            if first <= slot <= last:
                return node
        raise RedisConnectionError(f"no node of the cluster serves slot {slot}")

    def forget(self) -> None:
        """Ask again where things are, after any failure."""
        self._shards = []

    def _node(self, host: str) -> Node:
        parts = urlsplit(f"//{host}")
        return parts.hostname or "", parts.port or (26379 if self.kind == "sentinel" else 6379)

    async def _find_shards(self) -> list[tuple[int, int, Node]]:
        for attempts_left in reversed(range(len(self._seeds))):
            seed = self._seeds[0]
            # Each search begins at the next server, in case this one answers with old news.
            self._seeds.append(self._seeds.pop(0))
            try:
                return await (self._ask_sentinel(seed) if self._service else self._ask_cluster(seed))
            except RedisError:
                if not attempts_left:
                    raise
        raise AssertionError("a URL has at least one host")

    async def _ask(self, node: Node, command: Command, **overrides: Any) -> Any:
        connection = self.connection(node, **overrides)
        try:
            (reply,) = await self.exchange(connection, [command])
        finally:
            await connection.disconnect(nowait=True)
        if isinstance(reply, Exception):
            raise reply
        return reply

    async def _ask_sentinel(self, seed: Node) -> list[tuple[int, int, Node]]:
        command = ("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self._service)
        primary = await self._ask(seed, command, **self._sentinel_login)
        if primary is None:
            raise ResponseError(f"Sentinel knows no service named {self._service!r}")
        return [(0, 16383, (primary[0].decode(), int(primary[1])))]

    async def _ask_cluster(self, seed: Node) -> list[tuple[int, int, Node]]:
        slots = await self._ask(seed, ("CLUSTER", "SLOTS"))
        shards = [
            (first, last, ((node[0] or b"").decode() or seed[0], node[1])) for first, last, node, *_ in slots
        ]
        self._seeds += {node for _, _, node in shards} - set(self._seeds)
        return shards
