"""A plain pika client that knows nothing of the product: the producers and consumers around it."""

import json
import threading
import warnings
from contextlib import contextmanager, suppress

import pika

from tests.support.journal import until


def connect(url):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # it is what other people's programs use
        return pika.BlockingConnection(pika.URLParameters(url))


class Amqp:
    def __init__(self, url):
        self.url = url
        self.used = set()

    @contextmanager
    def channel(self):
        connection = connect(self.url)
        try:
            yield connection.channel()
        finally:
            with suppress(pika.exceptions.AMQPError):
                connection.close()

    def declare(self, queue, **arguments):
        """Declare a durable queue. An argument such as x_queue_type is sent as x-queue-type."""
        self.used.add(queue)
        with self.channel() as channel:
            channel.queue_declare(
                queue,
                durable=True,
                arguments={name.replace("_", "-"): value for name, value in arguments.items()},
            )

    def publish(self, queue, *bodies, exchange="", **properties):
        """Publish persistent messages, bytes as they are and all else as JSON, and wait until they are
        queued."""
        if not exchange:
            self.used.add(queue)
        with self.channel() as channel:
            channel.tx_select()
            for body in bodies:
                data = body if isinstance(body, bytes) else json.dumps(body).encode()
                channel.basic_publish(
                    exchange, queue, data, pika.BasicProperties(delivery_mode=2, **properties)
                )
            channel.tx_commit()

    def depth(self, queue):
        """Return the messages that are ready, and the consumers."""
        with self.channel() as channel:
            found = channel.queue_declare(queue, passive=True).method
            return found.message_count, found.consumer_count

    def take(self, queue, count=None):
        """Remove and return (properties, body) of every ready message, after waiting for `count` of them."""
        taken = []
        with self.channel() as channel:

            def more():
                while (got := channel.basic_get(queue, auto_ack=True))[0]:
                    taken.append(got[1:])
                return len(taken) >= (count or 0)

            until(more, lambda: f"{count} messages in {queue}; got {len(taken)}")
        return taken

    def delete(self, *queues):
        with self.channel() as channel:
            for queue in queues:
                channel.queue_delete(queue)

    @contextmanager
    def rpc_server(self, queue, answer):
        """Serve as in RabbitMQ's RPC tutorial.

        `answer` takes a body and returns one. Yields the requests seen.
        """
        self.declare(queue)
        seen, stop = [], threading.Event()

        def serve():
            with self.channel() as channel:
                for method, properties, body in channel.consume(queue, inactivity_timeout=0.05):
                    if stop.is_set():
                        return
                    if method:
                        seen.append((properties, body))
                        reply = pika.BasicProperties(correlation_id=properties.correlation_id)
                        channel.basic_publish("", properties.reply_to, answer(body), reply)
                        channel.basic_ack(method.delivery_tag)

        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield seen
        finally:
            stop.set()
            thread.join()
