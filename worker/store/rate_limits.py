"""What Redis has of the rate limits."""

import json
from typing import Any

from worker.codec import pack_raw
from worker.model.rate_limits import Limit
from worker.store.records import pairs
from worker.store.store import Store

_KEYS_SHOWN = 10


def admit(limit: Limit, key: str, waited: int, patience: float, missed: float | None) -> bytes:
    return pack_raw(
        ("admit", key, limit.interval * 1000, limit.burst, waited, patience * 1000, missed or False)
    )


def hold(limit: Limit, key: str, seconds: float) -> bytes:
    return pack_raw(("hold_limit", key, limit.interval * 1000, limit.burst, seconds * 1000))


def skip(key: str) -> bytes:
    return pack_raw(("skip_limit", key))


def register(limit: Limit) -> bytes:
    return pack_raw(("register_limit", limit.name, json.dumps({"rate": limit.rate, "burst": limit.burst})))


async def describe(store: Store) -> dict[str, dict[str, Any]]:
    """Return each limit that a step has used, with the keys that wait longest and for how many seconds."""
    (listed,) = await store.link.call(store.root, ("HGETALL", f"{store.root}:limits"))
    limits = {name.decode(): json.loads(said) for name, said in sorted(pairs(listed))}
    for name, limit in limits.items():
        tag = store.limit_tag(name)
        ((seconds, microseconds),) = await store.link.call(tag, ("TIME",))
        now = int(seconds) * 1000 + int(microseconds) // 1000
        count, busiest = await store.link.call(
            tag,
            ("ZCOUNT", f"{tag}:busy", now, "+inf"),
            ("ZREVRANGEBYSCORE", f"{tag}:busy", "+inf", now, "WITHSCORES", "LIMIT", 0, _KEYS_SHOWN),
        )
        limit["throttled_keys"] = count
        limit["waits"] = {key.decode(): (float(end) - now) / 1000 for key, end in pairs(busiest)}
    return limits
