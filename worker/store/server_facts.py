"""What a Redis server says about how well it keeps data."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

from redis.exceptions import NoPermissionError

from worker.model.settings import Settings
from worker.model.views import Finding
from worker.store.link import checked
from worker.store.store import Store


@dataclass(frozen=True, slots=True)
class ServerFacts:
    address: str
    name: str
    """Such as "Redis 7.0.15" or "Valkey 9.0.1"."""
    version: tuple[int, ...]
    """The Redis version that it is compatible with."""
    eviction_policy: str | None
    """None where INFO leaves it out."""
    max_memory: int
    used_memory: int
    append_only: bool
    append_fsync: str | None
    """None where CONFIG is denied."""
    replicas: int
    has_channels: bool = True
    machine_memory: int = 0


async def server_facts(store: Store, tags: Iterable[str]) -> list[ServerFacts]:
    """Return the facts of each server that holds one of the hash tags."""
    link = store.link
    by_node = {await link.persist(partial(link.topology.locate, tag)): tag for tag in (*tags, store.root)}
    return [await link.persist(partial(_ask, store, tag)) for tag in by_node.values()]


async def _ask(store: Store, tag: str) -> ServerFacts:
    host, port = await store.link.topology.locate(tag)
    empty_nudge = ("SPUBLISH", f"{store.root}:nudge", "") if tag == store.root else ("PING",)
    text, fsync, nudged = await store.link.send(
        tag, [("INFO",), ("CONFIG", "GET", "appendfsync"), empty_nudge]
    )
    checked([text])
    info = dict(line.split(":", 1) for line in text.decode(errors="replace").splitlines() if ":" in line)
    valkey = info.get("valkey_version")
    return ServerFacts(
        address=f"{host}:{port}" if host else store.link.topology.name,
        name=f"Valkey {valkey}" if valkey else f"Redis {info['redis_version']}",
        version=tuple(int(part) for part in info["redis_version"].split(".")[:2]),
        eviction_policy=info.get("maxmemory_policy"),
        max_memory=int(info.get("maxmemory", 0)),
        used_memory=int(info.get("used_memory", 0)),
        append_only=info.get("aof_enabled") == "1",
        append_fsync=fsync[1].decode() if isinstance(fsync, list) and fsync else None,
        replicas=int(info.get("connected_slaves", 0)),
        has_channels=not isinstance(nudged, NoPermissionError),
        machine_memory=int(info.get("total_system_memory", 0)),
    )


def judge(facts: ServerFacts, settings: Settings) -> list[Finding]:
    """Return what is wrong with a server. A worker does not start while there is an error."""
    server = f"{facts.name} at {facts.address}"
    findings = []
    if facts.version < (7, 0):
        findings.append(Finding("error", f"{server} is too old", "use Redis 7.0 or later, or Valkey"))
    if facts.eviction_policy is None:
        findings.append(
            Finding(
                "warning",
                f"{server} does not show its maxmemory-policy, so it cannot be told whether it evicts keys",
                "check with its provider that it never does",
            )
        )
    elif facts.eviction_policy != "noeviction":
        findings.append(
            Finding(
                "warning" if settings.allow_eviction else "error",
                f"{server} has maxmemory-policy {facts.eviction_policy}, so it may evict unfinished "
                "instances or duplicate keys",
                "set maxmemory-policy noeviction, or accept the risk with allow_eviction = true",
            )
        )
    if not facts.append_only:
        findings.append(
            Finding(
                "error" if settings.wait_fsync else "warning",
                f"{server} does not persist each write, so its restart loses confirmed messages",
                "set appendonly yes and appendfsync always",
            )
        )
    elif facts.append_fsync not in ("always", None) and not settings.wait_fsync:
        findings.append(
            Finding(
                "warning",
                f"{server} has appendfsync {facts.append_fsync}, so a crash loses its last writes",
                "set appendfsync always, or wait_fsync = true",
            )
        )
    if settings.wait_fsync and facts.version < (7, 2):
        findings.append(
            Finding(
                "error",
                f"wait_fsync is on, and {server} has no WAITAOF",
                "use Redis 7.2 or later, or Valkey; or turn it off and set appendfsync always",
            )
        )
    if not facts.has_channels:
        findings.append(
            Finding(
                "warning",
                f"{server} denies this user its namespace's channels, so takeovers and starts are slower",
                f"add &{{{settings.namespace}}}:* to its ACL",
            )
        )
    if facts.replicas < settings.wait_replicas:
        findings.append(
            Finding(
                "warning",
                f"wait_replicas is {settings.wait_replicas}, and {server} has {facts.replicas}, so "
                "work waits",
                "add replicas, or lower wait_replicas",
            )
        )
    return findings
