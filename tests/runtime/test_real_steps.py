"""What users' steps do to a worker: compute, fork, fail, and take every place and byte."""

import asyncio
import gzip
import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import psutil
import pytest
from pydantic import BaseModel, field_validator

from tests.support.journal import note, pass_gate, until
from worker import App


class Peak:
    """The most that were inside `with peak:` at once."""

    def __init__(self):
        self.most, self._inside = 0, []

    @contextmanager
    def inside(self):
        self._inside.append(None)
        self.most = max(self.most, len(self._inside))
        try:
            yield
        finally:
            self._inside.pop()

    def hold(self, seconds=None):
        with self.inside():
            note("held")
            pass_gate("go") if seconds is None else time.sleep(seconds)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "job", "settings"),
    [
        (60, {"seconds": 0.4}, {}),
        (256, {"seconds": 0.1}, {"concurrency": 256}),
        (128, {"seconds": 0.2, "gate": "go"}, {"concurrency": 128}),
    ],
    ids=["default", "many threads", "many threads that first wait"],
)
def test_steps_that_compute_run_once_and_cost_no_lease_or_connection(stack, count, job, settings):
    worker = stack.spawn("demanding", lease=15, **settings)
    stack.amqp.publish("computing", *[{"id": n, **job} for n in range(count)])
    stack.journal.wait("began", count if "gate" in job else 1)
    stack.spawn("sweep", lease=15)
    stack.journal.open("go")
    counts = stack.wait_counts("computing", completed=count, timeout=150)
    assert (len(stack.journal.read("began")), counts["recoveries"]) == (count, 0)
    assert not worker.logged("rabbitmq_down") + worker.logged("redis_down")


@pytest.mark.slow
def test_a_step_that_has_waited_for_a_thread_does_not_begin_after_the_lease_has_gone(stack):
    frozen = stack.spawn("demanding", threads=1)
    handle = stack.client.start("queueing", {})
    stack.journal.wait("first")
    frozen.freeze()
    stack.journal.open("go")
    stack.spawn("demanding")
    handle.result(30)
    frozen.signal(signal.SIGCONT)
    until(lambda: frozen.logged("lost"))
    assert stack.journal.events(pid=frozen.pid) == ["first"]


def test_the_engine_goes_on_while_no_thread_can_be_started(stack, monkeypatch):
    app, start, refusing = App(), threading.Thread.start, True
    app.process(name="job")(lambda ctx, body: ctx.step(note, "ran"))

    def start_unless_refusing(thread):
        if refusing and thread.name == "worker-step":
            note("refused")
            raise RuntimeError("can't start new thread")
        start(thread)

    stack.embed(app, lease=1)
    monkeypatch.setattr(threading.Thread, "start", start_unless_refusing)
    stack.amqp.publish("job", *range(3))
    stack.journal.wait("refused", 3)
    refusing = False
    assert stack.wait_counts("job", completed=3)["recoveries"] == 0


@pytest.mark.parametrize("is_async", [False, True])
@pytest.mark.parametrize(
    ("settings", "options", "expected"),
    [
        ({}, {}, 16),
        ({"concurrency": 30}, {}, 30),
        ({"concurrency": 30, "threads": 5}, {}, 5),
        ({}, {"concurrency": 3}, 3),
        ({"process__job__concurrency": 4}, {"concurrency": 3}, 4),
    ],
)
def test_how_many_plain_steps_run_at_once(stack, monkeypatch, is_async, settings, options, expected):
    app, peak = App(), Peak()

    async def awaiting(ctx, body):
        await ctx.step(peak.hold)

    app.process(name="job", **options)(awaiting if is_async else lambda ctx, body: ctx.step(peak.hold))
    for name, value in settings.items():
        monkeypatch.setenv(f"WORKER_{name.upper()}", str(value))
    stack.embed(app, prefetch=50)
    stack.amqp.publish("job", *range(40))
    stack.journal.wait("held", expected)
    time.sleep(0.2)
    stack.journal.open("go")
    stack.wait_counts("job", completed=40)
    assert peak.most == expected


def test_a_slow_process_with_a_concurrency_of_its_own_leaves_the_others_their_threads(stack):
    app = App()
    app.process(name="slow", concurrency=20)(lambda ctx, body: ctx.step(Peak().hold))
    app.process(name="quick")(lambda ctx, body: None)
    stack.embed(app)
    stack.amqp.publish("slow", *range(60))
    stack.journal.wait("held", 20)
    stack.amqp.publish("quick", 1)
    stack.wait_counts("quick", completed=1)
    until(lambda: stack.amqp.depth("slow")[0] == 20, "a third of the messages to stay in RabbitMQ")
    stack.journal.open("go")


def test_endless_loops_do_not_keep_a_new_message_out(stack):
    app = App()
    app.process(name="order")(lambda ctx, body: None)

    @app.process
    def poll(ctx, body):
        ctx.step(lambda: note("lap") or time.sleep(0.05))
        ctx.restart(body)

    stack.embed(app, concurrency=2, prefetch=20)
    for number in range(20):
        stack.client.start("poll", number)
    stack.journal.wait("lap", 30)
    stack.amqp.publish("order", *range(3))
    stack.wait_counts("order", completed=3)


def test_a_pool_in_a_step_ends_its_children(stack):
    worker = stack.spawn("demanding")
    stack.client.start("forking", 25).result(timeout=60)
    assert not worker.logged("stopping")


@pytest.mark.slow
def test_a_forked_child_has_none_of_the_workers_connections(stack):
    first = stack.spawn("demanding", lease=600, http="127.0.0.1:0")
    own = {each.laddr for each in psutil.Process(first.pid).net_connections()}
    handle = stack.client.start("forking", 0)
    (forked,) = stack.journal.wait("forked")
    try:
        assert (psutil.Process(forked["child"]).net_connections(), forked["same_key"]) == ([], True)
        assert len(own) >= 5
        stack.spawn("demanding", lease=600)
        os.kill(first.pid, signal.SIGKILL)
        stack.journal.wait("forked", 2)
        stack.journal.open("go")
        handle.result(timeout=30)
    finally:
        os.kill(forked["child"], signal.SIGKILL)


def test_a_forked_child_ends_when_it_leaves_its_step(stack):
    stack.spawn("demanding")
    for process in ("leaving", "leaving_async"):
        for how, code in {"exit": 3, "raise": 1, "return": 0}.items():
            assert stack.client.start(process, how).result(timeout=30) == [code] * 4


def test_large_callbacks_count_towards_the_bytes_of_resumed_instances(stack):
    app, peak = App(), Peak()

    @app.process
    async def job(ctx, body):
        await ctx.receive("file")
        with peak.inside():
            note("held")
            await ctx.step(asyncio.to_thread, pass_gate, "go")

    stack.embed(app, max_running_bytes="1MiB")
    ids = [stack.client.start(job, number).id for number in range(6)]
    stack.wait_counts("job", waiting=6)
    for each in ids:
        stack.client.send_callback(each, "file", "x" * 400_000)
    stack.journal.wait("held", 2)
    stack.wait_counts("job", running=6)
    stack.journal.open("go")
    stack.wait_counts("job", completed=6)
    assert peak.most == 2


@pytest.mark.slow
def test_a_thread_that_a_step_has_left_does_not_keep_the_worker_from_exiting(stack):
    worker = stack.spawn("demanding", shutdown_grace=0.1)
    stack.amqp.publish("hanging", 1)
    stack.journal.wait("began")
    assert worker.stop() == 0
    assert worker.logged("thread_stays")


def test_a_failed_attempts_locals_are_freed_without_the_collector(stack):
    stack.spawn("demanding")
    for process in ("failing", "failing_async"):
        stack.wait_status(stack.client.start(process, {}).id, "failed")
    assert stack.client.start("count_sheets", {}).result(timeout=30) == 0


@pytest.mark.parametrize("way", ["new", "resumed"])
def test_large_bodies_run_only_as_many_at_once_as_fit(stack, way):
    app, peak = App(), Peak()
    app.process(name="other")(lambda ctx, body: None)

    @app.process
    async def job(ctx, body: list):
        if way == "resumed":
            await ctx.sleep(0.3)
        with peak.inside():
            note("held")
            await ctx.step(asyncio.to_thread, pass_gate, "go")

    stack.embed(app, max_running_bytes="1MiB")
    stack.amqp.publish("job", *[gzip.compress(json.dumps(["x" * 300_000]).encode())] * 10)
    stack.journal.wait("held", 3)
    stack.amqp.publish("other", 1, "x" * 900_000)
    stack.wait_counts("other", completed=2)
    stack.journal.open("go")
    stack.amqp.publish("job", ["larger than the whole limit" * 100_000])
    stack.wait_counts("job", completed=11)
    assert peak.most == 3


@pytest.mark.parametrize("options", [{}, {"serial": True}])
@pytest.mark.parametrize("short_at", [{1}, {2}], ids=["at intake", "at a resume"])
def test_a_lack_of_memory_makes_no_message_dead_and_fails_no_instance(stack, options, short_at):
    app, reads = App(), []

    class Order(BaseModel):
        id: int

        @field_validator("id")
        @classmethod
        def needs_memory(cls, value):
            reads.append(value)
            if len(reads) in short_at:
                raise MemoryError
            return value

    def job(ctx, order):
        ctx.sleep(0.01)

    job.__annotations__["order"] = Order
    app.process(**options)(job)
    stack.embed(app)
    stack.amqp.publish("job", {"id": 1})
    counts = stack.wait_counts("job", completed=1)
    assert (counts["dead"], counts["failed"]) == (0, 0)


@contextmanager
def as_pid_1(stack, app):
    """Yields the worker, and the OS process that is PID 1 in its namespace."""
    unshare = ["unshare", "--pid", "--fork", "--kill-child", *["--map-root-user"] * bool(os.geteuid())]
    log = stack.folder / "pid-1.log"
    with log.open("w") as output:
        outer = subprocess.Popen(
            [*unshare, sys.executable, "-c", "from worker.cli.launcher import main; main()", "run", app],
            env=stack.environment(),
            cwd=stack.folder,
            stdout=output,
            stderr=output,
        )
    try:
        yield outer, until(psutil.Process(outer.pid).children)[0]
    finally:
        outer.kill()
        outer.wait()
        print(log.read_text())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has PID namespaces")
def test_as_pid_1_it_reaps_orphans_and_stops_on_sigterm(stack):
    with as_pid_1(stack, "tests.apps.demanding:app") as (outer, first):
        until(lambda: "orphaning" in stack.client.stats()["processes"])
        stack.client.start("orphaning", {}).result(timeout=30)
        assert [each for each in first.children(recursive=True) if each.status() == "zombie"] == []
        first.terminate()
        assert outer.wait(30) == 0


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has PID namespaces")
def test_as_pid_1_it_obeys_a_sigterm_during_the_import(stack):
    (stack.folder / "slow.py").write_text(
        "from tests.support.journal import *\nnote('importing'), pass_gate('go')"
    )
    with as_pid_1(stack, "slow:app") as (outer, first):
        stack.journal.wait("importing")
        first.terminate()
        assert outer.wait(30) == 128 + signal.SIGTERM
