"""The OS process that keeps a worker's leases and heartbeats while a step holds Python's global lock."""

import os
import select
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from pika.heartbeat import HeartbeatChecker

from tests.support.journal import until
from worker import App
from worker.runtime.program.heartbeats import LentSocket, beat

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the keeper reads /proc")


def wait_for_keeper(worker):
    (keeper,) = psutil.Process(worker.pid).children()

    def has_loop():
        with suppress(FileNotFoundError):
            return any(
                "eventpoll" in str(each.readlink()) for each in Path(f"/proc/{keeper.pid}/fd").iterdir()
            )

    until(has_loop, "the keeper's event loop, which it makes once it has loaded", 60)


@pytest.mark.slow
def test_a_call_that_holds_the_global_lock_for_longer_than_the_lease_runs_once(stack):
    worker = stack.spawn("demanding", lease=5)
    stack.spawn("sweep", lease=5)
    wait_for_keeper(worker)
    stack.client.start("holding", 9).result(60)
    assert (len(stack.journal.read("began")), stack.counts("holding")["recoveries"]) == (1, 0)


@pytest.mark.slow
@pytest.mark.alone
def test_so_it_does_in_a_worker_inside_another_program(stack):
    """The call begins before the keeper has loaded."""
    program = (
        "from tests.apps.demanding import app\nwith app.worker(): app.client().start('holding', 9).result(90)"
    )
    stack.spawn("sweep", lease=5)
    environment = stack.environment(lease=5, amqp_url=stack.settings["amqp_url"] + "?heartbeat=2")
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
    assert (len(stack.journal.read("began")), stack.counts("holding")["recoveries"]) == (1, 0)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["a cut from both servers", "an outage of Redis"])
def test_a_worker_that_holds_the_lock_stays_listed_and_outlasts_a_fault_but_not_its_death(stack, fault):
    rabbit, redis = stack.proxy(stack.rabbit), stack.proxy(stack.redis_server)
    settings = {"lease": 5, "redis_url": redis.address}
    busy = stack.spawn("demanding", amqp_url=rabbit.address, **settings)
    wait_for_keeper(busy)
    stack.client.start("holding", 600)
    stack.journal.wait("began")
    peer = stack.spawn("demanding", **settings)
    time.sleep(6)  # longer than its own listing lasts
    assert busy.pid in [each["pid"] for each in stack.client.stats()["workers"]]
    rabbit.cut()
    redis.refuse()
    time.sleep(6 if "outage" in fault else 0)
    redis.accept()
    time.sleep(8)  # the peer's time to reconnect, and the grace after an outage
    assert (len(stack.journal.read("began")), peer.logged("takeover")) == (1, [])
    assert busy.pid in [each["pid"] for each in stack.client.stats()["workers"]]
    busy.kill()
    stack.journal.wait("began", pid=peer.pid)
    until(lambda: peer.logged("takeover"), "its log line, which waits for the last partition", 2)


@pytest.mark.slow
def test_the_keepers_death_spares_a_program_that_sigpipe_would_end(stack):
    program = """
import signal, psutil
from tests.apps.demanding import app
from tests.support.journal import until
signal.signal(signal.SIGPIPE, signal.SIG_DFL)
with app.worker():
    (keeper,) = until(psutil.Process().children)
    keeper.kill()
    until(lambda: set(psutil.Process().children()) - {keeper})
"""
    assert subprocess.run([sys.executable, "-c", program], env=stack.environment()).returncode == 0


@pytest.mark.parametrize(("prefix", "keepers"), [(sys.prefix, 1), ("/nowhere", 0)])
def test_a_program_that_is_not_python_is_never_started_as_the_keeper(
    stack, monkeypatch, caplog, prefix, keepers
):
    def children():
        found = psutil.process_iter(["ppid", "cmdline"])
        own = [each for each in found if each.info["ppid"] == os.getpid()]
        return [each for each in own if "keeper.py" in " ".join(each.info["cmdline"] or ())]

    app = App()
    app.process(name="job")(lambda ctx, body: body)
    monkeypatch.setattr(sys, "executable", "/bin/sh")
    monkeypatch.setattr(sys, "prefix", prefix)
    worker = stack.embed(app)
    until(lambda: children() or "no lease keeper" in caplog.text)
    assert (len(children()), "no lease keeper" in caplog.text) == (keepers, not keepers)
    for fault in ("kill", "suspend")[: 2 * keepers]:  # it is replaced
        (keeper,) = children()
        getattr(keeper, fault)()
        until(lambda: children() and keeper not in children())  # noqa: B023
    worker.stop()
    assert children() == []


@pytest.mark.parametrize("ending", ["kill", "stop"])
def test_the_lease_keeper_ends_with_its_worker(stack, ending):
    worker = stack.spawn("demanding")
    (keeper,) = until(psutil.Process(worker.pid).children, "the keeper")
    assert "redis" not in " ".join(keeper.cmdline())
    getattr(worker, ending)()

    def has_ended():
        with suppress(psutil.NoSuchProcess):
            return keeper.status() == psutil.STATUS_ZOMBIE
        return True

    until(has_ended, "the keeper's end")


@pytest.mark.slow
@pytest.mark.parametrize("before", ["nothing", "a new keeper", "a new connection"])
def test_rabbitmq_does_not_take_back_the_message_of_a_step_that_holds_the_lock(stack, before):
    """The message has no key and is not yet confirmed, so a redelivery would start a second instance."""
    rabbit = stack.proxy(stack.rabbit)
    worker = stack.spawn("demanding", amqp_url=rabbit.address + "?heartbeat=2", confirm="on_completion")
    if before == "a new keeper":
        (keeper,) = psutil.Process(worker.pid).children()
        keeper.kill()
        until(lambda: set(psutil.Process(worker.pid).children()) - {keeper})
    elif before == "a new connection":
        rabbit.cut()
        until(lambda: len(worker.logged("rabbitmq_back")) == 2)
    losses = len(worker.logged("rabbitmq_down"))
    stack.amqp.publish("holding", 9)
    stack.wait_counts("holding", completed=1)
    time.sleep(0.5)
    assert (len(worker.logged("rabbitmq_down")), len(stack.journal.read("began"))) == (losses, 1)


@pytest.mark.slow
def test_pika_sends_heartbeats_and_does_not_judge_the_brokers(stack, monkeypatch, caplog):
    """It goes by the clock, and so drops a healthy connection if a step takes the lock just after a poll."""
    checks = []
    monkeypatch.setattr(HeartbeatChecker, "_check_heartbeat", lambda self: checks.append(self))
    app = App()
    app.process(name="job")(lambda ctx, body: body)
    stack.embed(app, amqp_url=stack.settings["amqp_url"] + "?heartbeat=2")
    time.sleep(8)  # its first check would come after 7 s
    assert (checks, "lost RabbitMQ" in caplog.text) == ([], False)


@pytest.mark.slow
def test_a_worker_that_holds_the_lock_in_bursts_requeues_a_dead_peers_instance(stack):
    """Its silence is no outage of Redis, after which it would give the peer time to renew its lease."""
    doomed = stack.spawn("demanding", lease=6, fast_takeover=False)
    stack.client.start("holding_often", [600, 0, 1])
    stack.journal.wait("began")
    wait_for_keeper(stack.spawn("demanding", lease=6, fast_takeover=False))
    doomed.kill()
    stack.client.start("holding_often", [100, 4, 1])
    until(lambda: len(stack.journal.read("began")) == 3, "the orphan's second run", 30)


def test_a_reset_behind_unread_messages_is_seen_at_once(stack):
    rabbit = stack.proxy(stack.rabbit)
    worker = stack.spawn("demanding", amqp_url=rabbit.address + "?heartbeat=600")
    worker.freeze()
    for _ in range(10):
        stack.amqp.publish("holding_often", "x" * 30_000)
    until(lambda: stack.amqp.depth("holding_often") == (0, 1))
    time.sleep(0.5)
    rabbit.reset()
    worker.signal(signal.SIGCONT)
    until(lambda: len(worker.logged("rabbitmq_back")) == 2, "both connections", 10)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["kill", "freeze"])
def test_the_keeper_keeps_no_dead_or_stopped_workers_message_from_its_peer(stack, fault):
    settings = {
        "amqp_url": stack.settings["amqp_url"] + "?heartbeat=2",
        "confirm": "on_completion",
        "lease": 600,
    }
    busy = stack.spawn("demanding", fast_takeover=False, **settings)
    stack.amqp.publish("holding", 600)
    stack.journal.wait("began")
    time.sleep(1)
    getattr(busy, fault)()
    until(lambda: stack.amqp.depth("holding") == (1, 0), "RabbitMQ to take the message back", 15)
    busy.kill()


def test_a_heartbeat_never_lands_inside_a_frame():
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as sock,
    ):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
        sock.setblocking(False)
        lent, done, received, partial = LentSocket(sock), threading.Event(), bytearray(), 0
        frame = b"\x03" * 300_000

        def read():
            with server.accept()[0] as peer:
                while data := peer.recv(65536):
                    received.extend(data)

        def keep():
            while not done.wait(0.001):
                beat(sock, lent._page)

        threads = [threading.Thread(target=each) for each in (read, keep)]
        for thread in threads:
            thread.start()
        for _ in range(5):
            rest, added = frame, lent._page[2]
            while rest:
                select.select([], [sock], [])
                with suppress(BlockingIOError):
                    rest = rest[lent.send(rest) :]
                    partial += bool(rest)
                    time.sleep(0.02)  # as if it had lost the global lock here
            until(lambda: lent._page[2] > added, "a heartbeat between two frames")  # noqa: B023
        done.set()
        threads[1].join()
        lent.shutdown(socket.SHUT_WR)
        threads[0].join()
    assert partial >= 5
    runs = [len(each) for each in received.split(b"\x08\0\0\0\0\0\0\xce") if each]
    assert (sum(runs), {each % len(frame) for each in runs}) == (5 * len(frame), {0})
