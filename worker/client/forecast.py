"""Whether what finished instances leave in Redis will fit, at the rate of the last minutes."""

import math
from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from functools import partial

from worker.client.session import Servers
from worker.model.views import Finding
from worker.process.policy import Policy
from worker.store.growth import Growth, growth
from worker.store.server_facts import ServerFacts, server_facts

_KEY_BYTES = 150
_WARN_FROM = 0.8
_HORIZON = 30 * 86400
"""What is kept forever is forecast this far."""


def still_to_come(policy: Policy, seen: Growth) -> float:
    """Return the bytes by which a partition grows until as much expires as comes."""
    keep, ttl = (_HORIZON if each < 0 else each for each in (policy.keep_completed, policy.duplicate_key_ttl))
    most = math.inf if policy.max_completed is None else policy.max_completed / policy.partitions
    instances = min(seen.per_second * keep, most)
    has_keys = policy.duplicate_detection and policy.duplicate_key is not None
    keys = seen.per_second * ttl if has_keys else 0
    return max(instances - seen.kept, 0) * seen.bytes_each + max(keys - seen.kept, 0) * _KEY_BYTES


async def forecast(servers: Servers, policies: Sequence[Policy]) -> AsyncIterator[Finding]:
    store = servers.store
    by_server: defaultdict[object, list[tuple[Policy, str, Growth]]] = defaultdict(list)
    for policy in policies:
        for partition in policy.all_partitions:
            tag = store.tag(partition)
            if seen := await growth(store, tag, policy.keep_completed):
                by_server[await store.link.persist(partial(store.link.topology.locate, tag))].append(
                    (policy, tag, seen)
                )
    for partitions in by_server.values():
        facts = (await server_facts(store, [partitions[0][1]]))[0]
        yield _judge(facts, [(policy, seen) for policy, _, seen in partitions])


def _judge(facts: ServerFacts, partitions: list[tuple[Policy, Growth]]) -> Finding:
    needed = facts.used_memory + sum(still_to_come(*each) for each in partitions)
    limits = [(facts.max_memory, "its maxmemory"), (facts.machine_memory, "its machine's memory")]
    limit, name = min((each for each in limits if each[0]), default=(0, ""))
    rate = sum(seen.per_second for _, seen in partitions)
    text = (
        f"at {rate:,.1f} instances a second, {facts.name} at {facts.address} will need about {_size(needed)}"
    )
    if any(policy.keep_completed < 0 and policy.max_completed is None for policy, _ in partitions):
        text += " in 30 days"
    text += f", and {name} is {_size(limit)}" if limit else ""
    if not limit or needed < limit * _WARN_FROM:
        return Finding("ok", text)
    largest = max(partitions, key=lambda each: still_to_come(*each))[0].name
    fix = f"add memory, or give process {largest} a max_completed, or a shorter keep_completed"
    return Finding("warning", text, fix)


def _size(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"
