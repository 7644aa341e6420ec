"""Between `Message` and pika's properties."""

import struct
from typing import Any

import pika
from pika import data
from pika.exceptions import AMQPError

from worker.model.errors import UsageError
from worker.model.message import Message

# Properties travel in one frame of 128 KiB, and a larger one closes the whole connection.
MAX_HEADER_BYTES = 120_000
FRAME_OVERHEAD = 20
EXCHANGE, ROUTING_KEY = "x-worker-exchange", "x-worker-routing-key"
"""On a dead or replayed copy: how the message first came."""

_TEXTS = (
    "content_type",
    "content_encoding",
    "correlation_id",
    "reply_to",
    "expiration",
    "message_id",
    "type",
    "user_id",
    "app_id",
    "cluster_id",
)
_ENCODING_FAULTS = (AMQPError, ValueError, TypeError, AssertionError, struct.error)


def to_message(method: Any, properties: Any, body: bytes) -> Message:
    message = Message(
        body,
        delivery_mode=properties.delivery_mode,
        priority=properties.priority,
        timestamp=properties.timestamp,
        exchange=_text(method.exchange),
        routing_key=_text(method.routing_key),
        redelivered=method.redelivered,
    )
    given = vars(properties)
    for name in _TEXTS:
        if given[name] is not None:
            setattr(message, name, _text(given[name]))
    if properties.headers:
        set_headers(message, properties.headers)
    return message


def set_headers(message: Message, headers: dict[Any, Any]) -> None:
    """Call it once the message has its exchange. A dead or replayed copy gets its first route back."""
    message.headers = {_text(name): value for name, value in headers.items()}
    if not message.exchange and isinstance(message.headers.get(ROUTING_KEY), str | bytes):
        message.routing_key = _text(message.headers.pop(ROUTING_KEY))
        exchange = message.headers.pop(EXCHANGE, "")
        message.exchange = _text(exchange) if isinstance(exchange, str | bytes) else ""


def to_properties(message: Message) -> Any:
    texts: dict[str, Any] = {
        name: wire(value) for name in _TEXTS if (value := getattr(message, name)) is not None
    }
    headers: dict[Any, Any] = {wire(name): value for name, value in message.headers.items()}
    return pika.BasicProperties(
        headers=headers or None,
        delivery_mode=message.delivery_mode,
        priority=message.priority,
        timestamp=message.timestamp,
        **texts,
    )


def properties_size(message: Message) -> int:
    return sum(map(len, to_properties(message).encode()))


def check_sendable(message: Message, *, has_properties: bool = True) -> None:
    """Raise `UsageError` for a message that would sit in an outbox forever."""
    try:
        for name in (message.exchange, message.routing_key):
            data.encode_short_string([], wire(name))
        size = properties_size(message) if has_properties else 0
    except (*_ENCODING_FAULTS, AttributeError) as error:
        raise UsageError(
            f"the message cannot be sent over AMQP ({type(error).__name__}): {_what_amqp_takes(message)}"
        ) from None
    if size > MAX_HEADER_BYTES:
        raise UsageError(f"the headers take {size:,} bytes, past {MAX_HEADER_BYTES:,}: move data to the body")


def _what_amqp_takes(message: Message) -> str:
    for name, bits in (("priority", 8), ("timestamp", 64)):
        value = getattr(message, name)
        if value is not None and not (isinstance(value, int) and 0 <= value < 2**bits):
            return f"{name} is a whole number from 0 to {2**bits - 1}"
    for name in _TEXTS:
        if not isinstance(getattr(message, name), str | None):
            return f"{name} is text"
    return (
        "names and ids are text of at most 255 bytes, and header values are text, bytes, numbers, datetimes, "
        "lists or dicts"
    )


def header_size(name: str, value: Any) -> int | None:
    """Return the bytes that a header takes, or None if it can be received but not sent, like NaN."""
    try:
        return data.encode_table([], {wire(name): value})
    except _ENCODING_FAULTS:
        return None


def wire(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def _text(value: str | bytes) -> str:
    return value if isinstance(value, str) else value.decode("utf-8", "surrogateescape")
