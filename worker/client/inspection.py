"""What a client reads from Redis."""

import asyncio
import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from worker.client.handle import missing
from worker.client.session import Servers
from worker.model.errors import NotFoundError, UsageError
from worker.model.key_rules import search_text
from worker.model.views import FINISHED, STATUSES, InstanceDetails, InstanceSummary, SerialKeyView, Status
from worker.model.wording import excerpt, suggest
from worker.process.waits import checked_key
from worker.store import listing, rate_limits, schedules
from worker.store.addresses import Address
from worker.store.details import details


async def get(servers: Servers, address: Address) -> InstanceDetails:
    found = await details(servers.store, address)
    if found is None:
        raise missing(address)
    if found.status in FINISHED or found.status == "running":
        return found
    if found.version not in listing.live_versions((await servers.store.workers()).values(), found.process):
        wanted = f"a worker with version {found.version} of {found.process}; none is alive"
        waits = [wanted, *found.waiting_for] if found.status == "enqueued" else [*found.waiting_for, wanted]
    else:
        waits = ["a worker to take it"] * (found.status == "enqueued") + found.waiting_for
    return dataclasses.replace(found, waiting_for=waits)


async def by_key(servers: Servers, process: str, key: object) -> Address:
    (policy,) = await servers.policies(process)
    text = checked_key(key, "the duplicate key")
    address = await listing.holder_of(servers.store, policy.all_partitions, text)
    if address is None or not await listing.summaries(servers.store, [address]):
        raise NotFoundError(
            f"no instance of {process} holds the duplicate key {excerpt(text)!r}: the key or its instance "
            "may have expired, or the instance have gone under max_completed"
        )
    return address


async def find(
    servers: Servers,
    where: Mapping[str, object],
    process: str | None,
    status: str | Sequence[str] | None,
    limit: int,
    after: str | None,
) -> list[InstanceSummary]:
    statuses = _statuses(status)
    policies = await servers.policies(process)
    known = {search_text(name): name for policy in policies for name in policy.search}
    for name in where:
        if search_text(name) not in known:
            hint = (
                suggest(name, known.values()) or f": declare it with search={{{name!r}: ...}} on the process"
            )
            raise UsageError(f"there is no search attribute {excerpt(name)!r}{hint}")
    terms = [
        listing.search_term(name, search_text(checked_key(value, name))) for name, value in where.items()
    ]
    partitions = [partition for policy in policies for partition in policy.all_partitions]
    below = Address.parse(after).local if after else None
    return await listing.find(servers.store, partitions, statuses, terms, limit, below)


def _statuses(status: str | Sequence[str] | None) -> list[Status]:
    wanted = [name.lower() for name in ([status] if isinstance(status, str) else status or STATUSES)]
    for name in wanted:
        if name not in STATUSES:
            hint = suggest(name, STATUSES) or f": use one of {', '.join(STATUSES)}"
            raise UsageError(f"there is no status {excerpt(name)!r}{hint}")
    return [name for name in STATUSES if name in wanted]


async def stats(servers: Servers) -> dict[str, Any]:
    processes, scheduled = {}, {}
    workers = [{"id": worker, **said} for worker, said in (await servers.store.workers()).items()]
    for policy in await servers.policies():
        total: Counter[str] = Counter()
        live = listing.live_versions(workers, policy.name)
        for counts in await asyncio.gather(
            *[listing.counts(servers.store, each, live) for each in policy.all_partitions]
        ):
            total.update(counts)
        processes[policy.name] = dict(total)
        if schedule := await schedules.describe(servers.store, policy.name):
            scheduled[policy.name] = schedule
    limits = await rate_limits.describe(servers.store)
    return {"processes": processes, "workers": workers, "schedules": scheduled, "limits": limits}


async def serial_keys(servers: Servers, process: str | None, limit: int) -> list[SerialKeyView]:
    views: list[SerialKeyView] = []
    for policy in await servers.policies(process):
        for partition in policy.all_partitions:
            if len(views) < limit:
                views += await listing.serial_keys(servers.store, partition, limit - len(views))
    return sorted(views, key=lambda view: (view.process, view.key or ""))
