"""Looking through a queue without emptying it."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any

from pika.spec import Basic

from worker.broker.connection import Channel
from worker.broker.properties import to_message
from worker.broker.rabbit import RabbitBroker
from worker.model.message import Message

Held = tuple[Message, Callable[[], None]]
"""A message, and a function that removes it from the queue."""


@asynccontextmanager
async def browse(broker: RabbitBroker, queue: str) -> AsyncIterator[AsyncIterator[Held]]:
    """Give the messages that a queue has now, oldest first. Those not removed go back at the end."""
    depth = await broker.depth(queue)
    channel = await broker.consuming.channel()
    try:
        yield _messages(channel, queue, depth.messages if depth else 0)
    finally:
        channel.begin_close()
        await asyncio.wait([channel.closed], timeout=10)


async def _messages(channel: Channel, queue: str, count: int) -> AsyncIterator[Held]:
    answer: asyncio.Future[Any]
    channel.raw.add_callback(lambda _: answer.set_result(None), [Basic.GetEmpty], one_shot=False)
    for _ in range(count):
        answer = asyncio.get_running_loop().create_future()
        channel.raw.basic_get(queue, lambda _, *content, answer=answer: answer.set_result(content))
        if (content := await channel.unless_closed(answer)) is None:
            return

        def remove(tag: int = content[0].delivery_tag) -> None:
            if channel.is_open:
                channel.raw.basic_ack(tag)

        yield to_message(*content), remove
