"""Whether what finished instances leave in Redis will fit, at the rate of the last minutes."""

import math
from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from functools import partial
from typing import NamedTuple

from worker.client.session import Servers
from worker.model.views import FINISHED, Finding
from worker.process.policy import Policy
from worker.store.growth import Growth, growth
from worker.store.server_facts import ServerFacts, server_facts

_KEY_BYTES = 150
_WARN_FROM = 0.8
_HORIZON = 30 * 86400
"""What is kept forever is forecast this far."""


class Need(NamedTuple):
    """The bytes by which something grows until as much expires as comes."""

    bytes: float
    fix: str


def needs(policy: Policy, status: str, seen: Growth) -> list[Need]:
    keep, most = _bounds(policy, status)
    instances = min(seen.per_second * keep, most)
    has_keys = policy.duplicate_detection and policy.duplicate_key is not None
    key_ttl = _finite(policy.duplicate_key_ttl) if has_keys else 0
    keys = seen.per_second * key_ttl - max(seen.kept, seen.ended_within(key_ttl))
    fix = {
        "completed": "a lower max_completed or keep_completed",
        "failed": "fewer failures, or a shorter keep_failed",
    }.get(status, "a shorter keep_completed")
    return [
        Need(max(instances - seen.kept, 0) * seen.bytes_each, f"give process {policy.name} {fix}"),
        Need(max(keys, 0) * _KEY_BYTES, f"give process {policy.name} a shorter duplicate_key_ttl"),
    ]


async def forecast(servers: Servers, policies: Sequence[Policy]) -> AsyncIterator[Finding]:
    store = servers.store
    by_server: defaultdict[object, list[tuple[str, Growth, list[Need]]]] = defaultdict(list)
    for policy in policies:
        for tag in map(store.tag, policy.all_partitions):
            server = await store.link.persist(partial(store.link.topology.locate, tag))
            for status in sorted(FINISHED):
                if seen := await growth(store, tag, status):
                    by_server[server].append((tag, seen, needs(policy, status, seen)))
    for found in by_server.values():
        facts = (await server_facts(store, [found[0][0]]))[0]
        rate = sum(seen.per_second for _, seen, _ in found)
        yield _judge(facts, rate, [need for *_, each in found for need in each])


def _bounds(policy: Policy, status: str) -> tuple[float, float]:
    """Return for how long, and how many of, a partition's instances with this status are kept."""
    most = policy.completed_bound[0] if status == "completed" else None
    return _finite(policy.keep_failed if status == "failed" else policy.keep_completed), most or math.inf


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
