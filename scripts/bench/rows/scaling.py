"""Whether N workers do N times the work of one, when the steps wait and do not compute."""

from contextlib import ExitStack

from scripts.bench import stored
from scripts.bench.contenders import probe
from scripts.bench.queues import Queue
from scripts.bench.rig import Rig
from scripts.bench.table import Row, Target
from worker.servers import RedisServer

_FLEETS = (8, 4, 2, 1)
_CONCURRENCY = 8
# Instances for each place. One more for some worker at the end then costs 4%, well inside the target.
_WAVES = 25


def measure(rig: Rig) -> list[Row]:
    rounds = [_round(rig) for _ in range(rig.rounds)]
    return [
        Row(
            f"{size} workers, three 50 ms steps, concurrency {_CONCURRENCY}",
            "messages/s",
            [rates[size] for rates in rounds],
            Target("at least", 0.9),
            f"one worker times {size}",
            [rates[1] * size for rates in rounds],
        )
        for size in sorted(_FLEETS)[1:]
    ]


def _round(rig: Rig) -> dict[int, float]:
    """Workers take long to start, so the largest fleet runs first, and is then stopped half by half."""
    rates, sent = {}, 0
    with ExitStack() as stack:
        redis = stack.enter_context(RedisServer())
        queue = stack.enter_context(Queue(rig.rabbit.url))
        client = stack.enter_context(rig.client(queue, redis))
        workers = [
            stack.enter_context(rig.start(probe("slow_app"), queue, redis, 0, concurrency=_CONCURRENCY))
            for _ in range(max(_FLEETS))
        ]
        for worker in workers:
            worker.wait_ready()
        for size in _FLEETS:
            while len(workers) > size:
                workers.pop().stop()
            count = size * _CONCURRENCY * rig.scaled(_WAVES, least=2)
            # Not pre-filled, or the first worker to start would have the queue to itself for a while.
            queue.publish_all(range(sent, sent + count))
            sent += count
            workers[0].wait_until(lambda sent=sent: stored.count(client, "completed_total") >= sent, 0.25)
            # By Redis's clock, from the first instance's creation to the last one's completion.
            instances = client.list(stored.PROCESS, limit=count)
            span = max(each.updated for each in instances) - min(each.created for each in instances)
            rates[size] = count / span.total_seconds()
        stored.check_ours(client, sent)
    return rates
