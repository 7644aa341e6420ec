"""A loopback TCP proxy that breaks a real link at a chosen moment.

    with Proxy(redis.port) as proxy:
        trap = proxy.on(b"order-42", "hold_reply")
        worker = start_worker(redis_url=proxy.url(redis.url))
        trap.wait()     # Redis has done the write, and the worker has not heard so
        worker.kill()

One thread moves all the bytes, and one lock guards all the state. Predicates run on that thread.
"""

import contextlib
import random
import selectors
import socket
import struct
import threading
from urllib.parse import urlsplit

from worker.servers.ports import HOST, claim_port, release_ports

UP, DOWN = "up", "down"
ACTIONS = ("hold", "hold_reply", "drop_reply")
HEAD_SIZE = 4096
CHUNK_SIZE = 256 * 1024
BUFFER_LIMIT = 4 * 1024 * 1024


class Trap:
    """A trigger made by `Proxy.on`. `fired` counts its firings, and `connections` lists where."""

    def __init__(self, proxy, match, action, direction, times, chance=lambda: True):
        self.action = action
        self.direction = direction
        self.fired = 0
        self.connections = []
        self._proxy = proxy
        self._match = match
        self._remaining = times
        self._chance = chance
        self._released = False

    def wait(self, timeout=30, *, count=1):
        """Block until the trap has fired `count` times, or fail the test."""
        with self._proxy._state:
            if not self._proxy._state.wait_for(lambda: self.fired >= count or self._proxy._error, timeout):
                raise AssertionError(
                    f"{self.action} on {self._match!r} fired {self.fired} of {count} times in {timeout} s"
                )
            self._proxy._raise_error()

    def release(self):
        """Forward what is held, and catch nothing more."""
        with self._proxy._changing():
            self._released = True

    def _catches(self, before, chunk):
        if self._released or self._remaining == 0 or not self._matches(before, chunk) or not self._chance():
            return False
        if self._remaining is not None:
            self._remaining -= 1
        return True

    def _matches(self, before, chunk):
        if self._match is None:
            return True
        if callable(self._match):
            return self._match(chunk)
        # One byte short of the match, so that an occurrence in an earlier chunk is not found again.
        overlap = before[max(0, len(before) - len(self._match) + 1) :]
        return self._match in overlap + chunk

    def _fire(self, connection):
        self.fired += 1
        self.connections.append(connection)
        self._proxy._state.notify_all()


class _Stream:
    """One direction of a connection."""

    def __init__(self, direction, source, sink):
        self.direction = direction
        self.source = source
        self.sink = sink
        self.tail = b""
        self.outgoing = bytearray()
        self.held = bytearray()
        self.holder = None
        self.ended = False


class Connection:
    """A client's connection. `head` is the first 4 KB it sent; `sent` is all of it, if recording."""

    def __init__(self, client, server):
        self.head = b""
        self.sent = bytearray()
        self.closed = False
        self._up = _Stream(UP, client, server)
        self._down = _Stream(DOWN, server, client)
        self._streams = (self._up, self._down)
        self._stalled = False
        self._reply_trap = None


class Proxy:
    """Listens on `.port` from the moment it is made, and forwards to `target_port`."""

    def __init__(self, target_port, *, record=False):
        self.target_port = target_port
        self.accepted = 0
        self.port, claim = claim_port()
        self._claims = [claim]
        self._record = record
        self._recorded = bytearray()
        self._state = threading.Condition()
        self._connections = []
        self._traps = []
        self._stall_new = False
        self._closed = False
        self._error = None
        self._listener = None
        self._wake_reader, self._wake_writer = socket.socketpair()
        self._wake_writer.setblocking(False)
        self.accept()
        self._thread = threading.Thread(target=self._run, name=f"proxy-{self.port}", daemon=True)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.close()

    def close(self):
        with self._changing():
            self._closed = True
            self.refuse()
        self._thread.join()
        self._wake_reader.close()
        self._wake_writer.close()
        release_ports(self._claims)
        self._raise_error()

    def url(self, server_url):
        """The same URL, with the proxy's port."""
        parts = urlsplit(server_url)
        credentials, at, _ = parts.netloc.rpartition("@")
        return server_url.replace(parts.netloc, f"{credentials}{at}{parts.hostname}:{self.port}", 1)

    @property
    def connections(self):
        """The open connections, oldest first."""
        with self._state:
            return list(self._connections)

    @property
    def recorded(self):
        """Every byte that clients have sent, held ones too, in order of arrival."""
        assert self._record, "make the proxy with record=True"
        with self._state:
            return bytes(self._recorded)

    def cut(self, which=None):
        """Close the current connections, or those that `which` accepts, and return how many."""
        with self._changing():
            chosen = list(filter(which, self._connections))
            for connection in chosen:
                self._drop(connection)
            return len(chosen)

    def reset(self):
        """Like `cut`, but with a TCP reset."""
        with self._state:
            for stream in (stream for connection in self._connections for stream in connection._streams):
                stream.source.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        return self.cut()

    def refuse(self):
        """Begin an outage: close every connection, and refuse new ones until `accept()`."""
        with self._changing():
            if self._listener is not None:
                _close(self._listener)
                self._listener = None
            self.cut()

    def accept(self):
        with self._changing():
            if self._listener is None:
                self._listener = socket.create_server((HOST, self.port), backlog=256)
                self._listener.setblocking(False)

    def stall(self, which=None, *, existing_only=False):
        """Pass nothing on, not even a close, until `flow()`.

        With `existing_only`, or a predicate `which`, new connections still work.
        """
        with self._changing():
            self._stall_new |= which is None and not existing_only
            for connection in filter(which, self._connections):
                connection._stalled = True

    def flow(self):
        with self._changing():
            self._stall_new = False
            for connection in self._connections:
                connection._stalled = False

    def on(self, match, action, direction=UP, times=1):
        """Set a trap for the next `times` chunks that match (`None`: all of them).

        `match` is bytes, found across chunk borders too, or a predicate on the chunk.

        - "hold": keep back this chunk, and all after it in that direction, until `release()`. If the
          client dies meanwhile, the bytes are discarded. The other direction still flows.
        - "hold_reply": forward the chunk, and hold the server's answer in the same way.
        - "drop_reply": forward the chunk, discard the server's answer, and close the connection.

        The proxy knows no protocol: the answer is whatever the server sends next on that connection.
        """
        assert action in ACTIONS, f"action must be one of {ACTIONS}"
        assert direction == UP or (direction, action) == (DOWN, "hold"), "only 'hold' can look 'down'"
        return self._set(Trap(self, match, action, direction, times))

    def drop_replies(self, probability, seed, match=None):
        """Apply "drop_reply" to a random share of the matching requests, until the trap is released."""
        dice = random.Random(seed)
        return self._set(Trap(self, match, "drop_reply", UP, None, lambda: dice.random() < probability))

    def _set(self, trap):
        with self._state:
            self._traps.append(trap)
        return trap

    @contextlib.contextmanager
    def _changing(self):
        with self._state:
            yield
            with contextlib.suppress(OSError):
                self._wake_writer.send(b".")

    def _raise_error(self):
        if self._error is not None:
            raise AssertionError("the proxy's thread failed") from self._error

    def _run(self):
        try:
            while not self._closed:
                self._turn()
        except Exception as error:
            with self._state:
                self._error = error
                self.refuse()
                self._state.notify_all()

    def _turn(self):
        with selectors.PollSelector() as selector:
            with self._state:
                for connection in self.connections:
                    self._write(connection)
                for sock, events in self._interests().items():
                    selector.register(sock, events)
            readable = {key.fileobj for key, events in selector.select() if events & selectors.EVENT_READ}
        with self._state:
            if self._wake_reader in readable:
                self._wake_reader.recv(4096)
            if self._listener in readable:
                self._admit()
            for connection in self.connections:
                for stream in connection._streams:
                    if stream.source in readable and not (connection.closed or connection._stalled):
                        self._read(connection, stream)

    def _interests(self):
        interests = {sock: selectors.EVENT_READ for sock in (self._wake_reader, self._listener) if sock}
        for stream in (s for c in self._connections if not c._stalled for s in c._streams):
            if not stream.ended and len(stream.outgoing) < BUFFER_LIMIT:
                interests[stream.source] = interests.get(stream.source, 0) | selectors.EVENT_READ
            if stream.outgoing:
                interests[stream.sink] = interests.get(stream.sink, 0) | selectors.EVENT_WRITE
        return interests

    def _admit(self):
        try:
            client, _ = self._listener.accept()
        except OSError:
            return
        try:
            server = socket.create_connection((HOST, self.target_port), timeout=2)
        except OSError:
            _close(client)
            return
        for sock in (client, server):
            sock.setblocking(False)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection = Connection(client, server)
        connection._stalled = self._stall_new
        self._connections.append(connection)
        self.accepted += 1

    def _read(self, connection, stream):
        try:
            chunk = stream.source.recv(CHUNK_SIZE)
        except BlockingIOError:
            return
        except OSError:
            chunk = b""
        if not chunk:
            stream.ended = True
            if stream.direction == UP:
                stream.held.clear()
                stream.holder = None
            return
        if stream.direction == UP:
            connection.head += chunk[: HEAD_SIZE - len(connection.head)]
            if self._record:
                connection.sent += chunk
                self._recorded += chunk
        if stream.holder is None:
            self._spring_traps(connection, stream, chunk)
        stream.tail = (stream.tail + chunk[-HEAD_SIZE:])[-HEAD_SIZE:]
        (stream.held if stream.holder else stream.outgoing).extend(chunk)

    def _spring_traps(self, connection, stream, chunk):
        if stream.direction == DOWN and connection._reply_trap:
            trap, connection._reply_trap = connection._reply_trap, None
            if trap.action == "drop_reply":
                self._drop(connection)
            stream.holder = trap
            trap._fire(connection)
            return
        for trap in self._traps:
            # One answer can serve only one trap.
            if trap.direction != stream.direction or (connection._reply_trap and trap.action != "hold"):
                continue
            if trap._catches(stream.tail, chunk):
                if trap.action == "hold":
                    stream.holder = trap
                    trap._fire(connection)
                else:
                    connection._reply_trap = trap
                return

    def _write(self, connection):
        if connection._stalled:
            return
        for stream in connection._streams:
            if stream.holder and stream.holder._released:
                stream.outgoing += stream.held
                stream.held.clear()
                stream.holder = None
            try:
                if stream.outgoing:
                    del stream.outgoing[: stream.sink.send(stream.outgoing)]
            except BlockingIOError:
                pass
            except OSError:
                # The receiver is gone, but what it sent before that may still be unread.
                stream.outgoing.clear()
        if any(stream.ended and not (stream.outgoing or stream.held) for stream in connection._streams):
            self._drop(connection)

    def _drop(self, connection):
        connection.closed = True
        self._connections.remove(connection)
        for stream in connection._streams:
            _close(stream.source)


def _close(sock):
    # While the proxy's thread polls a socket, close() alone would not take effect.
    with contextlib.suppress(OSError):
        sock.shutdown(socket.SHUT_RDWR)
    sock.close()
