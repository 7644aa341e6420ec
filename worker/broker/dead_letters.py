"""The copy of a message that goes to a dead queue, and the copy that comes back from it."""

import time
from dataclasses import replace
from typing import Any

from worker.broker.interface import Queue
from worker.broker.properties import EXCHANGE, ROUTING_KEY, header_size, properties_size
from worker.model.message import Message
from worker.model.wording import excerpt

REASON = "x-worker-reason"
DEAD_AT = "x-worker-dead-at"
CALLBACK = "x-worker-callback"
"""On a callback that came from a client and not from a queue: its name and correlation id."""
PROCESS = "x-worker-process"
"""On such a callback too, as several processes may share a dead queue."""
_DROPPED, _DROPPED_BYTES = "x-worker-dropped-headers", 550
# CC and BCC would route the copy to further queues, and the rest describe the old copy.
_LEFT_BEHIND = ("x-delivery-count", "x-acquired-count", "x-death", "x-first-death-", "x-last-death-")
_ROUTING = ("CC", "BCC", EXCHANGE, ROUTING_KEY)


def dead_copy(message: Message, dead_queue: str, reason: str, room: int) -> Message:
    """Return the same body, with the reason and all the properties that are safe to publish again."""
    own = {REASON: excerpt(reason, 1000), DEAD_AT: int(time.time())}
    return readdressed(replace(message, headers=own | _without_reason(message)), dead_queue, room)


def revived_copy(message: Message, queue: Queue, room: int) -> Message:
    """Return a dead message for the queue that it came from."""
    copy = replace(message, headers=_without_reason(message))
    if (copy.exchange, copy.routing_key) == ("", queue.dead.name):  # the first release kept no route
        copy.routing_key = ""
    return readdressed(copy, queue.name, room)


def _without_reason(message: Message) -> dict[str, Any]:
    return {name: value for name, value in message.headers.items() if name not in (REASON, DEAD_AT)}


def readdressed(message: Message, queue: str, room: int) -> Message:
    """Return a copy for a queue, whose reader gets the first route back. Its headers fit into `room`."""
    route = {EXCHANGE: message.exchange, ROUTING_KEY: message.routing_key}
    headers: dict[str, Any] = route if message.exchange or message.routing_key else {}
    room -= properties_size(replace(message, headers=headers)) + _DROPPED_BYTES
    dropped = []
    for name, value in message.headers.items():
        if name in _ROUTING or name.startswith(_LEFT_BEHIND):
            continue
        size = header_size(name, value)
        if size is None or size > room:
            dropped.append(name)
        else:
            headers[name] = value
            room -= size
    if dropped:
        headers[_DROPPED] = excerpt(ascii(", ".join(dropped))[1:-1], 500)
    # Another user's `user_id` would close the channel, and an expiration would lose the copy.
    return replace(
        message,
        headers=headers,
        exchange="",
        routing_key=queue,
        delivery_mode=2,
        user_id=None,
        expiration=None,
    )
