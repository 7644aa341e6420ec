"""The usual threaded pika consumer: one thread owns the connection, and a pool does the work."""

import json
import os
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import pika

from scripts.bench.consumers import tally


def consume(handle: Callable[[dict[str, Any]], None]) -> None:
    connection = pika.BlockingConnection(pika.URLParameters(tally.URLS["amqp"]))
    channel = connection.channel()
    pool = ThreadPoolExecutor(tally.OPTIONS["threads"])

    def work(tag: int, body: bytes) -> None:
        try:
            order = json.loads(body)
            handle(order)
            connection.add_callback_threadsafe(partial(channel.basic_ack, tag))
            tally.end(order["number"])
        except Exception:  # the pool would swallow it, and the run would hang
            traceback.print_exc()
            os._exit(1)

    channel.basic_qos(prefetch_count=tally.OPTIONS["prefetch"])
    channel.basic_consume(
        tally.QUEUE, lambda _, method, __, body: pool.submit(work, method.delivery_tag, body)
    )
    channel.start_consuming()
