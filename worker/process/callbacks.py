"""Storing a callback, whether it came from a queue or from a client."""

from worker.broker.interface import Queue
from worker.codec import pack_message
from worker.model.message import Message
from worker.process.policy import Policy
from worker.store import transitions
from worker.store.addresses import Partition, box, box_partition
from worker.store.store import Store


async def store_callback(
    store: Store, policy: Policy, name: str, correlation_id: str, message: Message, source: Queue
) -> tuple[Partition, str]:
    """Return where it went, and "stored", "duplicate" or "full".

    Unclaimed, it goes to `source`'s dead queue.
    """
    home = box_partition(policy.name, policy.partitions, correlation_id)
    transition = transitions.callback(
        box(correlation_id, name),
        name,
        store.cipher.seal(pack_message(message)),
        message.message_id,
        source.dead.name,
        round(policy.keep_callbacks * 1000),
    )
    return home, (await store.writer(home).write(transition)).decode()
