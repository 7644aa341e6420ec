"""Reading whole deliveries straight from a connection's bytes, and writing whole messages to them.

pika takes each of a delivery's three frames through a dozen calls, which is a sixth of a small message's
cost. Whatever is not a complete and ordinary message is still given to pika, a frame at a time.
"""

import os
import struct
from collections.abc import Callable
from functools import cache
from operator import attrgetter
from socket import SO_ERROR, SOL_SOCKET
from typing import Any

from pika.adapters.asyncio_connection import AsyncioConnection
from pika.data import decode_table

from worker.broker.properties import set_headers, wire
from worker.model.message import Message

Receiver = Callable[[int, Message], None]
"""Takes a delivery's tag and its message."""

_FRAME = struct.Struct(">BHI").unpack_from  # its type, channel and size
_HEADER = struct.Struct(">BHI4xQH").unpack_from  # the same, the body's size, and which properties follow
_TAG = struct.Struct(">Q?").unpack_from
_frame, _header = struct.Struct(">BHI").pack, struct.Struct(">BHIH2xQH").pack
_BASIC, _HEADERS = 60, 2
_SMALL_BODY = 4088
"""It fits in the smallest frame that AMQP allows."""
_METHOD, _CONTENT_HEADER, _BODY, _END = 1, 2, 3, 0xCE
_DELIVER = b"\x00\x3c\x00\x3c"
_PUBLISH = b"\x00\x3c\x00\x28\x00\x00"
_PROPERTIES = (
    "content_type", "content_encoding", "headers", "delivery_mode", "priority", "correlation_id", "reply_to",
    "expiration", "message_id", "timestamp", "type", "user_id", "app_id", "cluster_id",
)  # fmt: skip
_values_of = attrgetter(*_PROPERTIES)
_NUMBERS = {"delivery_mode": 1, "priority": 1, "timestamp": 8}


class ReadingConnection(AsyncioConnection):
    def __init__(self, *arguments: Any) -> None:
        self.receivers: dict[int, Receiver] = {}
        """By the number of their channel."""
        self._rest = b""
        super().__init__(*arguments)

    def _create_heartbeat_checker(self) -> Any:
        """It only sends. pika's own check can come before a starved loop has read what is waiting."""
        if checker := super()._create_heartbeat_checker():
            self._adapter_remove_timeout(checker._check_timer)
            checker._check_timer = None
        return checker

    def _on_data_available(self, data_in: bytes) -> None:
        self._read(data_in)
        # uvloop calls a reader only once after a reset, and pika may stop before it has read up to that.
        transport: Any = self._transport
        if transport and transport._sock and (error := transport._sock.getsockopt(SOL_SOCKET, SO_ERROR)):
            raise OSError(error, os.strerror(error))

    def _read(self, data_in: bytes) -> None:
        if not self._rest and (self._frame_buffer or not self.receivers):
            super()._on_data_available(data_in)
            return
        self.bytes_received += len(data_in)  # also of a frame that is not whole, as a sign of life
        data, at = self._rest + data_in, 0
        while at + 7 < len(data):
            kind, channel, size = _FRAME(data, at)
            if (end := at + size + 8) > len(data):
                break
            receive = self.receivers.get(channel)
            if receive and kind == _METHOD and (found := read_delivery(data, at, end, channel)):
                tag, message, end = found
                receive(tag, message)
            else:
                super()._on_data_available(data[at:end])
            at = end
        self._rest = data[at:]


def read_delivery(data: bytes, at: int, header: int, channel: int) -> tuple[int, Message, int] | None:
    """Return a delivery's tag, its message and where it ends, if it is all there with one body frame."""
    if not data.startswith(_DELIVER, at + 7):
        return None
    try:
        kind, its_channel, size, body_size, flags = _HEADER(data, header)
        body = header + size + 8
        end = body + body_size + 8
        is_whole = (kind, its_channel) == (_CONTENT_HEADER, channel) and data[end - 1] == _END
        if not is_whole or flags & 1 or _FRAME(data, body) != (_BODY, channel, body_size):
            return None
        message = Message(data[body + 7 : end - 1])
        at += 12 + data[at + 11]  # past the consumer's tag
        tag, message.redelivered = _TAG(data, at)
        key = at + 10 + data[at + 9]
        message.exchange = data[at + 10 : key].decode()
        message.routing_key = data[key + 1 : key + 1 + data[key]].decode()
        at = header + 21
        for name, width in _fields(flags):
            if width:
                setattr(message, name, int.from_bytes(data[at : (at := at + width)]))
            elif name == "headers":
                headers, at = decode_table(data, at)
                set_headers(message, headers)
            else:
                setattr(message, name, data[at + 1 : (at := at + 1 + data[at])].decode())
    except Exception:  # it is cut off, or has text that is not UTF-8, or headers that pika refuses
        return None
    return (tag, message, end) if at == body - 1 else None


def write_message(message: Message, channel: int, mandatory: bool) -> bytes | None:
    """Return the frames that publish a message, if it has no headers and a small body."""
    body = message.body
    if message.headers or not 0 < len(body) <= _SMALL_BODY:
        return None
    flags, properties = 0, b""
    try:
        for bit, value in enumerate(_values_of(message)):
            if value is not None and bit != _HEADERS:
                width = _NUMBERS.get(_PROPERTIES[bit])
                flags |= 0x8000 >> bit
                properties += value.to_bytes(width) if width else _short_text(value)
        route = _PUBLISH + _short_text(message.exchange) + _short_text(message.routing_key)
    except (ValueError, OverflowError, AttributeError):  # pika says what is wrong with it
        return None
    return b"%b%b%c\xce%b%b\xce%b%b\xce" % (
        _frame(_METHOD, channel, len(route) + 1), route, mandatory,
        _header(_CONTENT_HEADER, channel, 14 + len(properties), _BASIC, len(body), flags), properties,
        _frame(_BODY, channel, len(body)), body,
    )  # fmt: skip


def _short_text(text: str) -> bytes:
    data = wire(text)
    return b"%c%b" % (len(data), data)


@cache
def _fields(flags: int) -> list[tuple[str, int]]:
    return [(name, _NUMBERS.get(name, 0)) for bit, name in enumerate(_PROPERTIES) if flags & (0x8000 >> bit)]
