"""Keeping the worker's sockets and signal handlers from an OS process that a step forks.

With the sockets, a child would keep a dead worker present in both servers. With the handlers, it would ignore
the SIGTERM by which `multiprocessing` ends it. Both belong to the whole OS process, and so does this state.
"""

import os
import signal
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import uvloop

_SIGNALS: dict[int, Any] = {signal.SIGTERM: signal.SIG_DFL, signal.SIGINT: signal.default_int_handler}
# With its inode, since a closed descriptor's number is used again.
_descriptors: dict[int, tuple[int, int]] = {}
_handlers: list[Any] = []
_forking = threading.local()


def withhold(descriptor: int) -> None:
    with suppress(OSError):  # it has just closed
        _descriptors[descriptor] = _identity(descriptor)


def handle_signals(handler: Any) -> None:
    """Have SIGTERM and SIGINT call a handler, in this OS process alone."""
    _handlers.append(handler)
    for number in _SIGNALS:
        signal.signal(number, handler)


class EngineLoop(uvloop.Loop):
    """Withholds each connection that is made on it: pika's by their descriptors, and redis-py's."""

    _known_writer: object = None

    def add_writer(self, fd: Any, callback: Any, *args: Any) -> None:  # type: ignore[override]
        # pika does this for each ack, and a look at the descriptor hands the global lock to the steps.
        if (fd, callback) != self._known_writer:
            self._known_writer = fd, callback
            withhold(fd if isinstance(fd, int) else fd.fileno())
        super().add_writer(fd, callback, *args)

    async def create_connection(self, *args: Any, **options: Any) -> Any:
        return _withheld(await super().create_connection(*args, **options))

    async def create_unix_connection(self, *args: Any, **options: Any) -> Any:
        return _withheld(await super().create_unix_connection(*args, **options))


def _withheld(connection: tuple[Any, Any]) -> tuple[Any, Any]:
    if (socket := connection[0].get_extra_info("socket")) is not None:
        withhold(socket.fileno())
    return connection


def _identity(descriptor: int) -> tuple[int, int]:
    status = os.fstat(descriptor)
    return status.st_dev, status.st_ino


def _before_fork() -> None:
    # A signal that reaches the child before its handlers are reset would be lost.
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS if _handlers else ())


def _in_parent() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _in_child() -> None:
    for number, default in _SIGNALS.items():
        if signal.getsignal(number) in _handlers:
            signal.signal(number, default)
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)
    for descriptor, identity in _descriptors.items():
        with suppress(OSError), Path(os.devnull).open("rb") as nothing:
            if _identity(descriptor) == identity:
                # Not closed, as the object that has it would later close whatever took its number.
                os.dup2(nothing.fileno(), descriptor, inheritable=False)


os.register_at_fork(before=_before_fork, after_in_parent=_in_parent, after_in_child=_in_child)
