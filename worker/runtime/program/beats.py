"""The worker's side of the lease keeper."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Self
from weakref import WeakSet

from worker.model.settings import Settings
from worker.runtime.core import log
from worker.runtime.program import forks, keeper
from worker.runtime.program.heartbeats import LentSocket
from worker.store.addresses import root_tag

_EVERY, _LATE = 0.1, 0.05
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 300.0


class LeaseKeeper:
    """Without /proc to say whether a worker has been stopped, there is no keeper, and this does nothing."""

    def __init__(self, worker: str, settings: Settings, tags: Sequence[str]) -> None:
        job = {"worker": worker, "pid": os.getpid(), "path": list(map(str, sys.path)), "tags": tags}
        job |= {
            "redis_url": settings.redis_url,
            "lease": settings.lease,
            "root": root_tag(settings.namespace),
        }
        self._job = job
        self._is_wanted = bool(tags) and Path("/proc/self/stat").exists()
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._keep, name="worker-beats", daemon=True)
        self._lock = threading.Lock()
        self._lent: WeakSet[LentSocket] = WeakSet()
        self._channel: socket.socket | None = None
        """Takes sockets to the keeper that runs now."""

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._thread.join()

    def lend(self, sock: socket.socket) -> object:
        """Have the keeper send heartbeats on a socket. Returns what to send through from now on."""
        if not self._is_wanted:
            return sock
        try:
            lent = LentSocket(sock)
        except OSError as error:
            log.warning("the lease keeper cannot send heartbeats: %s", error, extra={"event": "no_keeper"})
            return sock
        with self._lock:
            self._lent.add(lent)
            if self._channel is not None:
                lent.hand_to(self._channel)
        return lent

    def _keep(self) -> None:
        """Not on the engine's loop: if that alone is stuck, the worker must lose its leases."""
        pause, ended = _FIRST_PAUSE, self._ended
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGPIPE])  # a program may have it end the OS process
        while self._is_wanted and not ended.is_set():
            try:
                with self._new_channel() as its_end, _started(self._job, its_end) as (pid, pipe):
                    while not ended.is_set():
                        due = time.monotonic() + _EVERY
                        if not ended.wait(_EVERY) and time.monotonic() - due < _LATE:
                            pipe.write(b".")
                        if os.waitid(os.P_PID, pid, os.WSTOPPED | os.WNOHANG):
                            raise OSError("it has been stopped")
            except OSError as error:
                log.warning(
                    "this worker has no lease keeper (%s): until another starts, steps that compute can cost "
                    "it its lease",
                    error,
                    extra={"event": "no_keeper"},
                )
                ended.wait(None if isinstance(error, FileNotFoundError) else pause)
                pause = min(pause * 2, _LONGEST_PAUSE)

    @contextmanager
    def _new_channel(self) -> Iterator[socket.socket]:
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK)
        with ours, theirs:
            forks.withhold(ours.fileno())
            forks.withhold(theirs.fileno())
            with self._lock:
                self._channel = ours
                for lent in self._lent:
                    lent.hand_to(ours)
            try:
                yield theirs
            finally:
                with self._lock:
                    self._channel = None


@contextmanager
def _started(job: dict[str, object], channel: socket.socket) -> Iterator[tuple[int, IO[bytes]]]:
    described = json.dumps(job | {"sockets": channel.fileno()}).encode()
    with channel:
        child = subprocess.Popen(
            [_python(), "-PS", keeper.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            bufsize=0,
            pass_fds=[channel.fileno()],
            start_new_session=True,  # out of reach of the terminal's Ctrl-C
        )
    try:
        assert child.stdin is not None
        forks.withhold(child.stdin.fileno())
        child.stdin.write(described + b"\n")  # not as arguments, which anybody can read
        os.set_blocking(child.stdin.fileno(), False)
        yield child.pid, child.stdin
    finally:
        with suppress(OSError), child:
            child.kill()


def _python() -> str:
    """In uWSGI or a frozen program, `sys.executable` is that program, which must not be started again."""
    for path in (Path(sys.executable or ""), Path(sys.prefix, "bin", "python3")):
        if path.name.lower().startswith(("python", "pypy")) and path.exists():
            return str(path)
    raise FileNotFoundError("this program has no Python executable")
