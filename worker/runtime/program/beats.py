"""The worker's side of the lease keeper."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from worker.model.settings import Settings
from worker.runtime.core import log
from worker.runtime.program import forks, keeper
from worker.store.addresses import root_tag

_EVERY, _LATE = 0.1, 0.05
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 300.0


@contextmanager
def lease_keeper(worker: str, settings: Settings, tags: Sequence[str]) -> Iterator[None]:
    """Without /proc to say whether a worker has been stopped, there is no keeper, and this does nothing."""
    job = {"worker": worker, "pid": os.getpid(), "path": list(map(str, sys.path)), "tags": tags}
    job |= {"redis_url": settings.redis_url, "lease": settings.lease, "root": root_tag(settings.namespace)}
    ended = threading.Event()
    thread = threading.Thread(
        target=_keep, args=(json.dumps(job).encode(), ended), name="worker-beats", daemon=True
    )
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


def _keep(job: bytes, ended: threading.Event) -> None:
    """Not on the engine's loop: if that alone is stuck, the worker must lose its leases."""
    pause = _FIRST_PAUSE
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGPIPE])  # a program may have it end the OS process
    while Path("/proc/self/stat").exists() and not ended.is_set():
        try:
            with _started(job) as pipe:
                while not ended.is_set():
                    due = time.monotonic() + _EVERY
                    if not ended.wait(_EVERY) and time.monotonic() - due < _LATE:
                        pipe.write(b".")
        except OSError as error:
            log.warning(
                "this worker has no lease keeper (%s): until another starts, steps that compute can cost it "
                "its lease",
                error,
                extra={"event": "no_keeper"},
            )
            ended.wait(None if isinstance(error, FileNotFoundError) else pause)
            pause = min(pause * 2, _LONGEST_PAUSE)


@contextmanager
def _started(job: bytes) -> Iterator[IO[bytes]]:
    child = subprocess.Popen(
        [_python(), "-PS", keeper.__file__],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        bufsize=0,
        start_new_session=True,  # out of reach of the terminal's Ctrl-C
    )
    try:
        assert child.stdin is not None
        forks.withhold(child.stdin.fileno())
        child.stdin.write(job + b"\n")  # not as arguments, which anybody can read
        os.set_blocking(child.stdin.fileno(), False)
        yield child.stdin
    finally:
        with suppress(OSError), child:
            child.kill()


def _python() -> str:
    """In uWSGI or a frozen program, `sys.executable` is that program, which must not be started again."""
    for path in (Path(sys.executable or ""), Path(sys.prefix, "bin", "python3")):
        if path.name.lower().startswith(("python", "pypy")) and path.exists():
            return str(path)
    raise FileNotFoundError("this program has no Python executable")
