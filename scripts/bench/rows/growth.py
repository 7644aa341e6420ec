"""Whether ten times the steps, or ten times the messages, cost more for each."""

from dataclasses import replace

from scripts.bench import messages, stored
from scripts.bench.contenders import probe
from scripts.bench.drain import drain
from scripts.bench.queues import Queue
from scripts.bench.rig import Rig
from scripts.bench.table import Row, Target
from worker.servers import RedisServer

_WITHIN = Target("at most", 1.2)


def steps(rig: Rig) -> list[Row]:
    few = rig.scaled(1000)
    short, long = [], []
    for _ in range(rig.rounds):
        # A short run is soon over, so one on each side of the long run evens out the machine's moods.
        before, during, after = (_microseconds_a_step(rig, count) for count in (few, few * 10, few))
        short.append((before + after) / 2)
        long.append(during)
    return [
        Row(f"time a step, {few * 10:,} steps in one instance", "µs", long, _WITHIN, f"{few:,} steps", short)
    ]


def _microseconds_a_step(rig: Rig, count: int) -> float:
    with RedisServer() as redis, Queue(rig.rabbit.url) as queue, rig.client(queue, redis) as client:
        with rig.start(probe("long_app", steps=count), queue, redis, 1) as worker:
            worker.wait_ready()
            queue.publish(0)
            began, ended = worker.report("began").at, worker.report("ended").at
            worker.wait_until(lambda: stored.count(client, "completed_total"), 0.02)
        stored.check_ours(client, 1, steps=count)
    return (ended - began) / count * 1e6


def memory(rig: Rig) -> list[Row]:
    """One round only: it is the longest run, and a busy machine does not change a peak of memory."""
    few = rig.scaled(20_000)
    small, large = (drain(rig, rig.contenders["async"], count)["peak_mb"] for count in (few, few * 10))
    measure = f"peak worker memory, draining {few * 10:,} messages"
    return [
        Row(measure, "MB", [large], _WITHIN, f"{few:,} messages", [small]),
        Row(measure, "MB", [large], Target("under", 150)),
    ]


def large_bodies(rig: Rig) -> list[Row]:
    contender = replace(rig.contenders["async"], title="100 KB bodies", envelope=messages.large)
    few = rig.scaled(500)
    runs = [[drain(rig, contender, count) for count in (few, few * 10)] for _ in range(rig.rounds)]
    figures = {
        ("time a message", "µs"): lambda run: 1e6 / run["per_second"],
        ("Redis memory a message", "bytes"): lambda run: run["stored_bytes"],
        ("peak worker memory", "MB"): lambda run: run["peak_mb"],
    }
    return [
        Row(
            f"{what}, {few * 10:,} bodies of 100 KB",
            unit,
            [read(many) for _, many in runs],
            _WITHIN,
            f"{few:,} bodies",
            [read(some) for some, _ in runs],
        )
        for (what, unit), read in figures.items()
    ]
