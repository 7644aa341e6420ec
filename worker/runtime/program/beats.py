"""The worker's side of the lease keeper."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from worker.model.settings import Settings
from worker.runtime.core import log
from worker.runtime.program import forks, keeper

EVERY = 0.1
_LATE = 0.05


class Beats:
    """Without /proc to say whether a worker has been stopped, there is no keeper, and this does nothing."""

    def __init__(self, worker: str, settings: Settings, tags: Sequence[str]) -> None:
        self._keeper: subprocess.Popen[bytes] | None = None
        self._last = time.monotonic()
        if not tags or not Path("/proc/self/stat").exists():
            return
        job = {"worker": worker, "pid": os.getpid(), "path": sys.path, "tags": tags}
        job |= {"redis_url": settings.redis_url, "lease": settings.lease}
        try:
            self._keeper = subprocess.Popen(
                [sys.executable, "-P", keeper.__file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                bufsize=0,
                start_new_session=True,  # out of reach of the terminal's Ctrl-C
            )
            assert self._keeper.stdin is not None
            self._pipe = self._keeper.stdin
            forks.withhold(self._pipe.fileno())
            self._pipe.write(json.dumps(job).encode() + b"\n")  # not as arguments, which anybody can read
            os.set_blocking(self._pipe.fileno(), False)
        except OSError as error:
            self._lose(error)

    def beat(self) -> None:
        """Call it after each wait of `EVERY`."""
        before, self._last = self._last, time.monotonic()
        if self._keeper is not None and self._last - before < EVERY + _LATE:
            try:
                self._pipe.write(b".")
            except OSError as error:
                self._lose(error)

    def close(self) -> None:
        if self._keeper is not None:
            with suppress(OSError), self._keeper:
                self._keeper.kill()
            self._keeper = None

    def _lose(self, error: OSError) -> None:
        log.warning(
            "this worker has no lease keeper (%s), so steps that compute can cost it its lease",
            error,
            extra={"event": "no_keeper"},
        )
        self.close()
