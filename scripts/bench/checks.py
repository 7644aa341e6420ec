"""Whether a run did all of its work. One that did not gives no figure."""

from collections.abc import Collection, Iterable
from typing import NamedTuple


class BenchError(Exception):
    """A run went wrong, so there is nothing to report for it."""


class Stored(NamedTuple):
    """What the store holds of one instance."""

    key: str | None
    status: str
    steps_done: int


def check_completed(instances: Iterable[Stored], keys: Collection[str], steps: int) -> None:
    """Raise unless each key has exactly one instance, completed, with all of its steps stored."""
    missing = set(keys)
    for key, status, steps_done in instances:
        if key not in missing:
            raise BenchError(f"the instance of {key} is a second one, or of a message that was never sent")
        if status != "completed":
            raise BenchError(f"the instance of {key} is {status}, not completed")
        if steps_done != steps:
            raise BenchError(f"the instance of {key} has {steps_done} steps stored, not {steps}")
        missing.remove(key)
    if missing:
        raise BenchError(f"{len(missing)} of {len(keys)} messages have no instance, such as {min(missing)}")


def check_drained(sent: int, handled: int, left: int) -> None:
    """`handled` counts different messages, and `left` is the queue's depth once its consumer has gone."""
    if handled != sent:
        raise BenchError(f"{handled} different messages were handled, of {sent}")
    if left:
        raise BenchError(f"{left} of {sent} messages were never acknowledged")
