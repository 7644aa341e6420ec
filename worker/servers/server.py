"""The life cycle that all private servers share."""

import os
import re
import shutil
import signal
import tempfile
import time
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import Self

from worker.model.errors import WorkerError
from worker.servers.child import Child
from worker.servers.ports import claim_port, release_ports

_START_TIMEOUT = 90.0
_STOP_GRACE = 20.0
_PORT_ATTEMPTS = 3
_PORT_TAKEN = re.compile(r"already in use|eaddrinuse|port_already_used|failed to bind", re.IGNORECASE)
_COMPLAINT = re.compile(r"error|fatal|failed|bad |invalid|can't|cannot|could not|>>>", re.IGNORECASE)


class Server(ABC):
    """A server on a loopback port, with its data in `directory`.

    A directory that the caller names is kept. Otherwise a temporary one lasts until `close()`,
    or the end of the `with` block.
    """

    title: str
    stop_signal = signal.SIGTERM

    def __init__(self, directory: Path | None = None) -> None:
        self._temporary = directory is None
        self.directory = Path(directory or tempfile.mkdtemp(prefix="worker-server-")).resolve()
        self.directory.mkdir(parents=True, exist_ok=True)
        self.log = self.directory / "server.log"
        self._child: Child | None = None
        self._has_run = False
        self._claims: list[int] = []
        self._release = weakref.finalize(
            self, _release, os.getpid(), self._claims, self.directory if self._temporary else None
        )
        self._choose_ports()

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def running(self) -> bool:
        return self._child is not None and self._child.running

    @property
    def pid(self) -> int:
        """The id of the server's own OS process, not of a wrapper, so it can be frozen and measured."""
        if self._child is None:
            raise WorkerError(f"The private {self.title} is not running; call start() first.")
        return self._child.pid

    def start(self) -> None:
        """Return once the server answers. A restart keeps the port and the data."""
        if self.running:
            return
        try:
            self._start()
        except BaseException:
            self.kill()
            raise

    def stop(self) -> None:
        """Shut down cleanly, keeping the data."""
        child, self._child = self._child, None
        if child is not None:
            child.stop(self.stop_signal, _STOP_GRACE)

    def kill(self) -> None:
        """Crash the server with SIGKILL, keeping the data."""
        child, self._child = self._child, None
        if child is not None:
            child.kill()

    def close(self) -> None:
        """End the server for good, give up its ports, and remove its directory if that is temporary."""
        try:
            if self._temporary:
                self.kill()  # a clean shutdown would take seconds to save what is about to be removed
            else:
                self.stop()
        finally:
            self._release()

    @abstractmethod
    def _prepare(self) -> list[str]:
        """Write the server's configuration, and return its command line."""

    @abstractmethod
    def _answers(self) -> bool:
        """Say whether the server is ready for clients."""

    def _environment(self) -> dict[str, str]:
        return dict(os.environ)

    def _choose_ports(self) -> None:
        self.port = self._claim_port()

    def _claim_port(self) -> int:
        port, claim = claim_port()
        self._claims.append(claim)
        return port

    def _start(self) -> None:
        for _ in range(_PORT_ATTEMPTS):
            log_start = self.log.stat().st_size if self.log.exists() else 0
            if self._launch():
                self._has_run = True
                return
            output = self.log.read_bytes()[log_start:].decode(errors="replace")
            # After a first run, clients know the port, so it must not move.
            if self._has_run or not _PORT_TAKEN.search(output):
                break
            self._choose_ports()
        raise WorkerError(f"The private {self.title} did not start: {_complaints(output)}")

    def _launch(self) -> bool:
        self.kill()  # a server that died by itself still has its watchdog
        command = self._prepare()
        self._child = Child(command, directory=self.directory, log=self.log, environment=self._environment())
        deadline = time.monotonic() + _START_TIMEOUT
        while self.running and time.monotonic() < deadline:
            if self._answers():
                return self.running
            time.sleep(0.02)
        return False


def find_program(name: str, *, package: str, formula: str, folders: Iterable[str | Path] = ()) -> str:
    """Look in `folders`, then on PATH. `package` and `formula` name it for apt and for Homebrew."""
    found = shutil.which(name, path=os.pathsep.join([*map(str, folders), *os.get_exec_path()]))
    if found is None:
        raise WorkerError(
            f"{name} was not found. Install it with `sudo apt-get install {package}` "
            f"or `brew install {formula}`."
        )
    return str(Path(found).absolute())


def homebrew_folders(pattern: str) -> list[Path]:
    """Find formulae's own folders, which are often not on PATH."""
    prefixes = ("/opt/homebrew", "/usr/local", "/home/linuxbrew/.linuxbrew")
    return [folder for prefix in prefixes for folder in sorted(Path(prefix, "opt").glob(pattern))]


def _complaints(output: str) -> str:
    lines = [line.strip() for line in output.splitlines() if line.strip()]
    chosen = [line for line in lines if _COMPLAINT.search(line)][:4] or lines[-3:]
    return " | ".join(chosen)[:800] or "it wrote no output"


def _release(owner: int, claims: list[int], temporary: Path | None) -> None:
    release_ports(claims)
    # A forked copy of the owner runs this too when it exits.
    if temporary is not None and os.getpid() == owner:
        shutil.rmtree(temporary, ignore_errors=True)
