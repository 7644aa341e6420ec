"""The checks of `worker doctor`. They change nothing."""

import re
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from worker.broker import access
from worker.client import inspection, queues
from worker.client.forecast import forecast
from worker.client.session import Servers
from worker.model.errors import WorkerError
from worker.model.settings import Settings
from worker.model.views import Finding, QueueView, Status
from worker.process.confirming import UNSURE_CONFIRM
from worker.process.policy import Policy
from worker.store import listing
from worker.store.encrypting import judge_keys
from worker.store.server_facts import ServerFacts, judge, server_facts

_OLDEST_RABBITMQ = (3, 10)
_SHORT_LEASE = 3.0
_NEARLY_FULL = 0.8
_RESTING: tuple[Status, ...] = ("enqueued", "created", "waiting", "paused")


class _Risk(NamedTuple):
    applies: Callable[[Mapping[str, Any]], bool]
    text: str
    fix: str


_RISKS = (
    _Risk(
        lambda options: options["confirm"] == "before_checkpoint",
        "confirm is before_checkpoint, so a crash just after the confirm loses the message",
        'use confirm = "after_checkpoint", unless a loss is better than a second start',
    ),
    _Risk(
        lambda options: not options["duplicate_detection"],
        "duplicate_detection is off, so a redelivered message starts a second instance",
        "set duplicate_detection = true",
    ),
    _Risk(
        lambda options: (
            options["duplicate_key"] is None and options["confirm"] in ("on_completion", "manual")
        ),
        "there is no duplicate key and the confirm is late, so a crash can leave two instances of a message",
        'give a duplicate_key, or use confirm = "after_checkpoint"',
    ),
    _Risk(
        lambda options: options["duplicate_detection"] and options["duplicate_key_ttl"] == 0,
        "duplicate_key_ttl is 0, so a copy that comes after its instance has ended starts another",
        'set it to longer than producers keep retrying, such as "30m"',
    ),
    _Risk(
        lambda options: options["keep_failed"] == 0,
        "keep_failed is 0, so a failed instance is gone before it can be retried",
        'set it to longer than a failure can go unnoticed, such as "30d"',
    ),
)


async def examine(servers: Servers) -> list[Finding]:
    """A server that cannot be used is a finding, and only the checks that need it are left out."""
    findings: list[Finding] = []
    policies: list[Policy] = []
    stats: dict[str, Any] | None = None
    try:
        policies = await servers.policies()
        findings += [finding async for finding in _redis(servers, policies)]
        stats = await inspection.stats(servers)
        findings += [finding async for finding in forecast(servers, policies)]
        findings += [finding async for finding in _work(servers, policies, stats)]
        findings += judge_keys(servers.store.cipher, stats["workers"])
    except WorkerError as error:
        findings.append(_unusable(error, "check redis_url and the server's log"))
    try:
        findings.append(_rabbit((await servers.broker()).consuming.server_version))
        findings += [finding async for finding in _access(servers, policies)]
        if stats and policies:
            findings += _queues(await queues.depths(servers), stats) or [
                Finding("ok", "the queues are in order")
            ]
    except WorkerError as error:
        findings.append(_unusable(error, "check amqp_url and the server's log"))
    risks = [*_process_risks(servers.settings, policies), *_deployment_risks(servers.settings, policies)]
    return findings + (risks or [Finding("ok", "the settings hold no risky combination")])


def _unusable(error: WorkerError, otherwise: str) -> Finding:
    text, _, fix = str(error).rpartition(": ")
    is_advice = re.match(r"(start|check|create|set|begin|give) ", fix)
    return Finding("error", text, fix) if text and is_advice else Finding("error", str(error), otherwise)


async def _redis(servers: Servers, policies: Sequence[Policy]) -> AsyncIterator[Finding]:
    tags = [servers.store.tag(partition) for policy in policies for partition in policy.all_partitions]
    for facts in await server_facts(servers.store, tags):
        server = f"{facts.name} at {facts.address}"
        faults = judge(facts, servers.settings)
        if facts.append_only and facts.append_fsync is None and not servers.settings.wait_fsync:
            faults.append(
                Finding(
                    "warning",
                    f"{server} denies CONFIG, so it cannot be told whether it persists each write",
                    "check with its provider that appendfsync is always, or set wait_fsync = true",
                )
            )
        yield Finding(
            "ok", f"{server} answers" if faults else f"{server} answers, persists and evicts nothing"
        )
        for finding in (*faults, _memory(server, facts)):
            yield finding


def _memory(server: str, facts: ServerFacts) -> Finding:
    used = f"{server} uses {facts.used_memory / 2**20:,.1f} MiB"
    if not facts.max_memory:
        return Finding("ok", f"{used}, with no maxmemory")
    share = facts.used_memory / facts.max_memory
    text = f"{used}, {share:.0%} of its maxmemory"
    if share < _NEARLY_FULL:
        return Finding("ok", text)
    return Finding(
        "error" if share >= 1 else "warning",
        f"{text}, and no instance starts while it is full",
        "raise maxmemory, shorten keep_completed, or `worker purge` finished instances",
    )


def _rabbit(version: str) -> Finding:
    numbers = tuple(int(part) for part in re.findall(r"[0-9]+", version)[:2])
    if numbers and numbers < _OLDEST_RABBITMQ:
        return Finding(
            "warning", f"RabbitMQ {version} is older than any that is supported", "use 3.10 or later"
        )
    return Finding("ok", f"RabbitMQ {version} answers")


async def _access(servers: Servers, policies: Sequence[Policy]) -> AsyncIterator[Finding]:
    broker = await servers.broker()
    consumed = [queue for policy in policies for queue in (policy.intake_queue, *policy.inner_queues)]
    faults = await access.faults(broker, consumed, [queue.dead for queue in consumed])
    faults += [] if faults else await access.unreadable(broker, [queue.dead for queue in consumed])
    for fault in faults:
        yield Finding("error", *fault.rsplit(": ", 1))
    if not faults and await access.may_publish(broker) is None:
        yield Finding(
            "warning",
            "RabbitMQ takes no messages, so it cannot be told whether its user may publish",
            "clear its memory or disk alarm",
        )
    elif not faults and policies:
        yield Finding("ok", "RabbitMQ's user has the permissions that a worker needs")
    alive = f"{servers.settings.namespace}.alive.WORKER"
    if servers.settings.fast_takeover and not await access.may_configure(broker, alive):
        yield Finding(
            "warning",
            f"RabbitMQ's user may not configure queues such as {alive}, so takeovers wait for the lease",
            "give it that permission with `rabbitmqctl set_permissions`",
        )
    for policy in () if faults else policies:
        if policy.confirming.before_checkpoint and await broker.kind(policy.queue) == "quorum":
            yield Finding("warning", f"in process {policy.name}, {UNSURE_CONFIRM[0]}", UNSURE_CONFIRM[1])


async def _work(
    servers: Servers, policies: Sequence[Policy], stats: Mapping[str, Any]
) -> AsyncIterator[Finding]:
    if not policies:
        yield Finding(
            "warning",
            f"no worker has run a process in namespace {servers.settings.namespace}",
            "start one with `worker run MODULE:APP`, or correct namespace",
        )
    for policy in policies:
        name, counts, live = (
            policy.name,
            stats["processes"][policy.name],
            listing.live_versions(stats["workers"], policy.name),
        )
        if live:
            yield Finding("ok", f"process {name} has a live worker")
        else:
            yield Finding(
                "warning", f"process {name} has no live worker", "start one with `worker run MODULE:APP`"
            )
        if counts["intake_stopped"]:
            yield Finding(
                "warning", f"the intake of process {name} is stopped", f"use `worker intake start {name}`"
            )
        if counts["stuck_outboxes"]:
            yield Finding(
                "error",
                f"process {name} has outboxes that cannot be sent ({counts['stuck_outboxes']:,})",
                "`worker show ID` gives each one's reason, which is mostly a missing exchange or queue",
            )
        for finding in await _held_up(servers, policy, live):
            yield finding


async def _held_up(servers: Servers, policy: Policy, live: set[int]) -> list[Finding]:
    """Return the instances that cannot go on, or will not be able to when they wake."""
    name, stranded, mismatched, example = policy.name, Counter[tuple[int, str]](), 0, ""
    async for page in listing.every(servers.store, policy.all_partitions, _RESTING):
        for each in page:
            if each.version not in live:
                stranded[each.version, each.status] += 1
            if each.status == "paused" and each.error:
                mismatched, example = mismatched + 1, each.id
    findings = [
        Finding(
            "error" if live else "warning",
            f"process {name} has {status} instances of version {version} ({count:,}), which no live "
            "worker has",
            f"run a worker whose app registers {name} with version={version}, or end them with "
            "`worker cancel --force`",
        )
        for (version, status), count in sorted(stranded.items())
    ]
    if mismatched:
        text = (
            f"process {name} has instances that are paused, as they no longer fit the code ({mismatched:,})"
        )
        fix = f"`worker show {example}` gives the reason, which can also be a missing key, and the fix"
        findings.append(Finding("error", text, fix))
    return findings


def _queues(views: Sequence[QueueView], stats: Mapping[str, Any]) -> list[Finding]:
    findings = []
    for queue in views:
        if queue.messages is None:
            findings.append(
                Finding(
                    # A worker declares its own queues when it needs them. Producers may not.
                    "error" if queue.role in ("intake", "callback") else "warning",
                    f"queue {queue.name} of process {queue.process} does not exist",
                    "start a worker, which declares it, or correct the virtual host in amqp_url",
                )
            )
        elif queue.role == "dead":
            if queue.messages:
                findings.append(
                    Finding(
                        "warning",
                        f"queue {queue.name} holds dead messages ({queue.messages:,})",
                        "see why with `worker dead list`, then `worker dead replay` them",
                    )
                )
        elif not queue.consumers and not (
            queue.role == "intake" and stats["processes"][queue.process]["intake_stopped"]
        ):
            served = listing.live_versions(stats["workers"], queue.process)
            if served or queue.role in ("intake", "callback"):
                findings.append(
                    Finding(
                        "warning",
                        f"queue {queue.name} has no consumer (messages waiting: {queue.messages:,})",
                        "read the workers' log: they pause in an outage, at max_backlog, or when full"
                        if served
                        else f"start a worker for process {queue.process}",
                    )
                )
    return findings


def _process_risks(settings: Settings, policies: Sequence[Policy]) -> Iterator[Finding]:
    """Judge processes as their last worker ran them, and the settings as the next one would read them."""
    defaults = {**dict(settings), "duplicate_key": "the message_id"}
    subjects = [(f"process {policy.name}", vars(policy)) for policy in policies]
    subjects += [(f"process {name}", defaults | settings.for_process(name)) for name in settings.process]
    subjects.append(("the top-level settings", defaults))
    for risk in _RISKS:
        if where := dict.fromkeys(subject for subject, options in subjects if risk.applies(options)):
            yield Finding("warning", f"in {', '.join(where)}, {risk.text}", risk.fix)


def _deployment_risks(settings: Settings, policies: Sequence[Policy]) -> Iterator[Finding]:
    if settings.lease < _SHORT_LEASE:
        yield Finding(
            "warning",
            f"lease is {settings.lease:g} s, so a short stall costs a live worker its instances",
            'use lease = "15s": fast_takeover already covers a killed worker',
        )
    if settings.sweep_interval > settings.lease:
        yield Finding(
            "warning",
            f"sweep_interval is {settings.sweep_interval:g} s, longer than the lease, so orphans wait for it",
            'use sweep_interval = "1s"',
        )
    kind = settings.redis_url.partition("://")[0].partition("+")[2]
    if kind and not settings.wait_replicas:
        yield Finding(
            "warning",
            f"Redis {kind.title()} is used without wait_replicas, so a failover loses the last checkpoints",
            "give the primary two replicas, and set wait_replicas = 1"
            if kind == "sentinel"
            else "set wait_replicas to the number of replicas that each primary has",
        )
    types = {policy.queue_type for policy in policies} or {settings.queue_type}
    if len(settings.amqp_url) > 1 and "classic" in types:
        yield Finding(
            "warning",
            "amqp_url names several nodes, and a classic queue is out of reach while its own node is down",
            'set queue_type = "quorum"; a queue that exists keeps its type until it is deleted',
        )
