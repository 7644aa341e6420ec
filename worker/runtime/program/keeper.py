"""A small OS process that renews a worker's leases while steps keep Python's global lock from the engine.

The worker sends it a beat whenever its own timer is on time. With no beats it is either busy, or has been
stopped and must lose its lease. This file runs as a script. It loads what it needs only after a while, or at
the first need, so that it neither slows a worker's start nor begins to load on a machine that is starved.
"""

import json
import os
import select
import signal
import sys
import time
from collections.abc import Callable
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
    package = sys.modules["worker"] = ModuleType("worker")  # its own __init__ would load all of it
    package.__path__ = [str(Path(__file__).parents[2])]
    from worker.store.extending import Extender

    return Extender(job["redis_url"], job["root"], job["tags"], job["worker"], job["lease"]).extend


def _keep(job: dict[str, Any]) -> None:
    extend, loads_at = None, time.monotonic() + _LOADS_AFTER
    while os.getppid() == job["pid"]:
        patience = _PATIENCE if extend else max(job["lease"] / 8, _PATIENCE)
        if select.select([0], [], [], patience)[0]:
            if not os.read(0, 4096):
                return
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
