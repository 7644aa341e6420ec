"""Private servers keep their data over a crash, stay on loopback, and leave nothing running."""

import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from worker.model.errors import WorkerError
from worker.servers import RabbitServer, RedisServer, free_port
from worker.servers.ports import HOST, first_reply

OWNER = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job starts with it ignored
import sys, time
from worker.servers import RabbitServer, RedisServer

with RedisServer(sys.argv[1] + "/redis") as redis, RabbitServer(sys.argv[1] + "/rabbit") as rabbit:
    try:
        print("ready", flush=True)
        time.sleep(100)
    except KeyboardInterrupt:
        time.sleep(0.5)
        print(redis.running and rabbit.running, flush=True)
        time.sleep(100)
"""


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def assert_all_end(processes):
    deadline = time.monotonic() + 10
    while alive := [process for process in processes if is_alive(process)]:
        assert time.monotonic() < deadline, alive
        time.sleep(0.02)


def test_free_ports_are_distinct_and_can_be_bound():
    ports = [free_port() for _ in range(20)]
    assert len(set(ports)) == len(ports)
    for port in ports:
        socket.create_server((HOST, port)).close()


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_redis_comes_back_on_the_same_port_with_its_data(end):
    with RedisServer() as redis:
        url = redis.url
        first_reply(redis.port, b"INCR counter\r\n")
        getattr(redis, end)()
        assert first_reply(redis.port, b"PING\r\n") == b""
        redis.start()
        assert redis.url == url
        assert first_reply(redis.port, b"INCR counter\r\n") == b":2\r\n"
    assert not redis.directory.exists()


def test_a_server_outlives_the_thread_that_started_it():
    with ThreadPoolExecutor(1) as pool:
        redis = pool.submit(RedisServer().__enter__).result()
    with redis:
        assert first_reply(redis.port, b"PING\r\n") == b"+PONG\r\n"


def test_a_port_taken_before_the_first_start_is_replaced():
    redis = RedisServer()
    taken = redis.port
    with socket.create_server((HOST, taken)), redis:
        assert redis.port != taken


def test_a_missing_server_names_its_package(tmp_path):
    with pytest.raises(WorkerError, match="apt-get install redis-server"):
        RedisServer(binary=str(tmp_path / "redis-server"))


def test_a_bad_option_is_reported_in_one_line():
    with pytest.raises(WorkerError, match="no-such-option") as error:
        RedisServer(options={"no-such-option": "1"}).start()
    assert "\n" not in str(error.value)


@pytest.mark.slow
def test_rabbit_listens_on_loopback_only_and_survives_a_kill():
    others = set(psutil.Process().children(recursive=True))
    with RabbitServer() as rabbit:
        rabbit.ctl("add_vhost", "kept")
        rabbit.stop()
        rabbit.start()
        rabbit.kill()
        rabbit.start()
        assert "kept" in rabbit.ctl("list_vhosts").split()
        assert psutil.Process(rabbit.pid).name().startswith("beam")
        started = set(psutil.Process().children(recursive=True)) - others
        sockets = [each for process in started if is_alive(process) for each in process.net_connections()]
        addresses = {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}
        assert HOST in addresses and addresses <= {HOST, "::1"}
    assert_all_end(started)


@pytest.mark.slow
def test_servers_ignore_ctrl_c_and_die_with_a_killed_owner(tmp_path):
    with subprocess.Popen(
        [sys.executable, "-c", OWNER, str(tmp_path)],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"TMPDIR": str(tmp_path)},
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as owner:
        try:
            assert owner.stdout.readline() == "ready\n"
            started = psutil.Process(owner.pid).children(recursive=True)
            os.killpg(owner.pid, signal.SIGINT)
            assert owner.stdout.readline() == "True\n"
        finally:
            owner.kill()
    assert_all_end(started)
