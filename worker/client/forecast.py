"""Whether what finished instances leave in Redis will fit, at the rate of the last minutes."""

import math
from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from functools import partial
from typing import NamedTuple

from worker.client.session import Servers
from worker.model.views import FINISHED, Finding
from worker.process.policy import Policy
from worker.store.growth import Growth, Kept, growth, kept, key_bytes
from worker.store.server_facts import ServerFacts, server_facts
from worker.store.store import Store

_WARN_FROM = 0.8
_HORIZON = 30 * 86400
"""What is kept forever is forecast this far."""


class Need(NamedTuple):
    """The bytes by which something grows until as much expires as comes."""

    bytes: float
    fix: str


def for_instances(policy: Policy, status: str, seen: Growth, there: Kept) -> Need:
    keep = _finite(policy.keep_failed if status == "failed" else policy.keep_completed)
    most = policy.completed_bound[0] if status == "completed" else None
    instances = min(seen.per_second * keep, most or math.inf)
    fix = {
        "completed": "a lower max_completed or keep_completed",
        "failed": "fewer failures, or a shorter keep_failed",
    }.get(status, "a shorter keep_completed")
    return Need(max(instances - there.instances, 0) * there.bytes_each, f"give process {policy.name} {fix}")


def for_keys(policy: Policy, seen: Growth, bytes_each: float) -> Need:
    ttl = _finite(policy.duplicate_key_ttl)
    keys = max(seen.per_second * ttl - seen.added_within(ttl), 0)
    return Need(keys * bytes_each, f"give process {policy.name} a shorter duplicate_key_ttl")


async def forecast(servers: Servers, policies: Sequence[Policy]) -> AsyncIterator[Finding]:
    store = servers.store
    by_server: defaultdict[object, list[tuple[str, float, list[Need]]]] = defaultdict(list)
    for policy in policies:
        for tag in map(store.tag, policy.all_partitions):
            rate, needs = await _of_partition(store, tag, policy)
            if needs:
                server = await store.link.persist(partial(store.link.topology.locate, tag))
                by_server[server].append((tag, rate, needs))
    for found in by_server.values():
        tags, rates, all_needs = zip(*found, strict=True)
        facts = (await server_facts(store, [tags[0]]))[0]
        yield _judge(facts, sum(rates), [need for each in all_needs for need in each])


async def _of_partition(store: Store, tag: str, policy: Policy) -> tuple[float, list[Need]]:
    """Return how many instances end in a second, and what has yet to come."""
    ended = {status: await growth(store, tag, status) for status in sorted(FINISHED)}
    needs = [
        for_instances(policy, status, seen, await kept(store, tag, status))
        for status, seen in ended.items()
        if seen.per_second
    ]
    if policy.duplicate_detection and policy.duplicate_key is not None:
        # Each message of a batch or a debounce leaves a key.
        keyed = [await growth(store, tag, "gathered")] if policy.gathers else ended.values()
        if growing := [seen for seen in keyed if seen.per_second]:
            bytes_each = await key_bytes(store, tag)
            needs += [for_keys(policy, seen, bytes_each) for seen in growing]
    return sum(seen.per_second for seen in ended.values()), needs


def _finite(retention: float) -> float:
    return _HORIZON if retention < 0 else retention


def _judge(facts: ServerFacts, rate: float, to_come: list[Need]) -> Finding:
    needed = facts.used_memory + sum(each.bytes for each in to_come)
    limits = [(facts.max_memory, "its maxmemory"), (facts.machine_memory, "its machine's memory")]
    limit, name = min((each for each in limits if each[0]), default=(0, ""))
    text = (
        f"at {rate:,.1f} instances a second, {facts.name} at {facts.address} will need about {_size(needed)}"
    )
    text += " if no more of them wait than now"
    text += f", and {name} is {_size(limit)}" if limit else ""
    if not limit or needed < limit * _WARN_FROM:
        return Finding("ok", text)
    return Finding("warning", text, f"add memory, or {max(to_come).fix}")


def _size(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"
