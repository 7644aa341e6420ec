"""A relay that makes each round trip to a server on loopback take longer, as a network would."""

import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from worker.servers.ports import HOST


@contextmanager
def delayed(port: int, seconds: float) -> Iterator[int]:
    """Give the port to connect to instead. Whatever a client sends waits that long."""

    def relay(source: socket.socket, target: socket.socket, delay: float) -> None:
        with source, suppress(OSError):
            source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(2**20):
                time.sleep(delay)
                target.sendall(data)
            target.shutdown(socket.SHUT_RDWR)

    def accept() -> None:
        with suppress(OSError):
            while True:
                client, server = listener.accept()[0], socket.create_connection((HOST, port))
                for arguments in ((client, server, seconds), (server, client, 0)):
                    threading.Thread(target=relay, args=arguments, daemon=True).start()

    with socket.create_server((HOST, 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        try:
            yield listener.getsockname()[1]
        finally:
            with suppress(OSError):
                listener.shutdown(socket.SHUT_RDWR)
