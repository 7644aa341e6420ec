"""The two logs, which are all that the checker reads: the producer's and the steps'."""

import os
import sys
import time
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import NamedTuple

FOLDER_VARIABLE = "CHAOS_FOLDER"
PRODUCER_LOG, STEPS_LOG = "producer.log", "steps.log"

FIRST_STEP, LAST_STEP, AT_MOST_ONCE_STEP = "open", "close", "once"
FAILING_STEP, HANDLER_STEP = "charge", "apologise"
BOOKINGS, UNDO = ("flight", "hotel", "car", "table"), "undo-"
LIMITED_STEP, RATE, BURST = "call", 10, 2
TICK, TICK_EVERY = "tick/", 0.5
DELAYED_CHILD, CHILD_DELAY, DEADLINE, PER_KEY = 1, 0.7, 1.0, 2
GATHERED = ("batched", "debounced")
"""The kinds of message that have no instance of their own."""

FAILED = "failed"
"""In place of an outcome: the attempt raised as planned."""
INTERRUPTED, HANDLED = f"{AT_MOST_ONCE_STEP}:interrupted", f"{FAILING_STEP}:{FAILED}"
"""What a process has seen when it catches the error of one of these two steps."""
MISSING = "missing"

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
    """What the wait before it gave the process: a callback's value, or the children's results.

    After several tasks, their outcomes in the order in which the process got them.
    """
    retries: int = 0
    """For the step that fails its instance, how many retries the operator had come to."""
    lasts: float = 0
    """The seconds that it is going to sleep or compute."""


class Event(NamedTuple):
    """Something that the producer or the operator did or heard, or a fault.

    | what      | subject       | details                          |
    | sent      | a copy number | key, kind, the kind's parameter  |
    | confirmed | a copy number |                                  |
    | receipt   | key           | message id, outcome              |
    | dead      | key           |                                  |
    | fault     | its name      | pid of the worker, or 0          |
    | healed    | its name      | pid of the worker, or 0          |
    | launched  | a pid         | its release                      |
    | asked     | instance id   | an operation                     |
    | answered  | instance id   | the operation, the answer        |
    | found     | instance id   | its status, the steps set aside  |

    An answer is "ok", "refused", "missing" or "unknown". A status can be "missing" too. The subject of
    an operation on an intake is a process.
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


def outcome_of(name: str, value: str) -> str:
    return f"{name}:{value}"


def step_of(outcome: str) -> str:
    return outcome.partition(":")[0]


def write_retries(folder: Path, instance: str, retries: int) -> None:
    """Tell the failing step that its cause is being mended, as another system's state would."""
    (folder / "retries").mkdir(exist_ok=True)
    (folder / "retries" / f"{instance}.{retries}").touch()


def read_retries(folder: Path, instance: str) -> int:
    return next(n for n in count() if not (folder / "retries" / f"{instance}.{n + 1}").exists())


def read_steps(folder: Path) -> list[Step]:
    steps = []
    for place, (at, *fields, retries, lasts) in _entries(folder / STEPS_LOG):
        key, instance, name, attempt, idempotency_key, token, pid, outcome, seen, received = map(
            sys.intern, fields
        )
        who = (key, instance, name, int(attempt), idempotency_key, int(token), int(pid))
        what = (outcome, tuple(map(sys.intern, seen.split())), received, int(retries), float(lasts))
        steps.append(Step(place, float(at), *who, *what))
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
