"""Sending a message as a producer would, and finding out what became of it."""

import uuid
from typing import Any

from worker.broker.dead_letters import REASON
from worker.model.errors import NotFoundError, UsageError
from worker.model.message import Message
from worker.model.wording import suggest
from worker.process.sends import Properties, outgoing_message
from worker.testing.errors import MessageLostError
from worker.testing.handle import KitHandle
from worker.testing.world import World

REPLIES = "kit.replies."


def is_dead(message: Message) -> bool:
    return REASON in message.headers and message.routing_key.endswith(".dead")


def send(
    world: World, routing_key: str, body: object, exchange: str, given: Properties, process: str | None = None
) -> KitHandle[Any]:
    __tracebackhide__ = True
    world.settle()
    world.sent += 1
    defaults: Properties = {"message_id": str(uuid.uuid4()), "reply_to": f"{REPLIES}{world.sent}"}
    message = outgoing_message(routing_key, body, exchange, defaults | given)
    message.message_id, message.reply_to = message.message_id or None, message.reply_to or None
    first_start, first_published = len(world.starts), len(world.queues.published)
    queues = world.queues.route(message)
    if not queues:
        raise _unroutable(world, message)
    world.settle()

    starts = [each for each in world.starts[first_start:] if _is_copy(each.message, message)]
    if starts:
        # After a crash, the redelivery is a duplicate of the instance that this same message started.
        start = max(starts, key=lambda each: each.created)
        if process not in (None, taker := start.address.partition.process):
            raise UsageError(f"the message was meant for process {process}, but by `when` it went to {taker}")
        return KitHandle(world, start.address, created=start.created, reply_to=message.reply_to)
    dead = [each for each in world.queues.published[first_published:] if is_dead(each)]
    if dead:
        why = f"it went to {dead[0].routing_key}, as {dead[0].headers[REASON]}"
    elif any(world.catalog.latest[name].policy.queue in queues for name in world.stopped()):
        why = "the intake was stopped. Once it is started, look in kit.instances()"
    elif world.route.crashed and any(policy.queue in queues for policy in world.policies):
        raise MessageLostError(
            "the message is lost: it was confirmed, and the crash came before its first checkpoint. If "
            "the process is meant to take that risk, pass allow_loss=True"
        )
    else:
        why = f"no process starts from queue {queues[0]}"
    return KitHandle(world, why, created=False, reply_to=message.reply_to)


def _is_copy(stored: Message, sent: Message) -> bool:
    return all(
        getattr(stored, name) == getattr(sent, name)
        for name in ("body", "message_id", "routing_key", "reply_to")
    )


def _unroutable(world: World, message: Message) -> NotFoundError:
    key = message.routing_key
    if message.exchange:
        return NotFoundError(f"no queue of the app is bound to {key!r} on exchange {message.exchange!r}")
    return NotFoundError(f"the app consumes no queue {key!r}{suggest(key, world.queues.names())}")
