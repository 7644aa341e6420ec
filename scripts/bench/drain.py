"""One run: one consumer empties one pre-filled queue, against the clock."""

import time
from contextlib import ExitStack, closing
from functools import partial
from http.client import HTTPConnection
from pathlib import Path

from scripts.bench import profiling, stored, usage
from scripts.bench.checks import BenchError, check_drained
from scripts.bench.contenders import Contender
from scripts.bench.delay import delayed
from scripts.bench.queues import Queue
from scripts.bench.rig import Rig, note
from scripts.support.postgres import PostgresServer
from scripts.support.restate import RestateServer
from worker.servers import RedisServer, free_port
from worker.servers.ports import HOST

_STORES = {"redis": RedisServer, "postgres": PostgresServer, "restate": RestateServer}


def drain(rig: Rig, contender: Contender, count: int, profile: Path | None = None) -> dict[str, float]:
    """The clock runs from the first message's first step to the end of the last message's work."""
    with ExitStack() as stack:
        # A new server each time: no keys, and no log still to be rewritten, from the run before.
        store = stack.enter_context(_STORES[contender.store]()) if contender.store else None
        queue = stack.enter_context(Queue(rig.rabbit.url, contender.envelope))
        sink = (
            stack.enter_context(Queue(rig.rabbit.url, name=f"{queue.name}.out"))
            if contender.publishes
            else None
        )
        queue.fill(count if contender.reads_rabbit else 0)
        usage.wait_until_quiet(rig.rabbit.pid)
        if contender.ours:
            client = stack.enter_context(rig.client(queue, store))
            client.stats()  # connects before the clock runs
        port = free_port() if contender.scraped else None
        settings = {"http": f"{HOST}:{port}"} if port else {}
        if contender.delay:
            settings["redis_url"] = (
                f"redis://{HOST}:{stack.enter_context(delayed(store.port, contender.delay))}/0"
            )
        before = stored.redis_totals(store.url) if contender.ours else {}
        consumer = stack.enter_context(rig.start(contender, queue, store, count, **settings))
        note(f"  {contender.title}: {count:,} messages, pid {consumer.pid}")
        pids = {"worker": consumer.pid, "broker": rig.rabbit.pid} | ({"store": store.pid} if store else {})

        with ExitStack() as profiler:
            first = consumer.report("began")
            cpu_before = {name: usage.cpu_seconds(pid) for name, pid in pids.items()}
            own_before = time.process_time()
            if profile:
                profiler.enter_context(profiling.recording(consumer.pid, profile))
            last = consumer.report("ended", partial(_scrape, port))
            ended = last.at
            if contender.ours:
                # A peer's handler has made its last write when it returns. A process has one to go.
                consumer.wait_until(
                    lambda: stored.count(client, "completed_total") * contender.batch >= count, 0.002
                )
                consumer.wait_until(lambda: sink is None or sink.depth() >= count, 0.002)
                ended = time.monotonic()
            spent = {"harness": time.process_time() - own_before}
            spent |= {name: usage.cpu_seconds(pid) - cpu_before[name] for name, pid in pids.items()}

        peak = usage.peak_megabytes(consumer.pid)
        _scrape(port)
        usage.wait_until_quiet(consumer.pid)  # its last acks are still on their way
        consumer.stop()
        check_drained(count, last.handled, queue.left())
        after = stored.redis_totals(store.url) if contender.ours else {}
        if contender.ours:
            stored.check_ours(client, count, contender.steps, contender.batch)
        elif contender.program == "with_bullmq":
            stored.check_bullmq(store.url, count)
        elif contender.store == "restate":
            stored.check_restate(store.url.split()[1], count)
        elif contender.store == "redis":
            stored.check_hand_written(store.url, count)
        elif contender.store == "postgres":
            stored.check_dbos(store.dsn, count)
    costs = {f"{name}_cpu_us": seconds / count * 1e6 for name, seconds in spent.items()}
    costs |= {name: (after[name] - before[name]) / count for name in after}
    return {"messages": count, "per_second": count / (ended - first.at), "peak_mb": peak, **costs}


def _scrape(port: int | None) -> None:
    if port is None:
        return
    with closing(HTTPConnection(HOST, port, timeout=30)) as connection:
        connection.request("GET", "/metrics")
        if b"worker_step_seconds" not in connection.getresponse().read():
            raise BenchError("the worker's /metrics has no step timings")
