"""How long things take to begin: a first step, the next serial instance, and a dead worker's instances."""

import time
from collections import defaultdict
from contextlib import ExitStack
from functools import partial

from scripts.bench import stored
from scripts.bench.checks import BenchError
from scripts.bench.contenders import probe
from scripts.bench.queues import Queue
from scripts.bench.rig import Rig
from scripts.bench.table import Row, Target, percentile
from worker.servers import RedisServer

_WARM_UP = 10
# Long enough for the message before to be finished and acknowledged.
_PAUSE = 0.008
_ORPHANS = 32


def first_step(rig: Rig) -> list[Row]:
    """The consumers take single messages in turn, so all of them meet the same machine."""
    count = rig.scaled(200)
    total = _WARM_UP + count * rig.rounds
    delays: dict[str, list[float]] = defaultdict(list)
    with ExitStack() as stack:
        sides = {}
        for name in ("async", "def", "hand-written"):
            redis = stack.enter_context(RedisServer())
            queue = stack.enter_context(Queue(rig.rabbit.url))
            consumer = rig.start(rig.contenders[name], queue, redis, total, report_each=True)
            sides[name] = queue, stack.enter_context(consumer)
        for number in range(total):
            for name, (queue, consumer) in sides.items():
                sent = queue.publish(number)
                delays[name].append((consumer.report("began").at - sent) * 1000)
                consumer.report("ended")
                time.sleep(_PAUSE)

    def by_round(name: str, percent: int) -> list[float]:
        return [percentile(delays[name][at : at + count], percent) for at in range(_WARM_UP, total, count)]

    return [
        Row(
            f"publish to first step, idle, p{percent}, {rig.contenders[name].title}",
            "ms",
            by_round(name, percent),
            target,
            rig.contenders["hand-written"].title,
            by_round("hand-written", percent),
        )
        for percent, target in [(50, Target("at most", 2)), (99, None)]
        for name in ("async", "def")
    ]


def hand_over(rig: Rig) -> list[Row]:
    middles = [percentile(_gaps(rig, rig.scaled(500)), 50) for _ in range(rig.rounds)]
    return [Row("serial hand-over, p50", "ms", middles, Target("under", 10))]


def _gaps(rig: Rig, count: int) -> list[float]:
    """Return the milliseconds from the end of each instance's only step to the start of the next one's."""
    with RedisServer() as redis, Queue(rig.rabbit.url) as queue, rig.client(queue, redis) as client:
        queue.fill(count)
        with rig.start(probe("serial_app"), queue, redis, count, report_each=True) as worker:
            gaps = []
            for _ in range(count - 1):
                ended = worker.report("ended").at
                gaps.append((worker.report("began").at - ended) * 1000)
            worker.wait_until(lambda: stored.count(client, "completed_total") >= count, 0.02)
        stored.check_ours(client, count, steps=1)
    return gaps


def takeover(rig: Rig) -> list[Row]:
    # Workers look for each other on a timer, so each round kills at another point of it.
    seconds = [_kill_one(rig, after=1 + number / rig.rounds) for number in range(rig.rounds)]
    measure = f"SIGKILL of a worker to all its {_ORPHANS} instances running on another"
    return [Row(measure, "s", seconds, Target("at most", 3))]


def _kill_one(rig: Rig, after: float) -> float:
    with RedisServer() as redis, Queue(rig.rabbit.url) as queue, ExitStack() as stack:
        queue.fill(_ORPHANS)
        # With room to spare, whatever `--set` says, so that one worker can hold them all.
        start = partial(
            rig.start, probe("stuck_app"), queue, redis, _ORPHANS, report_each=True, concurrency=128
        )
        victim = stack.enter_context(start())
        for _ in range(_ORPHANS):
            victim.report("began")
        heir = stack.enter_context(start())
        heir.wait_ready()
        time.sleep(after)
        killed = time.monotonic()
        victim.kill()
        resumed = [heir.report("began").at for _ in range(_ORPHANS)]
    if min(resumed) < killed:
        raise BenchError("the second worker ran an instance while the first still had it")
    return max(resumed) - killed
