"""The copy of a message that goes to a dead queue, and the copy that comes back from it."""

import dataclasses
import time

from worker.broker.properties import MAX_HEADER_BYTES, header_size
from worker.model.message import Message
from worker.model.wording import excerpt

REASON = "x-worker-reason"
DEAD_AT = "x-worker-dead-at"
CALLBACK = "x-worker-callback"
"""On a callback that came from a client and not from a queue: its name and correlation id."""
_DROPPED = "x-worker-dropped-headers"
# CC and BCC would route the copy to further queues, and the counts describe the old copy.
_LEFT_BEHIND = frozenset({"CC", "BCC", "x-delivery-count", "x-acquired-count", REASON, DEAD_AT})


def dead_copy(message: Message, dead_queue: str, reason: str) -> Message:
    """Return the same body, with the reason and all the properties that are safe to publish again."""
    copy = readdressed(message, dead_queue)
    copy.headers |= {REASON: excerpt(reason, 1000), DEAD_AT: int(time.time())}
    return copy


def readdressed(message: Message, queue: str) -> Message:
    headers, dropped, room = {}, [], MAX_HEADER_BYTES
    for name, value in message.headers.items():
        if name in _LEFT_BEHIND:
            continue
        size = header_size(name, value)
        if size is None or size > room:
            dropped.append(name)
        else:
            headers[name] = value
            room -= size
    if dropped:
        headers[_DROPPED] = excerpt(", ".join(dropped), 500)
    # Another user's `user_id` would close the channel, and an expiration would lose the copy.
    return dataclasses.replace(
        message,
        headers=headers,
        exchange="",
        routing_key=queue,
        delivery_mode=2,
        user_id=None,
        expiration=None,
    )
