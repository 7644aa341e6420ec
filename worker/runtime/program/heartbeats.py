"""Letting the lease keeper send RabbitMQ's heartbeats on the worker's own sockets.

A heartbeat must not land inside one of the worker's frames. A lock would not do, as the engine is most likely
to lose Python's global lock just when it holds that one. So the two share a page of memory for each socket:

- Before each send, the worker writes how many bytes it will then have sent, and only then reads `_HELD`.
- The keeper sets `_HELD`, and only then reads that count. It sends if the kernel has the same count.

The keeper imports this file at its start, so it needs only the standard library.
"""

import errno
import fcntl
import mmap
import os
import socket
import struct
import termios
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress

_PROMISED, _HELD, _ADDED = range(3)
"""The page's counters. `_ADDED` is the bytes of the keeper's heartbeats."""
_PAGE_SIZE = 24
_HEARTBEAT = b"\x08\x00\x00\x00\x00\x00\x00\xce"
_TCP_INFO = struct.Struct("B119xQ")  # tcpi_state and tcpi_bytes_acked
_ESTABLISHED = 1
_ROUND = 0.25
_SETTLING = 0.005
"""Far longer than one processor's write takes to reach another."""


class LentSocket:
    """Stands for the socket in pika's transport, each of whose sends ends with a whole frame."""

    def __init__(self, sock: socket.socket) -> None:
        self.recv, self.fileno, self.getsockopt = sock.recv, sock.fileno, sock.getsockopt
        self.shutdown, self._sock = sock.shutdown, sock
        self._send, self._sent = sock.send, _written(sock)
        self._closing = threading.Lock()  # a closed descriptor's number is used again
        self._file = os.memfd_create("heartbeats")
        weakref.finalize(self, os.close, self._file)
        os.ftruncate(self._file, _PAGE_SIZE)
        self._page = _page_in(self._file)
        self._page[_PROMISED] = self._sent

    def close(self) -> None:
        with self._closing:
            self._sock.close()

    def hand_to(self, keeper: socket.socket) -> None:
        with self._closing, suppress(OSError):  # one of the two has closed
            socket.send_fds(keeper, [b"."], [self.fileno(), self._file])

    def send(self, data: bytes) -> int:
        page, before = self._page, self._page[_PROMISED]
        page[_PROMISED] = self._sent + len(data)
        try:
            if page[_HELD]:
                raise BlockingIOError(errno.EAGAIN, "the keeper is sending a heartbeat")
            count = self._send(data)
        except BlockingIOError:
            page[_PROMISED] = before
            raise
        self._sent += count
        return count


def stand_in(worker: socket.socket, is_needed: Callable[[], bool]) -> None:
    """In the keeper: take the sockets that the worker lends, and beat on them, until the worker has gone."""
    pages: dict[socket.socket, memoryview] = {}
    worker.settimeout(_ROUND)
    while True:
        with suppress(TimeoutError):
            if not (lent := socket.recv_fds(worker, 1, 2)[1]):
                return
            sock, page = socket.socket(fileno=lent[0]), _page_in(lent[1])
            os.close(lent[1])
            pages[sock] = page
            if page[_HELD]:  # the keeper before this one died in a send, so the counts cannot be trusted
                _end(sock)
        for sock in [each for each in pages if _state_of(each)[0] != _ESTABLISHED]:
            sock.close()
            del pages[sock]
        if is_needed():
            for sock, page in pages.items():
                beat(sock, page)


def beat(sock: socket.socket, page: memoryview) -> None:
    page[_HELD] = 1
    time.sleep(_SETTLING)
    if page[_PROMISED] + page[_ADDED] == _state_of(sock)[1]:
        with suppress(OSError):
            count = sock.send(_HEARTBEAT, socket.MSG_DONTWAIT)
            page[_ADDED] += count
            if count < len(_HEARTBEAT):
                _end(sock)
    page[_HELD] = 0


def _end(sock: socket.socket) -> None:
    with suppress(OSError):
        sock.shutdown(socket.SHUT_RDWR)


def _page_in(descriptor: int) -> memoryview:
    return memoryview(mmap.mmap(descriptor, _PAGE_SIZE)).cast("Q")


def _state_of(sock: socket.socket) -> tuple[int, int]:
    """Return a socket's TCP state, and how many of its bytes the other side has acknowledged."""
    info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    return _TCP_INFO.unpack(info.ljust(_TCP_INFO.size, b"\0"))


def _written(sock: socket.socket) -> int:
    while True:
        acknowledged = _state_of(sock)[1]
        (queued,) = struct.unpack("i", fcntl.ioctl(sock, termios.TIOCOUTQ, bytes(4)))
        if not acknowledged:
            raise OSError("this kernel does not count a socket's bytes")
        if acknowledged == _state_of(sock)[1]:
            return acknowledged + int(queued)
