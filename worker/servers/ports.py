"""Loopback ports that parallel test runs and outgoing connections will not take."""

import contextlib
import os
import secrets
import socket
from pathlib import Path

from worker.model.errors import WorkerError

HOST = "127.0.0.1"

_LOWEST = 10_000
_USUAL_EPHEMERAL_START = 32_768


def free_port() -> int:
    """Return a free TCP port, which is not handed out again while this OS process lives."""
    port, _claim = claim_port()
    return port


def claim_port() -> tuple[int, int]:
    """Return a free TCP port, and a file descriptor that reserves it until it is closed.

    The reservation is a UDP socket of the same number. Every OS process can see it, the kernel
    drops it when its owner dies, and it leaves the TCP port open for a server to bind, and to
    bind again after a restart.
    """
    candidates = range(_LOWEST, _ephemeral_start())
    for _ in range(1000):
        # Not `random`: test runs that seed it alike would all try the same ports.
        port = secrets.choice(candidates)
        with socket.socket(type=socket.SOCK_DGRAM) as claim, contextlib.suppress(OSError):
            claim.bind((HOST, port))
            with socket.socket() as trial:
                trial.bind((HOST, port))
            return port, claim.detach()
    raise WorkerError(f"No free port on {HOST} between {candidates.start} and {candidates.stop}.")


def release_ports(claims: list[int]) -> None:
    while claims:
        os.close(claims.pop())


def first_reply(port: int, request: bytes) -> bytes:
    """Return the start of a local server's answer, or nothing if it gives none."""
    try:
        with socket.create_connection((HOST, port), timeout=1) as connection:
            connection.sendall(request)
            return connection.recv(4096)
    except OSError:
        return b""


def _ephemeral_start() -> int:
    try:
        start = int(Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split()[0])
    except OSError:
        return _USUAL_EPHEMERAL_START
    # A machine tuned to use nearly every port for outgoing connections leaves no room below them.
    return start if start > _LOWEST + 1000 else _USUAL_EPHEMERAL_START
