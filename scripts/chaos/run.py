"""Driving one run: messages in slices, a fault in the middle of each, then waiting for the work to end."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from scripts.chaos import faults, logs, workload
from scripts.chaos.faults import Fault, Scene
from scripts.chaos.fleet import RunError, Seat, wait_until
from scripts.chaos.operating import Operator
from scripts.chaos.producer import Producer
from scripts.chaos.progress import Progress
from scripts.chaos.releases import Releases
from scripts.chaos.workload import Planned
from scripts.support.sentinels import SentinelSet
from worker import Client
from worker.servers import RabbitServer, RedisServer

_MAX_FAULTS_AT_ONCE = 2
# RabbitMQ 3.10 can come back with no leader for a quorum queue that was made just before it was killed.
_QUEUES_SETTLE = 10.0
_TOGETHER_SHARE = 0.15
_NOT_AT_THE_END = ("created", "enqueued", "running", "waiting", "paused", "failed")
_REPLICAS = 2


@dataclass(frozen=True)
class Options:
    seed: int
    messages: int
    faults: int
    workers: int
    only: Sequence[str]
    confirm: str
    duplicate_detection: bool
    queue_type: str
    redis: str
    patience: float
    time_limit: float


class Run:
    def __init__(self, options: Options, folder: Path, say: Callable[[str], None]) -> None:
        self._options = options
        self._folder = folder
        self._say = say
        self._began = time.monotonic()
        self._under_way: dict[Future[None], Fault] = {}
        self._sending = threading.Lock()
        self._sent = 0
        self._starts: set[str] = set()
        self._ends: set[str] = set()
        self._replies: set[str] = set()
        self._gathered: set[str] = set()
        self._ordered: dict[str, Planned] = {}

    def run(self) -> list[str]:
        """Write the two logs, and return the problems that they cannot show. Nothing is left running."""
        logging.getLogger("pika").setLevel(logging.CRITICAL + 1)
        problems = []
        with ExitStack() as stack:
            self._set_up(stack)
            try:
                self._drive()
                problems += self._settle()
                for seat in self._scene.seats:
                    seat.check_alive()
                list(self._pool.map(Seat.terminate, self._scene.seats))
            except (RunError, TimeoutError) as error:
                problems.append(str(error))
        problems += self._producer.errors + self._operator.errors
        return problems + [each for seat in self._scene.seats for each in seat.errors()]

    def _set_up(self, stack: ExitStack) -> None:
        options, folder = self._options, self._folder
        log = stack.enter_context(closing(logs.Log(folder / logs.PRODUCER_LOG)))
        self._progress = stack.enter_context(closing(Progress(folder / logs.STEPS_LOG)))
        rabbit = stack.enter_context(RabbitServer(folder / "rabbitmq"))
        stack.callback(rabbit.kill)  # a clean shutdown only takes time
        redis = self._start_redis(stack)
        # Every replica, since only that rules out the promotion of one that is behind.
        replicas = _REPLICAS if options.redis == "sentinel" else 0
        releases = Releases(folder)
        settings = {
            "confirm": options.confirm,
            "duplicate_detection": options.duplicate_detection,
            "queue_type": options.queue_type,
            "lease": workload.LEASE,
            "wait_replicas": replicas,
            "sweep_interval": 0.25,
            "shutdown_grace": 5,  # twice the longest step, so that a stop is no cause of a repeat
            "concurrency": 64,
            "threads": 16,  # the default, which setting `concurrency` would raise
            # The keys outlast any run, and the instances do not, so that Redis restarts quickly.
            "duplicate_key_ttl": "7d",
            "keep_completed": "10s",
        }
        seats = [
            stack.enter_context(
                closing(Seat(f"worker-{number}", folder, rabbit, redis, settings, releases, log))
            )
            for number in range(options.workers)
        ]
        for seat in seats:
            seat.launch()
        for seat in seats:
            seat.wait_ready()
        self._producer = stack.enter_context(closing(Producer(rabbit.url, log, options.queue_type)))
        self._client = stack.enter_context(
            Client(amqp_url=rabbit.url, redis_url=redis.url, namespace="worker", wait_replicas=replicas)
        )
        self._operator = stack.enter_context(closing(Operator(self._client, log, folder, self._send)))
        self._scene = Scene(rabbit, redis, releases, seats, log, self._send, threading.Event())
        # Last, so that no fault is left to start something after it has been closed.
        self._pool = stack.enter_context(ThreadPoolExecutor(max(options.workers, _MAX_FAULTS_AT_ONCE)))
        stack.callback(self._scene.over.set)

    def _start_redis(self, stack: ExitStack) -> RedisServer | SentinelSet:
        folder = self._folder / "redis"
        if self._options.redis == "sentinel":
            return stack.enter_context(SentinelSet(_REPLICAS, down_after=workload.LEASE, directory=folder))
        return stack.enter_context(RedisServer(folder))

    def _drive(self) -> None:
        options = self._options
        messages = workload.plan(options.seed, options.messages)
        if not options.duplicate_detection:  # then no key is read, and so none can be missing
            messages = [each for each in messages if each.kind != "unusable"]
        planned = faults.plan(options.seed, options.faults, options.workers, options.only)
        ends = [len(messages) * (number + 1) // (len(planned) + 1) for number in range(len(planned))]
        released = 0
        self._operator.keep_stopping_intakes()
        settled = time.monotonic() + _QUEUES_SETTLE
        for fault, end in zip(planned, ends, strict=True):
            share, together = fault.dice.uniform(0.1, 0.6), fault.dice.random() < _TOGETHER_SHARE
            if fault.name == "kill_rabbit":
                self._wait(lambda: time.monotonic() > settled)
            if not (together and self._under_way and self._has_room_for(fault)):
                self._wait(partial(self._has_room_for, fault))
                self._get_work_flowing(messages[released:end], share)
                released = end
            self._say(
                f"{self._clock()} {len(self._progress.ended):>7,} done  {fault.number + 1}: {fault.name}"
            )
            self._under_way[self._pool.submit(fault.happen, self._scene)] = fault
        self._send(messages[released:])
        self._wait(lambda: not self._under_way)

    def _has_room_for(self, fault: Fault) -> bool:
        others = self._under_way.values()
        return len(others) < _MAX_FAULTS_AT_ONCE and not any(map(fault.clashes_with, others))

    def _get_work_flowing(self, messages: list[Planned], share: float) -> None:
        """Send a slice once the workers have nearly caught up, and return when `share` of it has begun."""
        begun = self._progress.begun
        self._wait(lambda: len(self._starts) - len(begun) <= max(len(messages), 100) or self._is_stuck())
        known, before = len(self._starts), len(begun)
        self._send(messages)
        mark = before + share * (len(self._starts) - known)
        self._wait(lambda: len(begun) >= mark or self._is_stuck())

    def _send(self, messages: list[Planned]) -> None:
        with self._sending:
            self._sent += len(messages)
            starts = [each for each in messages if each.kind not in ("answer", "unusable", *logs.GATHERED)]
            self._gathered.update(each.key for each in messages if each.kind in logs.GATHERED)
            self._starts.update(each.key for each in starts)
            self._ends.update(each.key for each in starts if not each.order or each.order.action != "purge")
            self._ordered.update({each.key: each for each in starts if each.order})
            self._replies.update(each.key for each in messages if each.kind in ("parent", "unusable"))
        self._progress.moved = time.monotonic()
        self._producer.send(messages)

    def _settle(self) -> list[str]:
        producer, operator, progress = self._producer, self._operator, self._progress
        self._say(f"{self._clock()} {len(progress.ended):>7,} done  waiting for the rest")

        def has_all_ended() -> bool:
            return len(progress.begun) >= len(self._starts) and len(progress.ended) >= len(self._ends)

        def is_done() -> bool:
            heard = not operator.busy_with and self._replies <= producer.heard
            return has_all_ended() and heard and producer.confirmed == self._sent and not self._left()

        self._wait(lambda: has_all_ended() or self._is_stuck())
        # Also in a run that is stuck, the schedule must stop, and its last tick get time to end.
        operator.wind_up()
        progress.moved = time.monotonic()
        self._wait(lambda: is_done() or self._is_stuck())
        problems = self._left() + [f"the operator still waits for {each}" for each in set(operator.busy_with)]
        unconfirmed = self._sent - producer.confirmed
        return problems + ([f"RabbitMQ has not taken {unconfirmed} messages"] if unconfirmed else [])

    def _left(self) -> list[str]:
        counts = self._client.stats()["processes"]
        ungathered = len(self._gathered) - sum(counts[name]["gathered"] for name in logs.GATHERED)
        return (
            [f"{ungathered} messages are in no batch or debounce"] * (ungathered > 0)
            + [
                f"process {name} still has {counts[name][status]} {status}"
                for name in counts
                for status in _NOT_AT_THE_END
                if counts[name][status]
            ]
            + [
                f"queue {each.name} still has {each.messages}"
                for each in self._client.queues()
                if each.messages
            ]
        )

    def _is_stuck(self) -> bool:
        return time.monotonic() - self._progress.moved > self._options.patience

    def _wait(self, condition: Callable[[], bool]) -> None:
        def look() -> bool:
            for key, instance in self._progress.look():
                if key in self._ordered:
                    self._operator.take_on(self._ordered[key], instance)
            if self._under_way:
                self._progress.moved = time.monotonic()
            for future in [future for future in self._under_way if future.done()]:
                del self._under_way[future]
                future.result()
            return condition()

        if not wait_until(look, self._began + self._options.time_limit - time.monotonic()):
            raise RunError(f"the run passed its time limit of {self._options.time_limit:g} s")

    def _clock(self) -> str:
        return f"{time.monotonic() - self._began:6.1f} s"
