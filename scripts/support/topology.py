"""What sets of private servers share: their life cycle, and asking one Redis node."""

import contextlib
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, Self, TypeVar

import redis

from worker.servers import RedisServer
from worker.servers.ports import HOST

T = TypeVar("T")


def command(server: RedisServer, *words: object) -> Any:
    """Run one command on one Redis node, and return its reply as the server gave it."""
    if words[0] in ("ROLE", "INFO"):
        # A sentinel closes all of a node's connections when it changes that node's role.
        with contextlib.suppress(redis.ConnectionError):
            return _ask(server, words)
    return _ask(server, words)


def _ask(server: RedisServer, words: Iterable[object]) -> Any:
    connection: Any = redis.Connection(
        host=HOST, port=server.port, protocol=2, socket_timeout=10, encoding_errors="surrogateescape"
    )
    try:
        connection.send_command(*words)
        return _as_text(connection.read_response())
    finally:
        connection.disconnect()


def _as_text(reply: object) -> object:
    if isinstance(reply, list):
        return [_as_text(item) for item in reply]
    # Keys may be binary, and must survive being sent back.
    return reply.decode(errors="surrogateescape") if isinstance(reply, bytes) else reply


def wait_for(condition: Callable[[], T | None], what: str, timeout: float = 60) -> T:
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout} s for {what}")
        time.sleep(0.05)
    return result


def addresses(servers: Iterable[RedisServer]) -> str:
    return ",".join(f"{HOST}:{server.port}" for server in servers)


class Topology(ABC):
    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            self._build(stack)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    @abstractmethod
    def _build(self, stack: contextlib.ExitStack) -> None:
        """Start the servers, and leave it to `stack` to end them."""
