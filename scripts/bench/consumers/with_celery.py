"""A no-op Celery task, with no results, events or remote control."""

from typing import Any

from celery import Celery

from scripts.bench.consumers import tally

app = Celery("bench", broker=tally.URLS["amqp"].removesuffix("%2F"))
app.conf.update(
    task_default_queue=tally.QUEUE,
    task_ignore_result=True,
    task_acks_late=bool(tally.OPTIONS["acks_late"]),
    worker_enable_remote_control=False,
    worker_pool=tally.OPTIONS["pool"],
    worker_concurrency=tally.OPTIONS["threads"],
    worker_prefetch_multiplier=max(tally.OPTIONS["prefetch"] // tally.OPTIONS["threads"], 1),
)


@app.task(name="fulfil")
def fulfil(order: dict[str, Any]) -> None:
    tally.begin()
    tally.end(order["number"])


if __name__ == "__main__":
    app.worker_main(
        ["worker", "--loglevel=WARNING", "--without-gossip", "--without-mingle", "--without-heartbeat"]
    )
