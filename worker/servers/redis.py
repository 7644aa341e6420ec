"""A private Redis or Valkey server."""

from collections.abc import Mapping
from pathlib import Path

from worker.servers.ports import HOST, first_reply
from worker.servers.server import Server, find_program, homebrew_folders

_DURABLE = {"appendonly": "yes", "appendfsync": "always", "maxmemory-policy": "noeviction", "save": ""}
_COMPACT = {"hash-max-listpack-value": "512"}


class RedisServer(Server):
    """A Redis that, by default, syncs every write to disk and evicts nothing.

    `binary` names another server, such as Valkey's. `options` are lines of redis.conf, as name and
    value; a change to `.options` takes effect at the next start.
    """

    title = "Redis"

    def __init__(
        self,
        directory: Path | None = None,
        *,
        binary: str | None = None,
        options: Mapping[str, str] | None = None,
    ) -> None:
        self.binary = find_program(
            binary or "redis-server",
            package="redis-server",
            formula="redis",
            folders=homebrew_folders("redis/bin"),
        )
        self.options = dict(options or {})
        super().__init__(directory)

    @property
    def url(self) -> str:
        return f"redis://{HOST}:{self.port}/0"

    def _settings(self) -> dict[str, str]:
        return {"bind": HOST, "port": str(self.port), **_DURABLE, **_COMPACT, **self.options}

    def _prepare(self) -> list[str]:
        config = self.directory / "redis.conf"
        lines = (name + " " + (value or '""') + "\n" for name, value in self._settings().items())
        config.write_text("".join(lines), encoding="utf-8")
        return [self.binary, str(config)]

    def _answers(self) -> bool:
        # Any other refusal, such as a demand for a password, comes from a server that is ready.
        reply = first_reply(self.port, b"PING\r\n")
        return reply.startswith((b"+", b"-")) and not reply.startswith(b"-LOADING")
