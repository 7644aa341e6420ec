"""The program on the other side of RabbitMQ. It uses pika alone, and logs all that it sends and hears."""

import asyncio
import json
import threading
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from itertools import count
from typing import Any

import pika
from pika.adapters.asyncio_connection import AsyncioConnection

from scripts.chaos.logs import Log
from scripts.chaos.workload import DEAD_QUEUE, RECEIPTS_QUEUE, Planned

_WINDOW = 256
_RECONNECT_PAUSE = 0.2


class Producer:
    """Sends each message until it has a publisher confirm, on one channel at a time.

    Every copy gets a rising number in the log, from which the checker knows the order in a queue.
    """

    def __init__(self, url: str, log: Log, queue_type: str) -> None:
        self.confirmed = 0
        self.heard: set[str] = set()
        """The keys whose receipt or dead message has come."""
        self.errors: list[str] = []
        self._url = url
        self._log = log
        self._queue_type = queue_type
        self._waiting: deque[Planned] = deque()
        self._unconfirmed: dict[int, tuple[int, Planned]] = {}
        self._copies = count(1)
        self._tags = count(1)
        self._connection: Any = None
        self._channel: Any = None
        self._closing = False
        self._loop = asyncio.new_event_loop()
        self._loop.set_exception_handler(lambda _, context: self.errors.append(f"the producer: {context}"))
        self._loop.call_soon(self._connect)
        self._thread = threading.Thread(target=self._loop.run_forever, name="producer", daemon=True)
        self._thread.start()

    def send(self, messages: Iterable[Planned]) -> None:
        self._waiting.extend(messages)
        self._loop.call_soon_threadsafe(self._pump)

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._close)
        self._thread.join()
        self._loop.close()

    def _close(self) -> None:
        self._closing = True
        with suppress(pika.exceptions.AMQPError):
            self._connection.close()
        self._loop.call_later(1, self._loop.stop)

    def _connect(self) -> None:
        self._connection = AsyncioConnection(
            pika.URLParameters(self._url),
            lambda connection: connection.channel(on_open_callback=self._prepare),
            self._on_loss,
            self._on_loss,
            self._loop,
        )

    def _prepare(self, channel: Any) -> None:
        def ready(_: object) -> None:
            self._channel, self._tags = channel, count(1)
            self._pump()

        channel.add_on_close_callback(self._start_over)
        channel.add_on_cancel_callback(self._start_over)
        channel.add_on_return_callback(self._start_over)
        channel.queue_declare(RECEIPTS_QUEUE, durable=True, arguments={"x-queue-type": self._queue_type})
        channel.basic_consume(RECEIPTS_QUEUE, self._on_receipt)
        channel.basic_consume(DEAD_QUEUE, self._on_dead)
        channel.confirm_delivery(self._on_confirm, ready)

    def _start_over(self, *_: object) -> None:
        # From here on no publisher confirm counts: a returned message gets one too.
        self._channel = None
        if self._connection.is_open:
            self._connection.close()

    def _on_loss(self, *_: object) -> None:
        self._channel = None
        self._waiting.extendleft(message for _, message in reversed(self._unconfirmed.values()))
        self._unconfirmed.clear()
        if self._closing:
            self._loop.stop()
        else:
            self._loop.call_later(_RECONNECT_PAUSE, self._connect)

    def _pump(self) -> None:
        while self._channel and self._channel.is_open and self._waiting and len(self._unconfirmed) < _WINDOW:
            message, copy = self._waiting.popleft(), next(self._copies)
            self._unconfirmed[next(self._tags)] = copy, message
            self._log.write("sent", copy, message.key, message.kind, message.parameter)
            properties = pika.BasicProperties(
                content_type="application/json", delivery_mode=2, message_id=message.message_id
            )
            self._channel.basic_publish("", message.queue, message.body, properties, mandatory=True)

    def _on_confirm(self, frame: Any) -> None:
        if self._channel is None or isinstance(frame.method, pika.spec.Basic.Nack):
            return self._start_over()
        last = frame.method.delivery_tag
        for tag in [tag for tag in self._unconfirmed if tag <= last] if frame.method.multiple else [last]:
            self._log.write("confirmed", self._unconfirmed.pop(tag)[0])
            self.confirmed += 1
        self._pump()

    def _on_receipt(self, channel: Any, method: Any, properties: Any, body: bytes) -> None:
        receipt = json.loads(body)
        self._log.write("receipt", receipt["key"], properties.message_id, receipt["outcome"])
        self._acknowledge(channel, method, receipt["key"])

    def _on_dead(self, channel: Any, method: Any, properties: Any, body: bytes) -> None:
        key = next(iter(json.loads(body).values()))
        self._log.write("dead", key)
        self._acknowledge(channel, method, key)

    def _acknowledge(self, channel: Any, method: Any, key: str) -> None:
        self.heard.add(key)
        if channel.is_open:
            channel.basic_ack(method.delivery_tag)
