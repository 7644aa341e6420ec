"""A queue that starts instances, and which of its processes takes a message."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

from worker.broker.interface import Queue
from worker.codec import read_any
from worker.model.errors import DefinitionError, UnusableMessageError
from worker.model.message import Message

if TYPE_CHECKING:
    from worker.process.definition import Process


class Source:
    def __init__(self, processes: Sequence["Process"]) -> None:
        """Takes them in the order of their declaration. Raises `DefinitionError` if they cannot share it."""
        self.processes = sorted(processes, key=lambda each: each.when is None)
        self.is_ordered = any(each.policy.is_ordered for each in processes)
        """Whether one worker at a time must store its messages, in order."""
        bindings = (binding for each in processes for binding in each.policy.bindings)
        self.queue: Queue = dataclasses.replace(
            processes[0].policy.intake_queue,
            single_active_consumer=self.is_ordered,
            bindings=tuple(dict.fromkeys(bindings)),
        )
        self._reads_body = any(each.when and each.when.reads_body for each in processes)
        for number, later in enumerate(self.processes):
            for earlier in self.processes[:number]:
                if reason := _conflict(earlier, later):
                    raise DefinitionError(
                        f"process {earlier.name} and process {later.name} both consume queue "
                        f"{self.queue.name}, {reason}"
                    )

    def process_for(self, message: Message) -> "Process":
        """Raises `UnusableMessageError` if none takes it."""
        try:
            if self._reads_body:
                read_any(message)
            for process in self.processes:
                if process.when is None or process.when.matches(message):
                    return process
        finally:
            message.data = None  # the process decodes it in its own way, once it has room
        names = ", ".join(each.name for each in self.processes)
        raise UnusableMessageError(f"it matches the `when` of no process of this queue ({names})")


def _conflict(earlier: "Process", later: "Process") -> str | None:
    if earlier.when is None:
        return "so each would get only some of its messages: give each a queue of its own, or a `when`"
    if later.when is not None and earlier.when.covers(later.when):
        return f"and {earlier.name} takes all that the `when` of {later.name} matches: put the narrower first"
    if earlier.policy.queue_type != later.policy.queue_type:
        return "so give them the same queue_type"
    for serial, other in ((earlier, later), (later, earlier)):
        if serial.policy.is_ordered and other.policy.first_checkpoint == "manual":
            return (
                f"whose messages must be stored in order for {serial.name}, so {other.name} needs "
                'first_checkpoint="on_start", or a queue of its own'
            )
    return None
