"""What waiting instances cost: in Redis's memory, and in the time of a sweep, a list and a start."""

import asyncio
import itertools
import json
import os
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from statistics import median
from subprocess import PIPE, STDOUT

from redis import Redis

from scripts.bench import messages, stored, usage
from scripts.bench.checks import BenchError
from scripts.bench.contenders import probe
from scripts.bench.queues import Queue
from scripts.bench.rig import Rig, note
from scripts.bench.table import Row, Target
from worker.servers import RedisServer
from worker.store import transitions
from worker.store.addresses import Partition
from worker.store.store import Store

_WITHIN = Target("at most", 1.2)
_CALLS_A_BLOCK = 10
_SWEEP_ROOM = 200


class Crowd:
    """A Redis of waiting instances, half on a timer and half on a callback, with no worker left running."""

    def __init__(self, rig: Rig, stack: ExitStack, size: int) -> None:
        note(f"  {size:,} instances")
        self.size = size
        self.bytes_each: dict[str, float] = {}
        server = stack.enter_context(RedisServer())
        queue = stack.enter_context(Queue(rig.rabbit.url))
        self._redis = stack.enter_context(Redis.from_url(server.url))
        self._client = stack.enter_context(rig.client(queue, server))
        self._queue = queue.name
        self._numbers = itertools.count(size)
        halves = {"timer": range(size // 2), "callback": range(size // 2, size)}
        with rig.start(probe("waiting_app", timers=size // 2), queue, server, size) as worker:
            worker.wait_ready()
            for kind, numbers in halves.items():
                before = self._data_bytes()
                queue.publish_all(numbers)
                worker.wait_until(lambda n=numbers.stop: stored.count(self._client, "waiting") == n, 0.1)
                payloads = sum(len(messages.plain(number, "").body) for number in numbers)
                self.bytes_each[kind] = (self._data_bytes() - before - payloads) / len(numbers)
            worker.stop()
        self._end_rewrites()
        self._runner = stack.enter_context(asyncio.Runner())
        self._store = Store(self._client.settings, "bench-sweeper", lease=self._client.settings.lease)
        stack.callback(lambda: self._runner.run(self._store.close()))

    def sweep(self) -> None:
        """The transition that every worker's sweeper sends each second."""

        async def once() -> list[list[object]]:
            writer = self._store.writer(Partition(stored.PROCESS, 0))
            return await writer.write(transitions.sweep(_SWEEP_ROOM, _SWEEP_ROOM))

        _, orphans, resumes, *_ = self._runner.run(once())
        if orphans or resumes:
            raise BenchError("a sweep found work, though every instance should be waiting")

    def list(self) -> None:
        if not self._client.list(stored.PROCESS, "waiting", limit=100):
            raise BenchError("no waiting instance was listed")

    def start(self) -> None:
        if not self._client.start(stored.PROCESS, messages.order(next(self._numbers))).created:
            raise BenchError("a new key was taken for a duplicate")

    def check(self) -> tuple[float, float]:
        """Return the seconds of `worker check`, from its start to its exit, and its peak megabytes."""
        settings = self._client.settings
        place = {
            "amqp_url": settings.amqp_url[0],
            "redis_url": settings.redis_url,
            "namespace": settings.namespace,
        }
        job = {"queue": self._queue, "options": {"timers": self.size // 2}, "count": 0, "pipe": os.devnull}
        variables = {f"WORKER_{name.upper()}": value for name, value in place.items()}
        variables["BENCH_JOB"] = json.dumps(job | {"urls": {}, "report_each": False})
        command = [sys.executable, "-m", "worker", "check", "scripts.bench.consumers.probes:waiting_app"]
        began, peak = time.monotonic(), 0.0
        with subprocess.Popen(
            command, env=os.environ | variables, stdout=PIPE, stderr=STDOUT, text=True
        ) as run:
            while run.poll() is None:
                with suppress(Exception):  # it has just ended
                    peak = max(peak, usage.peak_megabytes(run.pid))
                time.sleep(0.05)
            said = run.communicate()[0]
        if run.returncode or f"checked {self.size:,} instances" not in said:
            raise BenchError(f"worker check said: {said}")
        return time.monotonic() - began, peak

    def redis_cpu_seconds(self) -> float:
        used = self._redis.info("cpu")
        return used["used_cpu_sys"] + used["used_cpu_user"]

    def _data_bytes(self) -> int:
        """Without the buffers of connections and of the log, which come and go."""
        memory = self._redis.info("memory")
        return memory["used_memory"] - memory["mem_clients_normal"] - memory["mem_aof_buffer"]

    def _end_rewrites(self) -> None:
        # Only the larger Redis would ever be rewriting its log while it is timed.
        self._redis.config_set("auto-aof-rewrite-percentage", 0)
        while self._redis.info("persistence")["aof_rewrite_in_progress"]:
            time.sleep(0.1)


def measure(rig: Rig) -> list[Row]:
    few = rig.scaled(10_000, least=100)
    rows = []
    with ExitStack() as stack:
        small, large = crowds = [Crowd(rig, stack, size) for size in (few, few * 10)]
        (_, small_peak), (seconds, peak) = small.check(), large.check()
        checked = f"worker check, {large.size:,} waiting"
        rows.append(Row(checked, "s", [seconds], Target("at most", 120)))
        rows.append(
            Row(f"{checked}, peak memory", "MB", [peak], _WITHIN, f"{small.size:,} waiting", [small_peak])
        )
        # Starts come last, since they leave work for a sweep.
        for title, call in {
            "one sweep": Crowd.sweep,
            "Client.list": Crowd.list,
            "Client.start": Crowd.start,
        }.items():
            rounds = [_alternate(crowds, call, rig.scaled(20, least=4)) for _ in range(rig.rounds)]
            # The round trip and its fsync could hide growth, so Redis's own share has a row too.
            for cost in ("time", "Redis CPU"):
                base, values = ([each[crowd.size, cost] for each in rounds] for crowd in crowds)
                measured = f"{title}, {cost}, {large.size:,} waiting"
                rows.append(Row(measured, "µs", values, _WITHIN, f"{small.size:,} waiting", base))
    for kind, size in large.bytes_each.items():
        measured = f"Redis memory of an instance waiting for a {kind}, beyond its payload"
        rows.append(Row(measured, "bytes", [size], Target("at most", 2000)))
    return rows


def _alternate(
    crowds: Sequence[Crowd], call: Callable[[Crowd], None], blocks: int
) -> dict[tuple[int, str], float]:
    """Return median microseconds a call. The servers take short turns, so noise falls on both alike."""
    samples: dict[tuple[int, str], list[float]] = defaultdict(list)
    for block in range(blocks):
        for crowd in reversed(crowds) if block % 2 else crowds:
            cpu_before = crowd.redis_cpu_seconds()
            for _ in range(_CALLS_A_BLOCK):
                began = time.perf_counter()
                call(crowd)
                samples[crowd.size, "time"].append(time.perf_counter() - began)
            samples[crowd.size, "Redis CPU"].append((crowd.redis_cpu_seconds() - cpu_before) / _CALLS_A_BLOCK)
    return {key: median(seconds) * 1e6 for key, seconds in samples.items()}
