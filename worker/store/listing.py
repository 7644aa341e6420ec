"""Reading many instances, through the indexes and never their payloads."""

import asyncio
import heapq
from collections.abc import AsyncIterator, Collection, Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, Literal, cast

from worker.codec import Cipher, unpack_raw
from worker.model.views import FINISHED, STATUSES, InstanceSummary, SerialKeyView, Status
from worker.store import transitions
from worker.store.addresses import Address, Partition
from worker.store.records import State, local_addresses, pairs
from worker.store.store import Store

_COUNTERS = ["started", "duplicates", "dead", "recoveries", "keyless_redeliveries"]
_COUNTERS += ["gathered", "deadlines_passed", "ticks", "ticks_skipped"]
_ERRORS = {"failed": "error", "paused": "mismatch"}
_PAGE = 1000


def moment(milliseconds: float) -> datetime:
    return datetime.fromtimestamp(milliseconds / 1000, UTC)


def search_term(name: str, value: str) -> str:
    return f"{name.lower()}={value}"


def error_of(state: State, cipher: Cipher) -> str | None:
    if (status := state.text("status")) == "cancelled" and state.text("overdue"):
        return "DeadlinePassed"
    return state.secret(_ERRORS[status], cipher) if status in _ERRORS else None


def summarize(address: Address, state: State, cipher: Cipher) -> InstanceSummary:
    status = cast(Status, state.text("status"))
    search: dict[str, list[str]] = {}
    for term in state.texts("search"):
        name, _, value = term.partition("=")
        search.setdefault(name, []).append(value)
    requested: Literal["cancel", "pause"] | None = None
    if state.text("pause") and status != "paused":
        requested = "pause"
    elif state.text("cancel") and status not in FINISHED:
        requested = "cancel"
    return InstanceSummary(
        id=str(address),
        process=address.partition.process,
        status=status,
        version=state.number("version"),
        created=moment(state.number("created")),
        updated=moment(state.number("updated")),
        duplicate_key=state.text("key"),
        serial_key=state.text("serial"),
        search=search,
        worker=state.text("owner") if status == "running" else None,
        parent=state.text("parent"),
        recoveries=state.number("recoveries"),
        restarts=state.number("restarts"),
        error=error_of(state, cipher),
        requested=requested,
    )


async def summaries(store: Store, addresses: Sequence[Address]) -> list[InstanceSummary]:
    """Return those of the instances that exist, in the order given."""
    states: dict[Address, State] = {}
    for partition in {address.partition for address in addresses}:
        tag = store.tag(partition)
        here = [address for address in addresses if address.partition == partition]
        replies = await store.link.read(tag, *[("state", address.local) for address in here])
        states.update(zip(here, map(State, replies), strict=True))
    return [summarize(address, states[address], store.cipher) for address in addresses if states[address]]


async def find(
    store: Store,
    partitions: Sequence[Partition],
    statuses: Sequence[Status],
    terms: Sequence[str],
    limit: int,
    after: str | None,
) -> list[InstanceSummary]:
    """Return up to `limit` instances that have all the terms, newest first, older than the local id
    `after`."""
    found: list[InstanceSummary] = []
    while len(found) < limit:
        wanted = min(limit - len(found), 1000)
        pages = await asyncio.gather(
            *[_newest(store, partition, statuses, terms, wanted, after) for partition in partitions]
        )
        addresses = heapq.nlargest(wanted, set().union(*pages), key=lambda address: address.local)
        # An entry may have expired, or changed its status, since the index was read.
        found += [summary for summary in await summaries(store, addresses) if summary.status in statuses]
        if len(addresses) < wanted:
            break
        after = addresses[-1].local
    return found


async def _newest(
    store: Store,
    partition: Partition,
    statuses: Sequence[Status],
    terms: Sequence[str],
    limit: int,
    after: str | None,
) -> list[Address]:
    tag = store.tag(partition)
    below = f"({after}" if after else "+"
    if len(terms) > 1:
        pages = [await _intersect(store, tag, status, terms, limit, below) for status in statuses]
    else:
        keys = [":".join((tag, "index", status, *terms)) for status in statuses]
        commands = [("ZREVRANGEBYLEX", key, below, "-", "LIMIT", 0, limit) for key in keys]
        # At one moment, so that an instance on its way between two statuses is in one of them.
        pages = await store.link.read(tag, *commands)
    return local_addresses(partition, [local for page in pages for local in page])


async def _intersect(
    store: Store, tag: str, status: Status, terms: Sequence[str], limit: int, below: str
) -> list[bytes]:
    """Walk the smallest index, and look its members up in the others."""
    keys = [f"{tag}:index:{status}:{term}" for term in terms]
    sizes = await store.link.call(tag, *[("ZCARD", key) for key in keys])
    (size, smallest), *others = sorted(zip(sizes, keys, strict=True))
    found: list[bytes] = []
    while size and len(found) < limit:
        (page,) = await store.link.call(tag, ("ZREVRANGEBYLEX", smallest, below, "-", "LIMIT", 0, 500))
        if not page:
            break
        scores = await store.link.call(tag, *[("ZMSCORE", key, *page) for _, key in others])
        found += [local for local, *elsewhere in zip(page, *scores, strict=True) if None not in elsewhere]
        below = f"({page[-1].decode()}"
    return found


async def counts(store: Store, partition: Partition, live: Collection[int] = ()) -> dict[str, int]:
    """Return how many instances have each status now, and the partition's running totals.

    `live` has the versions that workers can run.
    """
    tag = store.tag(partition)
    # While no worker runs, nobody else clears the entries of expired instances.
    looks = [("ZRANGE", f"{tag}:{name}", 0, 0, "WITHSCORES") for name in ("expiring", "expiring-groups")]
    *firsts, (now, _) = await store.link.call(tag, *looks, ("TIME",))
    if any(first and float(first[1]) < int(now) * 1000 for first in firsts):
        while await store.writer(partition).write(transitions.trim()) == b"more":
            pass
    totals, (census, stopped), outboxes, stuck, throttled, delayed, gathering, *sizes = await store.link.read(
        tag,
        ("HGETALL", f"{tag}:counts"),
        ("HMGET", f"{tag}:meta", "census", "stopped"),
        ("ZCARD", f"{tag}:outboxes"),
        ("HLEN", f"{tag}:outbox-errors"),
        ("SCARD", f"{tag}:throttled"),
        ("ZCARD", f"{tag}:delayed"),
        ("HLEN", f"{tag}:gathering"),
        *[("ZCARD", f"{tag}:index:{status}") for status in STATUSES],
    )
    total = {name.decode(): int(value) for name, value in pairs(totals)}
    versions, mismatches = unpack_raw(census) if census else ({}, 0)
    return {
        **dict(zip(STATUSES, sizes, strict=True)),
        **{name: total.get(name, 0) for name in _COUNTERS},
        **{f"{status}_total": total.get(status, 0) for status in sorted(FINISHED)},
        "outboxes": outboxes,
        "stuck_outboxes": stuck,
        "throttled": throttled,
        "delayed": max(delayed - gathering, 0),
        "gathering": gathering,
        "intake_stopped": int(bool(stopped) and partition.number == 0),
        "mismatched": mismatches,
        "stranded": sum(count for version, count in dict(versions).items() if int(version) not in live),
    }


def live_versions(workers: Iterable[Mapping[str, Any]], process: str) -> set[int]:
    return {version for worker in workers for version in worker["processes"].get(process, ())}


async def every(
    store: Store, partitions: Sequence[Partition], statuses: Sequence[Status]
) -> AsyncIterator[list[InstanceSummary]]:
    """Yield all the instances that have these statuses, a page at a time."""
    after = None
    while page := await find(store, partitions, statuses, [], _PAGE, after):
        yield page
        after = Address.parse(page[-1].id).local


async def ids(
    store: Store, partition: Partition, statuses: Sequence[Status], at_once: int
) -> AsyncIterator[list[str]]:
    """Yield the local ids of all the instances that have these statuses, newest first."""
    after = None
    while page := await _newest(store, partition, statuses, [], at_once, after):
        found = heapq.nlargest(at_once, {address.local for address in page})
        yield found
        after = found[-1]


async def holder_of(store: Store, partitions: Sequence[Partition], key: str) -> Address | None:
    """Return the instance that holds a duplicate key."""
    for partition in partitions:  # a serial key decides the partition, where there is one
        tag = store.tag(partition)
        if holder := (await store.link.call(tag, ("GET", f"{tag}:key:{key}")))[0]:
            return Address(partition, holder.split()[0].decode())
    return None


async def serial_keys(store: Store, partition: Partition, limit: int) -> list[SerialKeyView]:
    tag = store.tag(partition)
    (gates,) = await store.link.call(tag, ("ZRANGE", f"{tag}:gates", 0, limit - 1))
    views = []
    for gate in map(bytes.decode, gates):
        holders, backlog = await store.link.call(
            tag, ("SRANDMEMBER", f"{tag}:turns:{gate}", 100), ("ZCARD", f"{tag}:backlog:{gate}")
        )
        key = gate.removeprefix("key:") if gate != "all" else None
        holding = await summaries(store, local_addresses(partition, sorted(holders)))
        views.append(SerialKeyView(partition.process, key, holding, backlog))
    return views
