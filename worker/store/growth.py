"""How fast a partition's finished instances come, and how large they are."""

from typing import NamedTuple

from worker.store.store import Store

_WINDOW, _SHORTEST = 300.0, 10.0
_SAMPLES = 1000
"""So many, as a few large instances can take most of the memory."""
_INDEX_BYTES = 250
_USUAL_BYTES = 2000
"""For a server that denies MEMORY USAGE."""


class Growth(NamedTuple):
    per_second: float
    bytes_each: float
    kept: int


async def growth(store: Store, tag: str, status: str, keep: float, most: float) -> Growth | None:
    """Return None if no instance that was started in the last minutes has ended with this status."""
    index = f"{tag}:index:{status}"
    (seconds, microseconds), kept, oldest, newest = await store.link.call(
        tag, ("TIME",), ("ZCARD", index), ("ZRANGE", index, 0, 0), ("ZRANGE", index, -_SAMPLES, -1)
    )
    if not kept:
        return None
    # An id begins with its time. Only as much of the past can be counted as is still kept.
    now = int(seconds) + int(microseconds) / 1e6
    age = max(now - int(oldest[0][:13], 16) / 1e6, 0.1 if kept >= most else _SHORTEST)
    window = min(_WINDOW, age, max(keep, 1))
    (recent,) = await store.link.call(
        tag, ("ZLEXCOUNT", index, f"[{int((now - window) * 1e6) - 1:013x}", "+")
    )
    if not recent:
        return None
    keys = [
        f"{tag}:{kind}:{local.decode()}"
        for local in newest
        for kind in ("state", "payload", "steps", "history")
    ]
    sizes = await store.link.persist(lambda: store.link.send(tag, [("MEMORY", "USAGE", key) for key in keys]))
    measured = sum(size for size in sizes if isinstance(size, int)) / len(newest)
    return Growth(recent / window, measured + _INDEX_BYTES if measured else _USUAL_BYTES, kept)
