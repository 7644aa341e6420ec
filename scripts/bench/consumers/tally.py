"""How every consumer tells the benchmark that its first message has begun and its last has ended.

In between it only counts, so the benchmark can sleep on a pipe and leave the cores to the others.
"""

import itertools
import json
import os
import time
from typing import Any

_JOB = json.loads(os.environ["BENCH_JOB"])

QUEUE: str = _JOB["queue"]
OPTIONS: dict[str, Any] = _JOB["options"]
URLS: dict[str, str] = _JOB["urls"]

COUNT: int = _JOB["count"]
_REPORT_EACH: bool = _JOB["report_each"]
_pipe = os.open(_JOB["pipe"], os.O_WRONLY)
# A byte a message, since a set of ids would show in the worker's memory.
_seen = bytearray(COUNT)
# Threads share these: `next` on a counter is atomic, and `+= 1` is not.
_begun, _ended = itertools.count(1), itertools.count(1)


def begin() -> None:
    if next(_begun) == 1 or _REPORT_EACH:
        _report("began")


def end(number: int) -> None:
    _seen[number] = 1
    if next(_ended) == COUNT or _REPORT_EACH:
        _report("ended")


def _report(event: str) -> None:
    at = time.monotonic()  # one clock for all the OS processes of a machine
    os.write(_pipe, f"{event} {at!r} {_seen.count(1)}\n".encode())
