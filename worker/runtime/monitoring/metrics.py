"""Counting what a worker does, in plain numbers that become Prometheus metrics only at a scrape."""

import threading
import time
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily

from worker.process.host import Observer
from worker.process.instance import Instance
from worker.runtime.monitoring.attempts import is_failure, step_name

MAX_STEP_NAMES = 100
"""For each process. Further names, which a program can make up as it runs, share one label."""
OTHER_STEPS = "(other)"

_STEP_BOUNDS = (0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 10, 30, 120, 600, 3600)
_CHECKPOINT_BOUNDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 5, 30)
_PEAK_WINDOW = 30.0

_OUTCOMES = ("completed", "failed", "cancelled")
_COUNTERS = {
    "started": ("worker_starts", "Instances that this worker started from a queue."),
    "duplicate": ("worker_duplicates", "Messages that were turned away as duplicates."),
    "dead": ("worker_dead_messages", "Messages that were moved to a dead queue."),
    "recovery": ("worker_recoveries", "Orphans that this worker's sweeper requeued."),
    "refused_write": ("worker_refused_writes", "Runs that ended because another worker had the instance."),
}


class _Histogram:
    __slots__ = ("bounds", "counts", "failures", "total")

    def __init__(self, bounds: Sequence[float]) -> None:
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        self.total = 0.0
        self.failures = 0

    def add_to(self, family: HistogramMetricFamily, *labels: str) -> None:
        names = [*(str(float(bound)) for bound in self.bounds), "+Inf"]
        family.add_metric(labels, list(zip(names, accumulate(self.counts.copy()), strict=True)), self.total)


class _Peak:
    """The highest recent value. Sweeps far outnumber scrapes, so the last value would hide most delays."""

    def __init__(self) -> None:
        self._by_window: dict[int, float] = {}

    def note(self, value: float) -> None:
        now, peaks = int(time.monotonic() / _PEAK_WINDOW), self._by_window
        self._by_window = {now - 1: peaks.get(now - 1, 0), now: max(peaks.get(now, 0), value)}

    def read(self) -> float:
        now, peaks = int(time.monotonic() / _PEAK_WINDOW), self._by_window
        return max(peaks.get(now - 1, 0), peaks.get(now, 0))


class _Tally:
    """One process's numbers. Only `steps` is written by more than one thread."""

    def __init__(self) -> None:
        self.events = dict.fromkeys((*_COUNTERS, *_OUTCOMES), 0)
        self.steps: dict[str, _Histogram] = {}
        self.checkpoints = _Histogram(_CHECKPOINT_BOUNDS)
        self.batches = 0
        self.timer_lag = _Peak()
        self.outbox_lag = _Peak()


class Metrics(Observer):
    def __init__(self, processes: Iterable[str]) -> None:
        # Made now, since Prometheus sees no increase in a series that begins at 1.
        self._tallies = {name: _Tally() for name in processes}
        # Held over three additions and no call, so under the GIL a thread never has to wait for it.
        self._lock = threading.Lock()

    def counted(self, process: str, event: str) -> None:
        events = self._tally(process).events
        events[event] = events.get(event, 0) + 1

    def attempt_ended(
        self, instance: Instance, step: str, seconds: float, error: BaseException | None
    ) -> None:
        steps, name = self._tallies[instance.process.name].steps, step_name(step)
        histogram = steps.get(name) or steps.setdefault(
            name if len(steps) < MAX_STEP_NAMES else OTHER_STEPS, _Histogram(_STEP_BOUNDS)
        )
        bucket, failed = bisect_left(_STEP_BOUNDS, seconds), error is not None and is_failure(error)
        with self._lock:
            histogram.counts[bucket] += 1
            histogram.total += seconds
            histogram.failures += failed

    def committed(self, process: str, transitions: int, seconds: float) -> None:
        # Every transition of a batch waited this long, so a large slow batch weighs more than an idle sweep.
        tally = self._tally(process)
        tally.batches += 1
        tally.checkpoints.counts[bisect_left(_CHECKPOINT_BOUNDS, seconds)] += transitions
        tally.checkpoints.total += seconds * transitions

    def swept(self, process: str, timer_lag: float, outbox_lag: float) -> None:
        tally = self._tally(process)
        tally.timer_lag.note(timer_lag)
        tally.outbox_lag.note(outbox_lag)

    def collect(self) -> Iterator[Metric]:
        tallies = self._tallies.copy()
        yield from _events(tallies)
        yield from _steps(tallies)
        yield from _checkpoints(tallies)
        yield from _lags(tallies)

    def _tally(self, process: str) -> _Tally:
        # A worker that only sweeps learns of its processes as it runs.
        return self._tallies.get(process) or self._tallies.setdefault(process, _Tally())


def _events(tallies: dict[str, _Tally]) -> Iterator[Metric]:
    for event, (name, meaning) in _COUNTERS.items():
        family = CounterMetricFamily(name, meaning, labels=["process"])
        for process, tally in tallies.items():
            family.add_metric([process], tally.events[event])
        yield family
    family = CounterMetricFamily(
        "worker_outcomes", "Instances that ended here.", labels=["process", "outcome"]
    )
    for process, tally in tallies.items():
        for outcome in _OUTCOMES:
            family.add_metric([process, outcome], tally.events[outcome])
    yield family


def _steps(tallies: dict[str, _Tally]) -> Iterator[Metric]:
    labels = ["process", "step"]
    durations = HistogramMetricFamily(
        "worker_step_seconds", "How long attempts of steps took.", labels=labels
    )
    failures = CounterMetricFamily("worker_step_failures", "Attempts of steps that raised.", labels=labels)
    for process, tally in tallies.items():
        for step, histogram in tally.steps.copy().items():
            histogram.add_to(durations, process, step)
            failures.add_metric([process, step], histogram.failures)
    yield from (durations, failures)


def _checkpoints(tallies: dict[str, _Tally]) -> Iterator[Metric]:
    durations = HistogramMetricFamily(
        "worker_checkpoint_seconds",
        "How long Redis took to commit each checkpoint or other transition.",
        labels=["process"],
    )
    batches = CounterMetricFamily(
        "worker_batches", "Batches of transitions sent to Redis.", labels=["process"]
    )
    for process, tally in tallies.items():
        tally.checkpoints.add_to(durations, process)
        batches.add_metric([process], tally.batches)
    yield from (durations, batches)


def _lags(tallies: dict[str, _Tally]) -> Iterator[Metric]:
    timers = GaugeMetricFamily(
        "worker_timer_lag_seconds",
        "The most that a timer was overdue, in the last minute.",
        labels=["process"],
    )
    outboxes = GaugeMetricFamily(
        "worker_outbox_lag_seconds",
        "The longest that an outbox waited for a sender, in the last minute.",
        labels=["process"],
    )
    for process, tally in tallies.items():
        timers.add_metric([process], tally.timer_lag.read())
        outboxes.add_metric([process], tally.outbox_lag.read())
    yield from (timers, outboxes)
