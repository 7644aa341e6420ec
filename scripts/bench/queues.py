"""A fresh durable queue for each run."""

import time
import uuid
from collections.abc import Callable, Iterable
from typing import Any, Self

import pika

from scripts.bench import messages
from scripts.bench.checks import BenchError

_TIMEOUT = 120.0


class Queue:
    def __init__(
        self, url: str, envelope: Callable[[int, str], messages.Envelope] = messages.plain, name: str = ""
    ) -> None:
        self.name = name or f"bench-{uuid.uuid4().hex[:8]}"
        self._envelope = envelope
        # No heartbeats, since nothing serves the connection while a clock runs.
        self._connection = pika.BlockingConnection(pika.URLParameters(f"{url}?heartbeat=0"))
        self._channel = self._connection.channel()
        # Dramatiq declares its queue again, and RabbitMQ refuses that if the arguments differ.
        arguments = {"x-dead-letter-exchange": "", "x-dead-letter-routing-key": f"{self.name}.XQ"}
        self._channel.queue_declare(
            self.name, durable=True, arguments=arguments if envelope is messages.for_dramatiq else None
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: object, *error: object) -> None:
        # After an interrupt the connection may be in mid-frame, and the broker is about to go anyway.
        if error_type in (None, BenchError):
            self._channel.queue_delete(self.name)
            self._connection.close()

    def publish(self, number: int) -> float:
        """Return when the message, already built, was handed to pika."""
        body, properties = self._envelope(number, self.name)
        persistent = pika.BasicProperties(delivery_mode=2, **properties)
        at = time.monotonic()
        self._channel.basic_publish("", self.name, body, persistent)
        return at

    def publish_all(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            self.publish(number)

    def fill(self, count: int) -> None:
        self.publish_all(range(count))
        self._wait(lambda state: state.message_count == count, "fill")

    def left(self) -> int:
        """Return the depth once the consumers have gone, which puts back what they never acknowledged."""
        self._wait(lambda state: not state.consumer_count, "lose its consumers")
        return self.depth()

    def depth(self) -> int:
        return int(self._state().message_count)

    def _state(self) -> Any:
        return self._channel.queue_declare(self.name, passive=True).method

    def _wait(self, condition: Callable[[Any], bool], what: str) -> None:
        deadline = time.monotonic() + _TIMEOUT
        while not condition(self._state()):
            if time.monotonic() > deadline:
                raise BenchError(f"the queue did not {what} in {_TIMEOUT:.0f} s")
            time.sleep(0.05)
