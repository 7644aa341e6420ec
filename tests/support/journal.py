"""The steps' own log, and gates that hold a step. Both are files, so they survive a killed worker."""

import json
import os
import time
from pathlib import Path

FOLDER = "TEST_JOURNAL"


def note(event, **facts):
    """In a step: append one line."""
    line = json.dumps({"event": event, "pid": os.getpid(), "at": time.time(), **facts}) + "\n"
    descriptor = os.open(Path(os.environ[FOLDER], "journal"), os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    try:
        os.write(descriptor, line.encode())
    finally:
        os.close(descriptor)


def is_open(gate):
    return Path(os.environ[FOLDER], f"gate-{gate}").exists()


def pass_gate(name):
    """In a step: block until the test opens the gate."""
    deadline = time.monotonic() + 120
    while not is_open(name):
        assert time.monotonic() < deadline, f"gate {name} was never opened"
        time.sleep(0.01)


def until(condition, what="the condition", timeout=40):
    """Return the condition's first true value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"timed out waiting for {what() if callable(what) else what}")
        time.sleep(0.02)
    return value


class Journal:
    """The test's side."""

    def __init__(self, folder):
        self.folder = folder

    def read(self, event=None, **facts):
        path = self.folder / "journal"
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        wanted = facts if event is None else {"event": event, **facts}
        return [entry for entry in map(json.loads, lines) if wanted.items() <= entry.items()]

    def events(self, **facts):
        return [entry["event"] for entry in self.read(**facts)]

    def wait(self, event, count=1, timeout=40, **facts):
        """Return the matching entries, once there are `count` of them."""
        until(
            lambda: len(self.read(event, **facts)) >= count,
            lambda: f"{count} of {event} {facts}; the last entries are {self.read()[-10:]}",
            timeout,
        )
        return self.read(event, **facts)

    def open(self, *gates):
        for gate in gates:
            (self.folder / f"gate-{gate}").touch()
