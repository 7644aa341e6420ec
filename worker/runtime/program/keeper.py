"""A small OS process that keeps a worker's leases and heartbeats while steps keep the global lock from it.

The worker sends it a beat whenever its own timer is on time. With no beats it is either busy, or has been
stopped and must lose its lease. This file runs as a script. It loads what it needs only after a while, or at
the first need, so that it neither slows a worker's start nor begins to load on a machine that is starved.
"""

import json
import os
import select
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

_PATIENCE = 0.3
"""Less than a takeover needs. Before it has loaded it waits an eighth of the lease, if that is longer."""
_LOADS_AFTER = 10.0


def _is_stopped(pid: int) -> bool:
    return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[0] in b"TtZX"


def _connect(job: dict[str, Any]) -> Callable[[], None]:
    import site

    site.main()  # left out at the start, as it can load a whole tracing agent
    sys.path[:] = job["path"]
    from worker.store.extending import Extender

    return Extender(job["redis_url"], job["root"], job["tags"], job["worker"], job["lease"]).extend


def _send_heartbeats(job: dict[str, Any], is_late: Callable[[], bool]) -> None:
    """On a thread, so that it does not wait for Redis."""
    from worker.runtime.program.heartbeats import stand_in

    try:
        with suppress(FileNotFoundError, ProcessLookupError, ConnectionError):  # the worker has gone
            stand_in(socket.socket(fileno=job["sockets"]), lambda: is_late() and not _is_stopped(job["pid"]))
    except Exception as error:
        sys.excepthook(type(error), error, error.__traceback__)
    os._exit(0)  # at once, or a dead worker's connections would stay open


def _keep(job: dict[str, Any]) -> None:
    package = sys.modules["worker"] = ModuleType("worker")  # its own __init__ would load all of it
    package.__path__ = [str(Path(__file__).parents[2])]
    extend, heard_at, loads_at = None, time.monotonic(), time.monotonic() + _LOADS_AFTER
    arguments = job, lambda: time.monotonic() > heard_at + _PATIENCE
    threading.Thread(target=_send_heartbeats, args=arguments, daemon=True).start()
    while os.getppid() == job["pid"]:
        patience = _PATIENCE if extend else max(job["lease"] / 8, _PATIENCE)
        if select.select([0], [], [], patience)[0]:
            if not os.read(0, 4096):
                return
            heard_at = time.monotonic()
            if extend is None and time.monotonic() > loads_at:
                extend = _connect(job)
        elif not _is_stopped(job["pid"]):
            extend = extend or _connect(job)
            extend()


if __name__ == "__main__":
    # A service manager signals every OS process of a unit, and the worker may yet have steps to finish.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    try:
        _keep(json.loads(sys.stdin.buffer.readline()))
    except (FileNotFoundError, ProcessLookupError, json.JSONDecodeError):
        sys.exit()  # the worker has gone
