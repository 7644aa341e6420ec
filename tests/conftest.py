"""Real servers, started once for each pytest OS process, and a namespace for each test."""

import fcntl
import os
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.support.journal import FOLDER
from tests.support.stack import Stack
from worker.servers import RabbitServer, RedisServer


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.get_closest_marker("alone") is not None)


@pytest.hookimpl(wrapper=True, tryfirst=True)  # outside the test's time limit
def pytest_runtest_protocol(item):
    if not hasattr(item.config, "workerinput"):
        return (yield)
    # Each of the parallel pytest OS processes has a folder inside the run's.
    with (Path(item.config.option.basetemp).parent / "turns").open("a") as turns:
        fcntl.flock(turns, fcntl.LOCK_EX if item.get_closest_marker("alone") else fcntl.LOCK_SH)
        try:
            return (yield)
        finally:
            fcntl.flock(turns, fcntl.LOCK_UN)  # closing it would not do if a test has left a forked child


@pytest.fixture(scope="session")
def rabbit():
    with RabbitServer() as server:
        yield server


@pytest.fixture(scope="session")
def redis_server():
    with RedisServer() as server:
        yield server


@pytest.fixture
def make_stack(tmp_path, monkeypatch, caplog):
    """For a test that brings its own servers: `make_stack(rabbit, redis)`.

    Servers given here are started too.
    """
    for name in [name for name in os.environ if name.startswith("WORKER_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv(FOLDER, str(tmp_path))
    stacks = []
    with ExitStack() as cleanup:

        def make(rabbit, redis_server):
            for server in (rabbit, redis_server):
                if not getattr(server, "running", False):
                    cleanup.enter_context(server)
            stacks.append(Stack(rabbit, redis_server, tmp_path))
            cleanup.callback(stacks[-1].close)
            return stacks[-1]

        yield make
        overstaying = [line for stack in stacks for line in stack.overstayers()]
    assert not overstaying
    # A worker survives a bug in one of its tasks, so only its log would tell.
    logged = [
        record for record in caplog.get_records("call") if getattr(record, "event", "") == "internal_error"
    ]
    assert not logged + [entry for stack in stacks for entry in stack.internal_errors()]


@pytest.fixture
def stack(make_stack, rabbit, redis_server):
    return make_stack(rabbit, redis_server)
