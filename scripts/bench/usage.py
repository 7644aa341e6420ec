"""The CPU time and memory of other OS processes."""

import re
import time
from contextlib import suppress
from pathlib import Path

import psutil


def cpu_seconds(pid: int) -> float:
    """With its children, alive or ended: PostgreSQL's back ends, and Redis's rewrites of its log."""
    parent = psutil.Process(pid)
    total = 0.0
    for process in [parent, *parent.children()]:
        with suppress(psutil.NoSuchProcess):
            total += sum(process.cpu_times()[:4])
    return total


def peak_megabytes(pid: int) -> float:
    """The kernel's own high-water mark. Where there is no /proc, the present size stands in for it."""
    with suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text()):
            return int(found[1]) * 1024 / 1e6
    return psutil.Process(pid).memory_info().rss / 1e6


def wait_until_quiet(pid: int) -> None:
    """Wait, for up to five seconds, until an OS process has worked off what it was given."""
    for _ in range(25):
        before = cpu_seconds(pid)
        time.sleep(0.2)
        if cpu_seconds(pid) - before < 0.025:
            return
