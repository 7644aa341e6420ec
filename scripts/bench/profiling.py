"""Recording a worker with py-spy."""

import os
import shutil
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from worker.servers.child import Child

_FORMATS = {".svg": "flamegraph", ".json": "speedscope"}


def find_py_spy() -> str | None:
    return shutil.which(
        "py-spy", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    )


@contextmanager
def recording(pid: int, file: Path) -> Iterator[None]:
    # --gil: hundreds of threads that only wait would bury the few that work.
    flags = ["--gil", "--nonblocking", "--format", _FORMATS.get(file.suffix, "raw"), "--output", str(file)]
    command = [str(find_py_spy()), "record", "--pid", str(pid), *flags]
    spy = Child(command, directory=Path.cwd(), log=Path(f"{file}.log"), environment=os.environ)
    try:
        yield
    finally:
        spy.stop(signal.SIGINT, 30)
