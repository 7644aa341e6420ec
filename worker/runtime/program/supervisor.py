"""Several workers as OS processes under one parent, which restarts them and which they cannot outlive."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from types import FrameType
from typing import NamedTuple, Self

from worker.runtime.core import log
from worker.runtime.program import forks
from worker.runtime.worker import Worker

_LIFELINE = "WORKER_SUPERVISOR_FD"
_STOP = b"s"
_PR_SET_PDEATHSIG = 1
_ROUND = 0.05
_FIRST_BACK_OFF, _LONGEST_BACK_OFF = 0.25, 30.0
_STEADY = 30.0
"""A child that has lived this long starts its back-off afresh."""


class Lifeline:
    """A child's end of its socket to the supervisor.

    The request to stop comes over it, and not as a signal. A service manager signals every OS process
    of a unit, and a forwarded signal would then be the child's second, which stops it at once.
    """

    def __init__(self, descriptor: int) -> None:
        self.worker: Worker | None = None
        self._socket = socket.socket(fileno=descriptor)
        self._socket.set_inheritable(False)
        forks.withhold(descriptor)
        _die_with_parent()
        threading.Thread(target=self._watch, name="worker-lifeline", daemon=True).start()

    @classmethod
    def inherited(cls) -> Self | None:
        descriptor = os.environ.pop(_LIFELINE, None)  # a step may itself run the command
        return cls(int(descriptor)) if descriptor else None

    def report(self, line: str) -> None:
        """Say why this child is about to exit."""
        with suppress(OSError):
            self._socket.sendall(line.encode(errors="backslashreplace")[:4000])

    def _watch(self) -> None:
        with suppress(OSError):
            while self._socket.recv(1):
                if self.worker is None:
                    os._exit(0)  # it is still importing the app, and holds nothing
                threading.Thread(target=self.worker.stop, name="worker-stop", daemon=True).start()
        # The kernel closes the other end however the supervisor dies. That was a crash, and so is this.
        os._exit(1)


class Ending(NamedTuple):
    code: int
    line: str = ""
    """What a child gave as the cause."""


class _Child:
    def __init__(self, command: Sequence[str], variables: Mapping[str, str]) -> None:
        self.started = time.monotonic()
        self._socket, theirs = socket.socketpair()
        # Settings ignore the letter case of a variable's name, so another spelling would compete.
        inherited = {name: value for name, value in os.environ.items() if name.upper() not in variables}
        with theirs:
            self.process = subprocess.Popen(
                command,
                env={**inherited, **variables, _LIFELINE: str(theirs.fileno())},
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # out of reach of the terminal's Ctrl-C
            )

    def ask_to_stop(self) -> None:
        with suppress(OSError):
            self._socket.send(_STOP)

    def reap(self) -> Ending:
        """Kill it if it still runs, and return how it ended."""
        self.process.kill()
        code, said = self.process.wait(), b""
        with self._socket, suppress(OSError):
            said = self._socket.recv(4096, socket.MSG_DONTWAIT)
        return Ending(code, said.decode(errors="replace"))


@dataclass
class _Slot:
    number: int
    http: str | None
    child: _Child | None = None
    starts: int = 0
    due: float = 0.0
    back_off: float = _FIRST_BACK_OFF


class Supervisor:
    """Runs `command` `count` times, with `variables` added to its environment."""

    def __init__(
        self, command: Sequence[str], variables: Mapping[str, str], count: int, http: str | None
    ) -> None:
        self._command = command
        self._variables = dict(variables)
        self._http = http
        self._slots = [_Slot(number, _loopback_address() if http else None) for number in range(count)]
        self._signals: list[int] = []

    @property
    def is_signalled(self) -> bool:
        return bool(self._signals)

    def run(self, until: Callable[[], bool] = bool) -> Ending:
        """Run until SIGTERM, SIGINT or `until`, or until a child's very first start fails and says why."""
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._on_signal)
        with ExitStack() as cleanup:
            if self._http:
                from worker.runtime.monitoring import serve_for_children

                cleanup.callback(serve_for_children(self._http, self._addresses).close)
            cleanup.callback(self._kill_all)
            failure = self._keep_alive(until)
            if self._signals and not failure:
                log.info(
                    "stopping once running steps end; a second signal stops at once",
                    extra={"event": "stopping"},
                )
            ending = self._stop()
            return failure or ending

    def _on_signal(self, number: int, _: FrameType | None) -> None:
        self._signals.append(number)

    def _addresses(self) -> dict[int, str | None]:
        return {slot.number: slot.http if slot.child else None for slot in self._slots}

    def _keep_alive(self, until: Callable[[], bool]) -> Ending | None:
        while not (self._signals or until()):
            for slot in self._slots:
                if slot.child is None:
                    if time.monotonic() >= slot.due:
                        self._start(slot)
                elif slot.child.process.poll() is not None and not self._signals:
                    child, slot.child = slot.child, None
                    ending = child.reap()
                    if ending.line and slot.starts == 1:
                        return ending
                    self._plan_restart(slot, f"(pid {child.process.pid}) {_how(ending)}", child.started)
            time.sleep(_ROUND)
        return None

    def _start(self, slot: _Slot) -> None:
        slot.starts += 1
        variables = self._variables | ({"WORKER_HTTP": slot.http} if slot.http else {})
        try:
            slot.child = _Child(self._command, variables)
        except OSError as error:  # the machine is short of memory, which the other children may survive
            self._plan_restart(slot, f"could not be started ({error})", time.monotonic())

    def _plan_restart(self, slot: _Slot, what: str, started: float) -> None:
        now = time.monotonic()
        pause = _FIRST_BACK_OFF if now - started >= _STEADY else slot.back_off
        slot.due, slot.back_off = now + pause, min(pause * 2, _LONGEST_BACK_OFF)
        log.warning(
            "child %d %s; starting it again in %g s", slot.number, what, pause, extra={"event": "child_died"}
        )

    def _stop(self) -> Ending:
        children = [slot.child for slot in self._slots if slot.child]
        for child in children:
            child.ask_to_stop()
        while None in (codes := [child.process.poll() for child in children]):
            if len(self._signals) > 1:
                return Ending(128 + self._signals[1])
            time.sleep(_ROUND)
        # A child that the same signal reached before it had a handler held nothing yet.
        return Ending(0 if set(codes) <= {0, -signal.SIGTERM} else 1)

    def _kill_all(self) -> None:
        for slot in self._slots:
            child, slot.child = slot.child, None
            if child:
                child.reap()


def _die_with_parent() -> None:
    """The lifeline's thread cannot run while a step holds Python's global lock."""
    if sys.platform == "linux":
        with suppress(ImportError):  # a Python that was built without it
            import ctypes

            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _how(ending: Ending) -> str:
    if ending.line:
        return f"failed: {ending.line}"
    return f"was killed by signal {-ending.code}" if ending.code < 0 else f"exited with code {ending.code}"


def _loopback_address() -> str:
    from worker.servers.ports import HOST, free_port

    return f"{HOST}:{free_port()}"
