"""A no-op Dramatiq actor. Its `Worker` is run directly, since its command adds a supervising OS process."""

import os
import signal
from typing import Any

from scripts.bench.consumers import tally


def fulfil(order: dict[str, Any]) -> None:
    tally.begin()
    tally.end(order["number"])


def main() -> None:
    os.environ["dramatiq_queue_prefetch"] = str(tally.OPTIONS["prefetch"])  # noqa: SIM112 (read at import)
    import dramatiq
    from dramatiq.brokers.rabbitmq import RabbitmqBroker

    broker = RabbitmqBroker(url=tally.URLS["amqp"], middleware=None if tally.OPTIONS["middleware"] else [])
    dramatiq.set_broker(broker)
    dramatiq.actor(fulfil, queue_name=tally.QUEUE)
    broker.emit_after("process_boot")
    dramatiq.Worker(broker, worker_threads=tally.OPTIONS["threads"]).start()
    signal.pause()


if __name__ == "__main__":
    main()
