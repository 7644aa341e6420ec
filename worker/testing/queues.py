"""What RabbitMQ would hold: queues, bindings, and a log of all that workers published."""

import dataclasses
import threading
from collections import deque
from collections.abc import Callable, Sequence

from worker.broker.interface import Queue
from worker.codec import pack_message, unpack_message
from worker.model.message import Message
from worker.model.settings import Binding


def copy_of(message: Message) -> Message:
    """Return what the other end of a wire would have. It shares nothing with the original."""
    return unpack_message(pack_message(message))


@dataclasses.dataclass
class _Contents:
    bindings: set[Binding] = dataclasses.field(default_factory=set)
    ready: deque[Message] = dataclasses.field(default_factory=deque)
    wake: Callable[[], object] | None = None


class Queues:
    """Outlives the workers, of which one runs at a time. It can be used from any thread."""

    def __init__(self) -> None:
        self.published: list[Message] = []
        self._queues: dict[str, _Contents] = {}
        self._lock = threading.Lock()

    def names(self) -> list[str]:
        with self._lock:
            return list(self._queues)

    def declare(self, queue: Queue) -> None:
        with self._lock:
            self._queues.setdefault(queue.name, _Contents()).bindings.update(queue.bindings)

    def depth(self, name: str) -> tuple[int, int] | None:
        """Return a queue's ready messages and its consumers."""
        with self._lock:
            found = self._queues.get(name)
            return None if found is None else (len(found.ready), int(found.wake is not None))

    def route(self, message: Message) -> list[str]:
        """Put a message in the queues that it is for, and return their names."""
        with self._lock:
            names = [name for name, queue in self._queues.items() if _is_for(message, name, queue.bindings)]
            for queue in map(self._queues.__getitem__, names):
                queue.ready.append(copy_of(message))
                if queue.wake:
                    queue.wake()
        return names

    def listen(self, name: str, wake: Callable[[], object] | None) -> None:
        with self._lock:
            self._queues[name].wake = wake

    def take(self, name: str) -> Message | None:
        with self._lock:
            ready = self._queues[name].ready
            return ready.popleft() if ready else None

    def give_back(self, name: str, messages: Sequence[Message]) -> None:
        with self._lock:
            again = [dataclasses.replace(message, redelivered=True) for message in messages]
            self._queues[name].ready.extendleft(reversed(again))


def _is_for(message: Message, queue: str, bindings: set[Binding]) -> bool:
    if not message.exchange:
        return message.routing_key == queue
    return any(each.exchange == message.exchange and _matches(each, message) for each in bindings)


def _matches(binding: Binding, message: Message) -> bool:
    if binding.type == "topic":
        return _topic_matches(_words(binding.routing_key), _words(message.routing_key))
    if binding.type == "headers":
        mode = str(binding.arguments.get("x-match", "all"))
        found = [
            name in message.headers and value in (None, message.headers[name])
            for name, value in binding.arguments.items()
            if name != "x-match" and (mode.endswith("-with-x") or not name.startswith("x-"))
        ]
        return any(found) if mode.startswith("any") else all(found)
    return binding.type == "fanout" or binding.routing_key == message.routing_key


def _words(key: str) -> list[str]:
    return key.split(".") if key else []


def _topic_matches(pattern: list[str], words: list[str]) -> bool:
    if not pattern:
        return not words
    if pattern[0] == "#":
        return any(_topic_matches(pattern[1:], words[skipped:]) for skipped in range(len(words) + 1))
    return bool(words) and pattern[0] in ("*", words[0]) and _topic_matches(pattern[1:], words[1:])
