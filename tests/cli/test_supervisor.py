"""`worker run --processes N`, and the other commands that run until they are stopped."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from urllib.request import urlopen

import psutil
import pytest

from tests.apps.cli_desk import app
from tests.support.journal import until
from tests.support.stack import ROOT, OsWorker
from worker.servers import free_port


def supervise(stack, count, *arguments, **settings):
    supervisor = stack.spawn("cli_desk", "--processes", str(count), *arguments, ready=False, **settings)
    until(lambda: len(supervisor.logged("ready")) == count, lambda: supervisor.log)
    return supervisor, psutil.Process(supervisor.pid).children()


def gone(processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.status() != psutil.STATUS_ZOMBIE:
                return False
    return True


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a thread has to notice")
def test_a_child_that_holds_the_global_lock_dies_with_its_supervisor(stack):
    supervisor = stack.spawn("demanding", "--processes", "2")
    children = psutil.Process(supervisor.pid).children()
    stack.client.start("holding", 60)
    stack.journal.wait("began")
    supervisor.kill()
    until(lambda: gone(children), "the children to end", 10)


def test_a_dead_child_is_replaced_and_none_outlives_a_killed_supervisor(stack):
    port = free_port()
    flags = "--amqp-url", stack.rabbit.url, "--http", f"127.0.0.1:{port}", "--concurrency", "7"
    supervisor, children = supervise(stack, 2, *flags, amqp_url=f"amqp://127.0.0.1:{free_port()}")
    assert not any("guest" in word for child in children for word in child.cmdline())
    assert {worker["concurrency"] for worker in stack.client.stats()["workers"]} == {7}

    children[0].kill()
    until(lambda: len(supervisor.logged("ready")) == 3, lambda: supervisor.log)
    with urlopen(f"http://127.0.0.1:{port}/readyz") as answer:
        assert answer.status == 200
    children = psutil.Process(supervisor.pid).children()
    assert len(children) == 2
    supervisor.kill()
    until(lambda: gone(children), "the children to end", 10)


def test_a_signal_to_every_os_process_counts_once(stack):
    supervisor, (child,) = supervise(stack, 1)
    assert os.getpgid(child.pid) != os.getpgid(supervisor.pid)  # so Ctrl-C reaches only the supervisor
    stack.client.start("desk", {"id": 1, "do": "hold"})
    stack.journal.wait("work")
    supervisor.signal(signal.SIGTERM)
    until(lambda: not any(queue.consumers for queue in stack.client.queues()), "the child to stop consuming")
    child.terminate()
    until(lambda: len(supervisor.logged("stopping")) == 2, lambda: supervisor.log)
    stack.journal.open("hold")
    assert supervisor.process.wait(30) == 0
    assert [step.state for step in stack.only("desk").steps] == ["done"]


def test_a_second_signal_stops_at_once(stack):
    supervisor, children = supervise(stack, 1)
    stack.client.start("desk", {"id": 1, "do": "hold"})
    stack.journal.wait("work")
    supervisor.signal(signal.SIGINT)
    until(lambda: supervisor.logged("stopping"))
    supervisor.signal(signal.SIGINT)
    assert supervisor.process.wait(10) == 130
    assert gone(children)


def test_a_first_start_that_fails_gives_one_line(stack):
    ended = stack.command("run", "absent:app", "--processes", "2", log_level="warning")
    assert (ended.returncode, ended.stderr.count("\n")) == (2, 1)
    assert ended.stderr.startswith("error: there is no module absent")


@pytest.mark.slow
def test_a_later_start_that_fails_is_tried_again_with_back_off(stack):
    module = stack.folder / "deployed.py"
    module.write_text("from tests.apps.cli_desk import app")
    supervisor = stack.spawn("deployed:app", "--processes", "1")
    module.write_text("raise RuntimeError('half deployed')")
    psutil.Process(supervisor.pid).children()[0].kill()
    until(lambda: len(supervisor.logged("child_died")) >= 2, lambda: supervisor.log)
    first, second = [entry["message"] for entry in supervisor.logged("child_died")[:2]]
    assert first.endswith("in 0.25 s") and second.endswith("in 0.5 s") and "half deployed" in second
    assert supervisor.stop() == 0


def test_sweep_requeues_for_a_process_that_has_no_worker(stack):
    stack.new_client(app).start("desk", {"id": 1})
    sweeper = OsWorker(["sweep"], stack.environment(), stack.folder / "sweep.log", stack.folder)
    stack.workers.append(sweeper)
    until(lambda: any(queue.messages for queue in stack.client.queues() if queue.role == "resume"))
    assert sweeper.stop() == 0


@pytest.mark.slow
def test_dev_reloads_changed_code_outlasts_a_mistake_and_keeps_its_instances(stack):
    source = stack.folder / "edited.py"
    code = (
        "from worker import App\napp = App()\n@app.process\ndef job(ctx, body): ctx.receive('go'); return {}"
    )
    source.write_text(code.format(1))
    urls = ["--amqp-url", stack.rabbit.url, "--redis-url", stack.redis_server.url]
    dev = OsWorker(
        ["dev", "edited:app", "--reload", *urls], stack.environment(), stack.folder / "dev.log", stack.folder
    )
    stack.workers.append(dev.wait_ready())
    handle = stack.client.start("job", {})
    stack.wait_status(handle.id, "waiting")
    source.write_text(code.format("("))
    until(lambda: "waiting for a change" in dev.log, lambda: dev.log)
    assert "cannot import edited" in dev.log and "SyntaxError" in dev.log
    source.write_text(code.format(2))
    stack.client.send_callback(handle.id, "go")
    assert handle.result(30) == 2
    children = psutil.Process(dev.pid).children(recursive=True)
    assert dev.stop() == 0
    until(lambda: gone(children), "its workers to end", 10)


@pytest.mark.slow
def test_dev_brings_its_own_servers_and_a_second_terminal_finds_them(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("WORKER_")}
    example = ROOT / "examples" / "orders"
    dev = OsWorker(["dev", f"{example / 'shop.py'}:app"], environment, tmp_path / "dev.log", tmp_path)
    try:
        dev.wait_ready()
        servers = psutil.Process(dev.pid).children(recursive=True)
        command = [sys.executable, "-m", "worker", "send", "orders", example / "orders.jsonl"]
        assert (tmp_path / ".worker-dev.json").exists()
        subprocess.run(command, env=environment, cwd=tmp_path, check=True)
        until(lambda: dev.log.count(" paid ") == 3, lambda: dev.log)
        assert "ada paid 34.90" in dev.log and "export WORKER_REDIS_URL=redis://127.0.0.1:" in dev.log
        assert dev.stop() == 0
    finally:
        dev.kill()
    until(lambda: gone(servers), "the servers to end", 10)
    assert not (tmp_path / ".worker-dev.json").exists()
