"""What a team writes for itself: SET NX on the duplicate key, a SET after each step, DEL, ack."""

import json
from typing import Any

import redis

from scripts.bench.consumers import tally
from scripts.bench.consumers.threaded import consume

store = redis.Redis.from_url(tally.URLS["redis"], max_connections=tally.OPTIONS["threads"])


def fulfil(order: dict[str, Any]) -> None:
    key = order["order_id"]
    if not store.set(f"key:{key}", 1, nx=True, ex=1800):
        return
    tally.begin()
    for step in range(3):
        store.set(f"state:{key}", json.dumps({"step": step, "order": order}))
    store.delete(f"state:{key}")


if __name__ == "__main__":
    consume(fulfil)
