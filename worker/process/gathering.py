"""What a batch or a debounce asks of its process, and makes of a message."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from worker.codec import PARTS, as_part, encode_body, unpacked_size
from worker.model.durations import seconds
from worker.model.errors import DefinitionError, UnusableMessageError
from worker.model.limits import MAX_BATCH_BYTES
from worker.model.message import Bundle, Message
from worker.store.records import NewInstance

if TYPE_CHECKING:
    from worker.process.policy import Policy


def check(policy: "Policy") -> None:
    """Raise `DefinitionError` for options that do not go with the policy's batch or debounce."""
    batch, debounce = policy.batch, policy.debounce
    what = "batch" if batch else "debounce"
    if batch and debounce:
        raise DefinitionError("a batch keeps every message and a debounce only the last: give one of them")
    if policy.confirm != "after_checkpoint" or policy.first_checkpoint != "on_start":
        raise DefinitionError(
            f'a {what} stores each message and then confirms it, so give it confirm="after_checkpoint" and '
            'first_checkpoint="on_start"'
        )
    if batch and policy.search:
        raise DefinitionError("a batch has many messages, so it cannot have search attributes")
    if (key := (batch or debounce).key) is not None and key == policy.duplicate_key:  # type: ignore[union-attr]
        raise DefinitionError(
            f"the {what}'s key is also the duplicate_key, so all but its first message would be dropped: "
            "give each message a duplicate key of its own"
        )
    if debounce and policy.partitions > 1:
        raise DefinitionError(
            "a debounce and its duplicate keys must be in one place, so it needs partitions=1"
        )


def parts_of(message: Message) -> list[Message]:
    """Return one message for each item of a decoded batch. A client or a parent gives them as one list."""
    if isinstance(message, Bundle):
        return list(message.parts)
    if not isinstance(message.data, list):
        raise UnusableMessageError("a batch is a list")
    return [replace(message, body=encode_body(item)[0], data=item) for item in message.data]


def join(policy: "Policy", new: NewInstance, message: Message, key: str | None) -> None:
    """Make the instance that a message would start into its part in a gathering one. See gather.lua."""
    rule: dict[str, Any] = {"key_ttl": _ms(policy.duplicate_key_ttl)}
    if batch := policy.batch:
        new.payload = as_part(new.payload)
        size = max(len(new.payload), unpacked_size(message))
        rule["group"] = ascii((key, new.serial))  # a batch takes one turn, so it has one serial key
        rule |= {"wait": _ms(seconds(batch.wait)), "size": batch.size, "head": PARTS}
        rule |= {"bytes": size, "max_bytes": MAX_BATCH_BYTES}
    elif debounce := policy.debounce:
        rule["group"] = f"={key}"
        rule["wait"] = _ms(seconds(debounce.period))
        rule["max_wait"] = debounce.max_wait is not None and _ms(seconds(debounce.max_wait))
    new.gathering = rule


def _ms(length: float) -> int:
    return round(length * 1000)
