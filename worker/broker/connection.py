"""One AMQP connection that comes back by itself, and awaitable channels. Driver errors end here."""

import asyncio
import logging
import socket
import ssl
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

import pika
from pika import exceptions as driver

from worker.broker.frames import ReadingConnection
from worker.model.errors import SettingsError, UnavailableError, WorkerError
from worker.model.retrying import retrying
from worker.model.settings import Settings
from worker.model.wording import excerpt, redact

log = logging.getLogger("worker.broker")

Lend = Callable[[socket.socket], object]
"""Shares a socket with what sends heartbeats while this loop cannot. Returns the socket's stand-in."""

DENIED, NOT_FOUND, LOCKED, DIFFERENT, INTERNAL_ERROR = 403, 404, 405, 406, 541

_HEARTBEAT = 15
_CONNECT_TIMEOUT = 5
# RabbitMQ's own largest message. Below it, pika would drop the connection at each delivery of a
# message that is too large, instead of letting it go to the dead queue.
_LARGEST_BODY = 512 * 2**20


def _is_not_ours(record: logging.LogRecord) -> bool:
    return record.threadName not in ("worker-engine", "worker-client")


# pika logs each expected refusal, and each failure with a traceback. This module reports them in one
# line, so pika is silenced on the threads that run it, and left alone for the rest of the program.
for _name in [name for name in logging.root.manager.loggerDict if name.startswith("pika.")]:
    logging.getLogger(_name).addFilter(_is_not_ours)
_AFTER_CHANNEL_LIMIT = 5


class RefusedError(WorkerError):
    """RabbitMQ closed a channel over what was asked on it."""

    def __init__(self, code: int, text: str) -> None:
        super().__init__(f"RabbitMQ refused: {excerpt(text, 300)}")
        self.code = code
        self.text = text


def is_passing(error: BaseException) -> bool:
    """Whether asking again may get another answer, as it would not after a lack of permission."""
    if isinstance(error, RefusedError):
        return error.code in (NOT_FOUND, INTERNAL_ERROR)
    return isinstance(error, UnavailableError)


class Channel:
    """pika's channel, with methods that can be awaited and that fail when it closes."""

    def __init__(self, connection: Any) -> None:
        loop = asyncio.get_running_loop()
        self.opened: asyncio.Future[Any] = loop.create_future()
        self.closed: asyncio.Future[WorkerError] = loop.create_future()
        """Its result is the reason."""
        self.raw: Any = connection.channel(on_open_callback=self.opened.set_result)
        self.raw.add_on_close_callback(self._on_close)

    @property
    def is_open(self) -> bool:
        return bool(self.raw.is_open)

    async def call(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Call a method of `raw`, and return RabbitMQ's answer."""
        if not self.is_open:
            raise UnavailableError("the channel to RabbitMQ has closed")
        answer = asyncio.get_running_loop().create_future()
        method(*args, callback=answer.set_result, **kwargs)
        return (await self.unless_closed(answer)).method

    async def unless_closed(self, future: asyncio.Future[Any]) -> Any:
        await asyncio.wait([future, self.closed], return_when=asyncio.FIRST_COMPLETED)
        if not future.done():
            raise self.closed.result()
        return future.result()

    def begin_close(self) -> None:
        if not (self.raw.is_closed or self.raw.is_closing):
            self.raw.close()

    def _on_close(self, _: object, reason: Any) -> None:
        crashed = isinstance(reason, driver.ConnectionClosedByBroker) and reason.reply_code == INTERNAL_ERROR
        if crashed or isinstance(reason, driver.ChannelClosedByBroker):
            self.closed.set_result(RefusedError(reason.reply_code, reason.reply_text))
        else:
            self.closed.set_result(UnavailableError(f"the connection to RabbitMQ closed ({_cause(reason)})"))


class Connection:
    """Tries the addresses in turn, and again whenever the connection is lost."""

    def __init__(self, settings: Settings, name: str, lend: Lend | None = None) -> None:
        self.since: float | None = None
        self.blocked = False
        self._name = name
        self._lend = lend
        self._addresses = [_parameters(url, settings, name) for url in settings.amqp_url]
        self._raw: Any = None
        self._lost: asyncio.Future[BaseException] | None = None
        self._keeper: asyncio.Task[None] | None = None

    @property
    def server_version(self) -> str:
        return str(self._raw.server_properties.get("version", "unknown"))

    @property
    def frame_max(self) -> int:
        """As it was last agreed with RabbitMQ."""
        return int(self._raw.params.frame_max)

    async def open(self) -> None:
        if self._keeper is None:
            await self._connect()
            self._keeper = asyncio.create_task(self._keep())

    async def channel(self) -> Channel:
        if self.since is None or not self._raw.is_open:
            raise UnavailableError("RabbitMQ cannot be reached now")
        channel = Channel(self._raw)
        try:
            await channel.unless_closed(channel.opened)
        except asyncio.CancelledError:
            channel.opened.add_done_callback(lambda _: channel.begin_close())
            raise
        return channel

    @asynccontextmanager
    async def spare_channel(self) -> AsyncIterator[Channel]:
        """A channel for a question whose answer may be to close it."""
        channel = await self.channel()
        try:
            yield channel
        finally:
            channel.begin_close()

    async def close(self) -> None:
        if self._keeper is not None:
            self._keeper.cancel()
            await asyncio.wait([self._keeper])
            self._keeper = None
        self.since = None
        if self._lost is None or self._lost.done():
            return
        if self._raw.is_open and not self.blocked:
            self._raw.close()
            await asyncio.wait([self._lost], timeout=2)
        self._abort("closed")
        await asyncio.wait([self._lost], timeout=1)

    async def _connect(self) -> None:
        faults = []
        for _ in self._addresses:
            try:
                return await self._connect_to(self._addresses[0])
            except WorkerError as fault:
                faults.append(fault)
                self._addresses.append(self._addresses.pop(0))
        raise next((fault for fault in faults if isinstance(fault, SettingsError)), faults[0])

    async def _connect_to(self, parameters: Any) -> None:
        loop = asyncio.get_running_loop()
        opened: asyncio.Future[Any] = loop.create_future()
        lost: asyncio.Future[BaseException] = loop.create_future()

        def on_loss(_: object, reason: BaseException) -> None:
            self.since = None
            if not lost.done():
                lost.set_result(reason)

        self._lost, self.blocked = lost, False
        self._raw = ReadingConnection(parameters, opened.set_result, on_loss, on_loss, loop)
        await asyncio.wait([opened, lost], return_when=asyncio.FIRST_COMPLETED)
        if lost.done():
            raise _explain(lost.result(), parameters)
        transport = self._raw._transport
        # Only this OS process has the keys of a TLS connection.
        if self._lend and not parameters.ssl_options:
            transport._sock = self._lend(transport._sock)
        self._raw.add_on_connection_blocked_callback(lambda _, frame: self._set_blocked(frame.method.reason))
        self._raw.add_on_connection_unblocked_callback(lambda *_: self._set_blocked(None))
        self.since = time.monotonic()

    async def _keep(self) -> None:
        while True:
            cause = _cause(await self._watch())
            log.warning("lost RabbitMQ (%s): %s", self._name, cause, extra={"event": "rabbitmq_down"})
            if "channel" in cause and "NOT_ALLOWED" in cause:
                await asyncio.sleep(_AFTER_CHANNEL_LIMIT)  # a new connection would meet it again at once
            self._addresses.append(self._addresses.pop(0))
            async for attempt in retrying(WorkerError):
                with attempt:
                    await self._connect()
            log.info("RabbitMQ answers again (%s)", self._name, extra={"event": "rabbitmq_back"})

    async def _watch(self) -> BaseException:
        """Wait for the connection's end, and end one that is silent."""
        assert self._lost is not None
        heartbeat, received, silent = self._raw.params.heartbeat, -1, 0
        while not self._lost.done():
            # Counted in rounds and not in time, so that a frozen worker reads before it judges.
            silent = silent + 1 if self._raw.bytes_received == received else 0
            received = self._raw.bytes_received
            if silent >= 6:
                self._abort(f"nothing heard for {heartbeat * 1.5:g} s")
            await asyncio.wait([self._lost], timeout=heartbeat / 4 or None)
        return self._lost.result()

    def _abort(self, why: str) -> None:
        # pika has no public way to drop a connection without waiting for the other side.
        if not self._raw.is_closed:
            with suppress(driver.AMQPError, AssertionError):
                self._raw._terminate_stream(driver.StreamLostError(why))

    def _set_blocked(self, reason: str | None) -> None:
        self.blocked = reason is not None
        if reason is None:
            log.info("RabbitMQ takes messages again", extra={"event": "rabbitmq_unblocked"})
        else:
            log.warning("RabbitMQ takes no messages for now: %s", reason, extra={"event": "rabbitmq_blocked"})


def _parameters(url: str, settings: Settings, name: str) -> Any:
    try:
        parameters: Any = pika.URLParameters(url)
    except (ValueError, TypeError, SyntaxError, OSError) as error:
        raise SettingsError(f"amqp_url: {excerpt(redact(str(error)))}") from None
    if parameters.heartbeat is None:
        parameters.heartbeat = _HEARTBEAT
    if "stack_timeout" not in url:
        parameters.stack_timeout = max(_CONNECT_TIMEOUT, parameters.heartbeat / 2)
    parameters.max_inbound_message_body_size = _LARGEST_BODY
    parameters.client_properties = {"connection_name": name, **(parameters.client_properties or {})}
    if parameters.ssl_options and (settings.amqp_ca_file or settings.amqp_cert_file):
        try:
            context = ssl.create_default_context(cafile=settings.amqp_ca_file)
            if settings.amqp_cert_file:
                context.load_cert_chain(settings.amqp_cert_file, settings.amqp_key_file, password="")
        except OSError as error:
            raise SettingsError(
                f"amqp_ca_file, amqp_cert_file or amqp_key_file cannot be used ({error}): give "
                "unencrypted PEM files"
            ) from None
        parameters.ssl_options = pika.SSLOptions(context, parameters.host)
    return parameters


def _cause(error: BaseException) -> str:
    # pika wraps the reason for a failed connection in several layers.
    inner = getattr(error, "exceptions", None) or [
        getattr(error, "exception", None) or next(iter(error.args), None)
    ]
    if isinstance(inner[-1], BaseException):
        return _cause(inner[-1])
    return excerpt(redact(str(error) or type(error).__name__), 200)


def _explain(error: BaseException, parameters: Any) -> WorkerError:
    where, cause = f"RabbitMQ at {parameters.host}:{parameters.port}", _cause(error)
    if "ACCESS_REFUSED" in cause:
        return SettingsError(f"{where} refused the login: check the user and password in amqp_url")
    if "NOT_ALLOWED" in cause and "connection limit" in cause:
        return UnavailableError(
            f"{where} takes no more connections ({cause}): raise the limit, or close some"
        )
    if "NOT_ALLOWED" in cause:
        return SettingsError(
            f"{where} denies virtual host {parameters.virtual_host!r}: create it and permit the user, "
            "or correct amqp_url"
        )
    if "CERTIFICATE_VERIFY_FAILED" in cause:
        return SettingsError(f"{where} has a certificate that is not trusted ({cause}): set amqp_ca_file")
    return UnavailableError(f"cannot reach {where} ({cause}): start it, or correct amqp_url")
