"""One worker's health and metrics."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress

from prometheus_client import Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from worker.broker.connection import RefusedError
from worker.model.errors import WorkerError
from worker.model.views import STATUSES
from worker.process.policy import Policy
from worker.runtime.core import Core
from worker.runtime.monitoring.endpoint import Endpoint
from worker.runtime.monitoring.metrics import Metrics
from worker.store import listing, schedules

_REDIS_PATIENCE, _RABBIT_PATIENCE = 2.0, 1.0
_GAUGES = {
    "stuck_outboxes": ("worker_stuck_outboxes", "Outboxes whose next message could not be published."),
    "stranded": ("worker_stranded_instances", "Unfinished instances whose version no live worker has."),
    "mismatched": ("worker_mismatched_instances", "Instances paused as their journal and code disagree."),
    "intake_stopped": ("worker_intake_stopped", "1 while an operator has stopped the intake."),
    "throttled": ("worker_throttled_instances", "Instances that wait for a rate limit."),
    "delayed": ("worker_delayed_instances", "Instances whose start is delayed."),
    "gathering": ("worker_gathering_instances", "Batches and debounces that wait for further messages."),
}
_TOTALS = {
    "gathered": ("worker_gathered_messages", "Messages that batches and debounces took in, on all workers."),
    "deadlines_passed": ("worker_deadlines_passed", "Instances whose deadline passed, on all workers."),
    "ticks": ("worker_ticks", "Ticks of the schedule that started an instance, on all workers."),
    "ticks_skipped": ("worker_ticks_skipped", "Ticks left out for an overlap or a backlog, on all workers."),
}
_TICKS = {
    "next": ("worker_next_tick_timestamp_seconds", "When the schedule ticks next."),
    "last": ("worker_last_tick_timestamp_seconds", "The time of the last tick that started an instance."),
}


class Monitor:
    def __init__(self, address: str, lease: float, problems: Callable[[], list[str]]) -> None:
        self._lease = lease
        self._problems = problems
        self._last_beat = time.monotonic()
        self._watched: tuple[Core, Metrics] | None = None
        self._os_process = ProcessCollector(registry=None)
        self._endpoint = Endpoint(address, self)
        self.address = self._endpoint.address

    def watch(self, core: Core) -> None:
        """On the engine's loop, before it starts."""
        metrics = Metrics(core.catalog.latest)
        core.observers += (metrics,)
        self._watched = core, metrics
        self._beat()

    def close(self) -> None:
        self._endpoint.close()

    def faults(self) -> list[str]:
        if self._watched and self._watched[0].lanes.engine.loop.is_closed():
            return ["the engine's loop has ended"]
        # After one lease, other workers take this one's instances, so nothing is lost by restarting it.
        silence = time.monotonic() - self._last_beat
        return [f"the engine's loop has been stuck for {silence:.0f} s"] if silence > self._lease else []

    def problems(self) -> list[str]:
        return self.faults() or self._problems()

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("worker_ready", "1 while /readyz is true.", not self.problems())
        yield from self._os_process.collect()
        if self._watched:
            core, metrics = self._watched
            yield GaugeMetricFamily("worker_running", "Instances that run here now.", len(core.running))
            yield GaugeMetricFamily("worker_concurrency", "Instances that may run here.", core.places.size)
            yield from metrics.collect()
            yield from _stored(self._read_counts(core))

    def _beat(self) -> None:
        self._last_beat = time.monotonic()
        asyncio.get_running_loop().call_later(min(self._lease / 4, 1), self._beat)

    def _read_counts(self, core: Core) -> dict[str, Counter[str]]:
        """Return nothing rather than hold a scrape up: the other metrics matter most during an outage."""
        if core.stopping or not core.store.link.reachable or self.faults():
            return {}
        reading = asyncio.run_coroutine_threadsafe(_counts(core), core.lanes.engine.loop)
        try:
            return reading.result(_REDIS_PATIENCE + _RABBIT_PATIENCE)
        except (TimeoutError, WorkerError, CancelledError):
            reading.cancel()
            return {}


async def _counts(core: Core) -> dict[str, Counter[str]]:
    policies = [process.policy for process in core.catalog.latest.values()]
    # A worker that only sweeps speaks for the whole namespace.
    policies = policies or list(map(Policy.from_description, (await core.store.processes()).values()))
    totals = {policy.name: Counter[str]() for policy in policies}
    workers = (await core.store.workers()).values()
    # One at a time, so that a scrape never takes the connections that checkpoints need.
    for policy in policies:
        live = listing.live_versions(workers, policy.name) | set(core.catalog.versions_of(policy.name))
        for partition in policy.all_partitions:
            totals[policy.name].update(await listing.counts(core.store, partition, live))
        if (stored := await schedules.read(core.store, policy.name)).rule:
            totals[policy.name].update(next=stored.next, last=stored.last)
    with suppress(TimeoutError, WorkerError):  # too low a demand would scale workers away, so give none
        async with asyncio.timeout(_RABBIT_PATIENCE):
            for name, ready in (await _ready_messages(core, policies, totals)).items():
                unstored = sum(each.get("unstored", {}).get(name, 0) for each in workers)
                totals[name]["demand"] = ready + unstored + totals[name]["enqueued"] + totals[name]["running"]
    return totals


async def _ready_messages(
    core: Core, policies: list[Policy], totals: dict[str, Counter[str]]
) -> dict[str, int]:
    """A shared queue counts for its first process. A resume message's instance is counted as enqueued."""
    owners: dict[str, str] = {}
    for policy in sorted(policies, key=lambda each: each.name):
        for queue in (policy.queue, policy.replies_queue.name, *(each.queue for each in policy.callbacks)):
            owners.setdefault(queue, policy.name)
    for policy in policies:
        if totals[policy.name]["intake_stopped"]:  # no worker would take them
            owners.pop(policy.queue, None)
    ready = {policy.name: 0 for policy in policies}
    for queue, name in owners.items():
        try:
            depth = await core.broker.depth(queue)
        except RefusedError:  # another team's, which some versions let only its owner count
            continue
        ready[name] += depth.messages if depth else 0
    return ready


def _stored(totals: dict[str, Counter[str]]) -> Iterator[Metric]:
    instances = GaugeMetricFamily(
        "worker_instances", "Instances in Redis, of all workers.", labels=["process", "status"]
    )
    for name, counts in totals.items():
        for status in STATUSES:
            instances.add_metric([name, status], counts[status])
    yield instances
    demand = GaugeMetricFamily(
        "worker_demand", "Messages and instances that need a worker now, or have one.", labels=["process"]
    )
    for name, counts in totals.items():
        if "demand" in counts:
            demand.add_metric([name], counts["demand"])
    yield demand
    for count, (metric, meaning) in (_GAUGES | _TOTALS | _TICKS).items():
        family = (CounterMetricFamily if count in _TOTALS else GaugeMetricFamily)(
            metric, meaning, labels=["process"]
        )
        for name, counts in totals.items():
            if count not in _TICKS:
                family.add_metric([name], counts[count])
            elif counts[count]:
                family.add_metric([name], counts[count] / 1000)
        yield family
