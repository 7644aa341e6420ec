"""An OS process that cannot outlive the one that started it."""

import contextlib
import os
import signal
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

# `read` returns when the pipe closes, which the kernel does however its owner dies.
# PR_SET_PDEATHSIG would not do: it fires as soon as the starting *thread* ends.
_WATCHDOG = "trap '' HUP INT TERM; read -r line; kill -s KILL 0"


class Child:
    """A command and its watchdog, in a process group of their own, which Ctrl-C does not reach."""

    def __init__(
        self, command: Sequence[str], *, directory: Path, log: Path, environment: Mapping[str, str]
    ) -> None:
        # The watchdog comes first, so the command is never unwatched.
        self._watchdog = subprocess.Popen(
            ["/bin/sh", "-c", _WATCHDOG],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )
        try:
            with log.open("ab") as output:
                self._command = subprocess.Popen(
                    command,
                    cwd=directory,
                    env=environment,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    process_group=self._watchdog.pid,
                )
        except BaseException:
            self._kill_group()
            raise

    @property
    def pid(self) -> int:
        return self._command.pid

    @property
    def running(self) -> bool:
        return self._command.poll() is None

    def stop(self, stop_signal: signal.Signals, grace: float) -> None:
        """Ask the command to end, and kill whatever is left after `grace` seconds."""
        try:
            self._command.send_signal(stop_signal)
            self._command.send_signal(signal.SIGCONT)  # a frozen server cannot act on the request
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._command.wait(grace)
        finally:
            self.kill()

    def kill(self) -> None:
        self._kill_group()
        self._command.kill()  # in case it has left the group
        self._command.wait()

    def _kill_group(self) -> None:
        # Once the watchdog is reaped, its number may belong to somebody else's group.
        if self._watchdog.returncode is None:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._watchdog.pid, signal.SIGKILL)
            self._watchdog.communicate()
