"""The two logs, which are all that the checker reads: the producer's and the steps'."""

import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

FOLDER_VARIABLE = "CHAOS_FOLDER"
PRODUCER_LOG, STEPS_LOG = "producer.log", "steps.log"

FIRST_STEP, LAST_STEP, AT_MOST_ONCE_STEP = "open", "close", "once"
FAILED, INTERRUPTED = "failed", "interrupted"
"""In place of an outcome: the attempt raised as planned, or an at-most-once step was given up."""

_END = "\t."


class Step(NamedTuple):
    """An attempt of a step began. `place` is its line in the log, which orders it among all workers'."""

    place: int
    time: float
    key: str
    instance: str
    name: str
    attempt: int
    idempotency_key: str
    token: int
    pid: int
    outcome: str
    """What this run of the step is going to return. No two runs return the same."""
    seen: tuple[str, ...]
    """The outcomes that the process was given for its earlier steps."""
    received: str
    """What the wait before it gave the process: a callback's value, or the children's results."""


class Event(NamedTuple):
    """Something that the producer did or heard, or a fault.

    | what      | subject       | details                          |
    | sent      | a copy number | key, kind, the kind's parameter  |
    | confirmed | a copy number |                                  |
    | receipt   | key           | message id, outcome              |
    | dead      | key           |                                  |
    | fault     | its name      | pid of the worker, or 0          |
    | healed    | its name      | pid of the worker, or 0          |
    """

    time: float
    what: str
    subject: str
    details: tuple[str, ...]


class Log:
    """Each entry is one O_APPEND write, so many OS processes share a file and a kill loses no entry."""

    def __init__(self, path: Path) -> None:
        self._file = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o644)

    def write(self, *fields: object) -> None:
        # SIGKILL can cut a write at a page boundary. Marks at both ends keep the next entry readable.
        line = "\t".join(map(str, fields))
        os.write(self._file, f"\n{time.time():.6f}\t{line}{_END}".encode())

    def close(self) -> None:
        os.close(self._file)


def read_steps(folder: Path) -> list[Step]:
    steps = []
    for place, (at, *fields) in _entries(folder / STEPS_LOG):
        key, instance, name, attempt, idempotency_key, token, pid, outcome, seen, received = map(
            sys.intern, fields
        )
        who = (key, instance, name, int(attempt), idempotency_key, int(token), int(pid))
        steps.append(Step(place, float(at), *who, outcome, tuple(map(sys.intern, seen.split())), received))
    return steps


def read_events(folder: Path) -> list[Event]:
    return [
        Event(float(at), what, subject, tuple(details))
        for _, (at, what, subject, *details) in _entries(folder / PRODUCER_LOG)
    ]


def _entries(path: Path) -> Iterator[tuple[int, list[str]]]:
    with path.open(encoding="utf-8") as file:
        for place, line in enumerate(file, 1):
            entry = line.removesuffix("\n")
            if entry.endswith(_END):
                yield place, entry.removesuffix(_END).split("\t")
