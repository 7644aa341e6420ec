"""How fast a partition's finished instances and duplicate keys come, and how large they are."""

from collections.abc import Sequence
from typing import NamedTuple

from worker.codec import unpack_raw
from worker.store.records import State
from worker.store.store import Store

_WINDOW, _SHORTEST = 300.0, 10.0
_SAMPLES = 1000
"""So many, as a few large instances can take most of the memory."""
_INDEX_BYTES, _TERM_BYTES, _EXPIRY_BYTES = 250, 150, 60
"""What MEMORY USAGE does not show of an instance, of each of its search terms, and of a duplicate key."""
_USUAL_BYTES, _USUAL_KEY_BYTES = 2000, 270
"""For a server that denies the commands, and where there is none to measure."""


class Past(NamedTuple):
    """By how much a total has grown in the last so many seconds."""

    seconds: float
    added: int


class Growth(NamedTuple):
    pasts: Sequence[Past]
    """From the longest."""
    total: int

    @property
    def per_second(self) -> float:
        """In the last minutes. The time before the first of all does not count."""
        recent = [each for each in self.pasts if each.seconds <= _WINDOW]
        if not recent:
            return 0
        window = min((each for each in recent if each.added == self.total), default=recent[0])
        return window.added / max(window.seconds, _SHORTEST)

    def added_within(self, seconds: float) -> int:
        """At least so many were."""
        return max((each.added for each in self.pasts if each.seconds <= seconds), default=0)


class Kept(NamedTuple):
    instances: int
    bytes_each: float


async def growth(store: Store, tag: str, counter: str) -> Growth:
    """The counter is a final status, or "gathered". See lua/transitions/totals.lua."""
    (seconds, microseconds), notes, stored = await store.link.read(
        tag, ("TIME",), ("HGET", f"{tag}:meta", "totals"), ("HGET", f"{tag}:counts", counter)
    )
    now, total = int(seconds) + int(microseconds) / 1e6, int(stored or 0)
    noted = unpack_raw(notes) if notes else ()
    return Growth([Past(now - at / 1000, total - totals[counter.encode()]) for at, totals in noted], total)


async def kept(store: Store, tag: str, status: str) -> Kept:
    index = f"{tag}:index:{status}"
    count, newest = await store.link.call(tag, ("ZCARD", index), ("ZRANGE", index, -_SAMPLES, -1))
    kinds = ("state", "payload", "steps", "history", "keys")
    sizes = await _sizes(store, tag, [f"{tag}:{kind}:{each.decode()}" for each in newest for kind in kinds])
    if not sizes:
        return Kept(count, _USUAL_BYTES)
    states = await store.link.read(tag, *[("state", each) for each in newest[-100:]])
    # A term is in the name of an index, and in the member by which that is cleared.
    terms = sum(_TERM_BYTES + 2 * len(term) for each in states for term in State(each).texts("search"))
    return Kept(count, sum(sizes) / len(newest) + terms / len(states) + _INDEX_BYTES)


async def key_bytes(store: Store, tag: str) -> float:
    """Return the size of a duplicate key, from those among the server's first keys."""
    scan = ("SCAN", 0, "MATCH", f"{tag}:key:*", "COUNT", _SAMPLES)
    (found,) = await store.link.persist(lambda: store.link.send(tag, [scan]))
    sizes = await _sizes(store, tag, [] if isinstance(found, Exception) else found[1])
    return sum(sizes) / len(sizes) + _EXPIRY_BYTES if sizes else _USUAL_KEY_BYTES


async def _sizes(store: Store, tag: str, keys: Sequence[str | bytes]) -> list[int]:
    commands = [("MEMORY", "USAGE", key) for key in keys]
    sizes = await store.link.persist(lambda: store.link.send(tag, commands)) if keys else ()
    return [each for each in sizes if isinstance(each, int)]
