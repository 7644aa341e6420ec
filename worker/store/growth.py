"""How fast a partition's finished instances come, and how large they are."""

from collections.abc import Sequence
from typing import NamedTuple

from worker.codec import unpack_raw
from worker.store.store import Store

_WINDOW, _SHORTEST = 300.0, 10.0
_SAMPLES = 1000
"""So many, as a few large instances can take most of the memory."""
_INDEX_BYTES = 250
_USUAL_BYTES = 2000
"""For a server that denies MEMORY USAGE, and where none is kept."""


class Past(NamedTuple):
    """How many instances have ended in the last so many seconds."""

    seconds: float
    ended: int


class Growth(NamedTuple):
    per_second: float
    bytes_each: float
    kept: int
    pasts: Sequence[Past] = ()

    def ended_within(self, seconds: float) -> int:
        """At least so many have."""
        return max((each.ended for each in self.pasts if each.seconds <= seconds), default=0)


async def growth(store: Store, tag: str, status: str) -> Growth | None:
    """Return None if no instance has ended with this status in the last minutes."""
    index = f"{tag}:index:{status}"
    (seconds, microseconds), notes, total, kept, newest = await store.link.read(
        tag,
        ("TIME",),
        ("HGET", f"{tag}:meta", "totals"),
        ("HGET", f"{tag}:counts", status),
        ("ZCARD", index),
        ("ZRANGE", index, -_SAMPLES, -1),
    )
    now, total = int(seconds) + int(microseconds) / 1e6, int(total or 0)
    pasts = [
        Past(now - at / 1000, total - totals[status.encode()])
        for at, totals in (unpack_raw(notes) if notes else ())
    ]
    if not (rate := rate_of(pasts, total)):
        return None
    return Growth(rate, await _bytes_each(store, tag, newest), kept, pasts)


def rate_of(pasts: Sequence[Past], total: int) -> float:
    """The pasts come longest first. The time before the first instance of all does not count."""
    recent = [each for each in pasts if each.seconds <= _WINDOW]
    if not recent:
        return 0
    window = min((each for each in recent if each.ended == total), default=recent[0])
    return window.ended / max(window.seconds, _SHORTEST)


async def _bytes_each(store: Store, tag: str, ids: Sequence[bytes]) -> float:
    commands = [
        ("MEMORY", "USAGE", f"{tag}:{kind}:{local.decode()}")
        for local in ids
        for kind in ("state", "payload", "steps", "history")
    ]
    sizes = await store.link.persist(lambda: store.link.send(tag, commands)) if ids else ()
    measured = sum(size for size in sizes if isinstance(size, int))
    return measured / len(ids) + _INDEX_BYTES if measured else _USUAL_BYTES
