"""The limit: pika, acknowledging each message without reading it."""

from typing import Any

import pika

from scripts.bench.consumers import tally


def on_message(channel: Any, method: Any, properties: Any, body: bytes) -> None:
    tally.begin()
    channel.basic_ack(method.delivery_tag)
    tally.end(method.delivery_tag - 1)


def on_channel(channel: Any) -> None:
    channel.basic_qos(prefetch_count=tally.OPTIONS["prefetch"])
    channel.basic_consume(tally.QUEUE, on_message)


if __name__ == "__main__":
    # Unlike the blocking adapter, this one does not wait for the socket after every ack.
    pika.SelectConnection(
        pika.URLParameters(tally.URLS["amqp"]),
        on_open_callback=lambda connection: connection.channel(on_open_callback=on_channel),
    ).ioloop.start()
