"""A message as a process sees it."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(slots=True, repr=False)
class Message:
    """A body as it arrived (`body`) and decoded (`data`), its headers, and its AMQP properties by name.

    Property strings and header names that are not UTF-8 keep their bytes as surrogate escapes.
    A header's value can be of any AMQP type.
    """

    body: bytes
    data: Any = None
    headers: dict[str, Any] = field(default_factory=dict)
    content_type: str | None = None
    content_encoding: str | None = None
    delivery_mode: int | None = None
    priority: int | None = None
    correlation_id: str | None = None
    reply_to: str | None = None
    expiration: str | None = None
    message_id: str | None = None
    timestamp: int | None = None
    type: str | None = None
    user_id: str | None = None
    app_id: str | None = None
    cluster_id: str | None = None
    exchange: str = ""
    routing_key: str = ""
    redelivered: bool = False

    def __repr__(self) -> str:
        # Bodies and headers hold personal data and tokens, and a repr ends up in logs.
        return (
            f"<Message of {len(self.body)} bytes, message_id={self.message_id!r}, "
            f"content_type={self.content_type!r}, routing_key={self.routing_key!r}>"
        )


@dataclass(slots=True, repr=False)
class Bundle(Message):
    """The messages of a batch. It has no properties of its own, and its body is their stored form."""

    parts: list[Message] = field(default_factory=list)


PROPERTIES = (
    "content_type",
    "content_encoding",
    "delivery_mode",
    "priority",
    "correlation_id",
    "reply_to",
    "expiration",
    "message_id",
    "timestamp",
    "type",
    "user_id",
    "app_id",
    "cluster_id",
    "exchange",
    "routing_key",
)
"""The names that a "property:NAME" key rule can read."""
