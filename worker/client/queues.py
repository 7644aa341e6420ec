"""What a client does in RabbitMQ: sending, queue depths, and dead messages."""

import hashlib
from collections.abc import Collection, Iterator, Sequence
from datetime import UTC, datetime
from typing import Literal

from worker.broker.browsing import browse
from worker.broker.connection import DENIED, RefusedError
from worker.broker.dead_letters import CALLBACK, DEAD_AT, PROCESS, REASON, revived_copy
from worker.broker.interface import Queue, publish_to
from worker.client.session import Servers
from worker.client.starts import deliver_callback
from worker.codec import pack, read_any
from worker.model.errors import NotFoundError
from worker.model.message import Message
from worker.model.views import DeadMessage, QueueView
from worker.process.policy import Policy

Role = Literal["intake", "callback", "replies", "resume", "dead"]


async def send(servers: Servers, queue: str | None, messages: Sequence[Message]) -> None:
    broker = await servers.broker()
    if queue is not None and not await broker.exists(queue):
        raise NotFoundError(
            f"there is no queue {queue!r}: check the name, or start its worker once to declare it"
        )
    for first in range(0, len(messages), 500):
        await broker.publish_in_order(messages[first : first + 500])


def _sources(policy: Policy) -> Iterator[tuple[Queue, Role]]:
    yield policy.intake_queue, "intake"
    for callback in policy.callbacks:
        yield policy.callback_queue(callback), "callback"
    yield policy.replies_queue, "replies"
    yield policy.resume_queue(policy.version), "resume"


async def _all_sources(servers: Servers) -> list[tuple[Policy, Queue, Role]]:
    """A queue that several processes share is listed once."""
    found: dict[str, tuple[Policy, Queue, Role]] = {}
    for policy in await servers.policies():
        for source, role in _sources(policy):
            found.setdefault(source.name, (policy, source, role))
    return list(found.values())


async def depths(servers: Servers) -> list[QueueView]:
    broker, views = await servers.broker(), []
    for policy, source, source_role in await _all_sources(servers):
        roles: tuple[tuple[Queue, Role], ...] = ((source, source_role), (source.dead, "dead"))
        for queue, role in roles:
            try:
                depth = await broker.depth(queue.name)
            except RefusedError as error:
                if error.code != DENIED:
                    raise
                continue  # another team's, which some versions let only its owner count
            if depth is not None or role != "dead":
                views.append(QueueView(queue.name, policy.name, role, *(depth or (None, None))))
    return views


async def _chosen(servers: Servers, queue: str | None) -> list[tuple[Policy, Queue]]:
    chosen = [
        (policy, source)
        for policy, source, _ in await _all_sources(servers)
        if queue in (None, source.name, source.dead.name)
    ]
    if queue is not None and not chosen:
        raise NotFoundError(
            f"no process of namespace {servers.settings.namespace} consumes a queue {queue!r}"
        )
    return chosen


def _view(source: Queue, message: Message) -> DeadMessage:
    reason, at = str(message.headers.get(REASON, "(no reason given)")), message.headers.get(DEAD_AT)
    when = datetime.fromtimestamp(at, UTC) if isinstance(at, int) and 0 <= at < 2**33 else None
    route = (message.exchange, message.routing_key) if message.exchange else ()
    identity = pack((source.name, reason, str(when), message.message_id, *route))
    read_any(message)
    return DeadMessage(
        hashlib.sha256(identity + message.body).hexdigest()[:12], source.name, reason, when, message
    )


async def dead_messages(
    servers: Servers, queue: str | None, limit: int, wanted: str | None = None
) -> list[DeadMessage]:
    broker = await servers.broker()
    found: list[DeadMessage] = []
    for _, source in await _chosen(servers, queue):
        async with browse(broker, source.dead.name) as messages:
            async for held in messages:
                view = _view(source, held.message)
                if wanted in (None, view.id):
                    found.append(view)
                if len(found) >= limit:
                    return found
    return found


async def replay(servers: Servers, queue: str | None, ids: Collection[str] | None) -> int:
    broker, count = await servers.broker(), 0
    for policy, source in await _chosen(servers, queue):
        async with browse(broker, source.dead.name) as messages:
            async for held in messages:
                message = held.message
                if ids is not None and _view(source, message).id not in ids:
                    continue
                copy = revived_copy(message, source, broker.header_room)
                match message.headers.get(CALLBACK):
                    case [str(name), str(correlation)] if source == policy.intake_queue:
                        (target,) = await servers.policies(str(message.headers.get(PROCESS, policy.name)))
                        await deliver_callback(servers, target, name, correlation, copy)
                    case _:
                        await publish_to(broker, source, copy)
                held.remove()  # only now that the copy is safe
                count += 1
    return count
