"""Running a worker as an OS process's main job."""

import atexit
import gc
import itertools
import os
import sys
import threading
from types import FrameType

from worker.runtime.core import log
from worker.runtime.program import forks
from worker.runtime.worker import Worker

_EXIT_PATIENCE = 5


def run_until_signal(worker: Worker) -> None:
    """Run until SIGTERM or SIGINT, then stop gracefully. A second signal ends the OS process at once."""
    signalled = False

    def stop() -> None:
        log.info(
            "stopping once running steps end; a second signal stops at once", extra={"event": "stopping"}
        )
        worker.stop()

    def on_signal(number: int, _: FrameType | None) -> None:
        nonlocal signalled
        if signalled:
            sys.stderr.flush()
            os._exit(128 + number)
        signalled = True
        threading.Thread(target=stop, name="worker-stop", daemon=True).start()

    forks.handle_signals(on_signal)
    worker.start()
    # Instances in flight outlive Python's default collections, so each of those would walk them again.
    gc.freeze()
    gc.set_threshold(50_000)
    # Handlers run only on this thread, and a signal that another thread took does not wake it.
    for round_ in itertools.count(1):
        if worker.wait(0.1):
            return
        if round_ % 50 == 0:
            gc.collect(1)  # with that threshold, a few large objects in a cycle could stay for hours


def limit_exit(code: int) -> None:
    """Python waits for threads at exit, such as one that a step has left in `asyncio.to_thread`."""

    def leave() -> None:
        log.warning("exiting, though a thread of the app still runs", extra={"event": "thread_stays"})
        try:
            sys.stdout.flush()
        finally:
            os._exit(code)

    timer = threading.Timer(_EXIT_PATIENCE, leave)
    timer.daemon = True
    timer.start()
    atexit.register(timer.cancel)  # these functions run once the threads have ended
