"""The messages, and the envelope that each peer wants around them."""

import json
import uuid
from typing import Any, NamedTuple


class Envelope(NamedTuple):
    body: bytes
    properties: dict[str, Any]


def key_of(number: int) -> str:
    return f"order-{number:08}"


def order(number: int) -> dict[str, Any]:
    """About 200 bytes as JSON."""
    return {
        "order_id": key_of(number),
        "number": number,
        "customer": {"name": "Ada Example", "email": "ada@example.com"},
        "items": [{"sku": "A-1001", "quantity": 2}, {"sku": "B-2002", "quantity": 1}],
        "total": 59.7,
    }


def plain(number: int, queue: str) -> Envelope:
    return Envelope(json.dumps(order(number)).encode(), {"content_type": "application/json"})


def large(number: int, queue: str) -> Envelope:
    """100 KB of JSON."""
    body = order(number) | {"attachment": "0123456789" * 10_000}
    return Envelope(json.dumps(body).encode(), {"content_type": "application/json"})


def for_dramatiq(number: int, queue: str) -> Envelope:
    from dramatiq import Message

    return Envelope(Message(queue, "fulfil", (order(number),), {}, {}).encode(), {})


def for_celery(number: int, queue: str) -> Envelope:
    from celery import current_app

    task = current_app.amqp.as_task_v2(str(uuid.uuid4()), "fulfil", (order(number),), ignore_result=True)
    properties = {"content_type": "application/json", "content_encoding": "utf-8", "headers": task.headers}
    return Envelope(json.dumps(task.body).encode(), properties | task.properties)
