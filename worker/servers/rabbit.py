"""A private RabbitMQ node."""

import os
import secrets
import subprocess
from collections.abc import Mapping
from pathlib import Path

from worker.model.errors import WorkerError
from worker.servers.ports import HOST, first_reply
from worker.servers.server import Server, find_program, homebrew_folders

_CTL_TIMEOUT = 90.0
_AMQP_HEADER = b"AMQP\x00\x00\x09\x01"
_METHOD_FRAME = b"\x01"
_EPMD_NAMES_REQUEST = b"\x00\x01n"

# For every Erlang machine started: the node, the helpers that it runs, and rabbitmqctl. Left alone,
# each would start an epmd daemon that nobody stops, listen on all interfaces, and spin while idle.
_ERLANG_FLAGS = (
    "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1} +sbwt none +sbwtdcpu none +sbwtdio none"
)


class PortMapper(Server):
    """Erlang's epmd, through which nodes and rabbitmqctl find each other, and their shared secret."""

    title = "epmd"

    def __init__(self) -> None:
        self.binary = _find("epmd", *homebrew_folders("erlang*/bin"))
        self.cookie = secrets.token_hex(16)
        super().__init__()

    def _prepare(self) -> list[str]:
        return [self.binary, "-address", HOST, "-port", str(self.port)]

    def _answers(self) -> bool:
        return first_reply(self.port, _EPMD_NAMES_REQUEST).startswith(self.port.to_bytes(4))


class RabbitServer(Server):
    """A RabbitMQ node with no plugins, and the user `guest`.

    `config` holds lines of rabbitmq.conf, as name and value; a change to `.config` takes effect at
    the next start. Nodes that are to form a cluster each need their own `name`, and the same running
    `port_mapper`, which then stays the caller's to stop.
    """

    title = "RabbitMQ"

    def __init__(
        self,
        directory: Path | None = None,
        *,
        config: Mapping[str, str] | None = None,
        name: str = "rabbit",
        port_mapper: PortMapper | None = None,
    ) -> None:
        # The script on Debian's PATH is a wrapper that insists on the system's user and folders.
        self.binary = _find("rabbitmq-server", "/usr/lib/rabbitmq/bin", *homebrew_folders("rabbitmq/sbin"))
        self.config = dict(config or {})
        self.node = f"{name}@localhost"
        self._owns_mapper = port_mapper is None
        self._mapper = port_mapper or PortMapper()
        super().__init__(directory)

    @property
    def url(self) -> str:
        return f"amqp://guest:guest@{HOST}:{self.port}/%2F"

    def ctl(self, *args: str) -> str:
        """Run rabbitmqctl against this node, and return what it printed."""
        command = [str(Path(self.binary).with_name("rabbitmqctl")), "--quiet", *args]
        try:
            result = subprocess.run(
                command,
                cwd=self.directory,
                env=self._environment(),
                stdin=subprocess.DEVNULL,
                capture_output=True,
                encoding="utf-8",
                errors="replace",
                timeout=_CTL_TIMEOUT,
            )
        except subprocess.TimeoutExpired as error:
            raise WorkerError(f"rabbitmqctl {' '.join(args[:1])} took over {_CTL_TIMEOUT:.0f} s.") from error
        if result.returncode != 0:
            reason = " ".join((result.stderr or result.stdout).split())[:500]
            raise WorkerError(f"rabbitmqctl {' '.join(args[:1])} failed: {reason}")
        return result.stdout

    def stop(self) -> None:
        try:
            super().stop()
        finally:
            if self._owns_mapper:
                self._mapper.kill()

    def kill(self) -> None:
        super().kill()
        if self._owns_mapper:
            self._mapper.kill()

    def close(self) -> None:
        try:
            super().close()
        finally:
            if self._owns_mapper:
                self._mapper.close()

    def _choose_ports(self) -> None:
        super()._choose_ports()
        self._distribution_port = self._claim_port()

    def _settings(self) -> dict[str, str]:
        return {"listeners.tcp.default": f"{HOST}:{self.port}", **self.config}

    def _prepare(self) -> list[str]:
        self._mapper.start()
        files = {
            "rabbitmq.conf": "".join(f"{name} = {value}\n" for name, value in self._settings().items()),
            "rabbitmq-env.conf": "",
            "enabled_plugins": "[].\n",
            ".erlang.cookie": self._mapper.cookie,
        }
        for name, text in files.items():
            (self.directory / name).touch(mode=0o600)  # Erlang refuses a cookie that others can read
            (self.directory / name).write_text(text, encoding="utf-8")
        return [self.binary]

    def _environment(self) -> dict[str, str]:
        home = self.directory
        inherited = {
            k: v for k, v in os.environ.items() if not k.startswith(("RABBITMQ_", "ERL_", "NOTIFY_"))
        }
        return inherited | {
            "HOME": str(home),
            "PATH": os.pathsep.join([*os.get_exec_path(), str(Path(self._mapper.binary).parent)]),
            "ERL_AFLAGS": _ERLANG_FLAGS,
            "ERL_CRASH_DUMP_SECONDS": "0",
            "ERL_EPMD_ADDRESS": HOST,
            "ERL_EPMD_PORT": str(self._mapper.port),
            "RABBITMQ_NODENAME": self.node,
            "RABBITMQ_DIST_PORT": str(self._distribution_port),
            # The default is one of eleven fixed ports, for which parallel runs would compete.
            "RABBITMQ_CTL_DIST_PORT_MIN": "0",
            "RABBITMQ_CTL_DIST_PORT_MAX": "0",
            "RABBITMQ_CONF_ENV_FILE": str(home / "rabbitmq-env.conf"),
            "RABBITMQ_CONFIG_FILE": str(home / "rabbitmq.conf"),
            "RABBITMQ_CONFIG_FILES": str(home / "conf.d"),
            "RABBITMQ_ADVANCED_CONFIG_FILE": str(home / "advanced.config"),
            "RABBITMQ_ENABLED_PLUGINS_FILE": str(home / "enabled_plugins"),
            "RABBITMQ_MNESIA_BASE": str(home / "data"),
            "RABBITMQ_LOG_BASE": str(home),
            "RABBITMQ_LOGS": "-",
            # Unbound, or the schedulers of every node on the machine would be pinned to the same cores.
            "RABBITMQ_SCHEDULER_BIND_TYPE": "u",
            # Makes the script replace itself with the Erlang machine, so `pid` is the broker's own.
            "RUNNING_UNDER_SYSTEMD": "true",
        }

    def _answers(self) -> bool:
        return first_reply(self.port, _AMQP_HEADER).startswith(_METHOD_FRAME)


def _find(name: str, *folders: str | Path) -> str:
    return find_program(name, package="rabbitmq-server", formula="rabbitmq", folders=folders)
