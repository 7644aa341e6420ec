"""A DBOS workflow of three steps, whose id is the duplicate key.

It is called straight from a pika consumer, which spares it the writes and polling of its own queue.
"""

from typing import Any

from dbos import DBOS, SetWorkflowID

from scripts.bench.consumers import tally
from scripts.bench.consumers.threaded import consume


@DBOS.step()
def reserve() -> None:
    tally.begin()


@DBOS.step()
def charge() -> None:
    pass


@DBOS.step()
def send() -> None:
    pass


@DBOS.workflow()
def fulfil(order: dict[str, Any]) -> None:
    reserve()
    charge()
    send()


def handle(order: dict[str, Any]) -> None:
    with SetWorkflowID(order["order_id"]):
        fulfil(order)


if __name__ == "__main__":
    # With no Conductor key and no OTLP, it talks to nothing but the database.
    DBOS(
        config={
            "name": "bench",
            "system_database_url": tally.URLS["postgres"],
            "sys_db_pool_size": tally.OPTIONS["threads"] + 4,
            "enable_otlp": False,
            "log_level": "WARNING",
        }
    )
    DBOS.launch()
    consume(handle)
