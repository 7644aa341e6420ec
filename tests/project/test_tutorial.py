"""docs/tutorial.md: its code is that of examples/tutorial, and does what the page says."""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.support.journal import until

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "tutorial"
PAGE = (ROOT / "docs" / "tutorial.md").read_text()


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```$", PAGE, re.MULTILINE | re.DOTALL)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(EXAMPLE, tmp_path / "tutorial", ignore=shutil.ignore_patterns("__pycache__"))


def environment():
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("WORKER_")}
    return inherited | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def shell(commands, folder):
    return subprocess.run(
        ["sh", "-ec", commands], cwd=folder, env=environment(), capture_output=True, text=True, timeout=100
    )


def test_the_page_shows_each_file_as_it_is():
    shown = dict(re.findall(r"\(\.\./examples/tutorial/(\S+)\):\n\n```python\n(.*?)```", PAGE, re.DOTALL))
    assert shown == {file.name: file.read_text() for file in EXAMPLE.glob("*.py")}
    assert len(blocks("python")) == len(shown)


@pytest.mark.slow
def test_its_tests_pass(folder):
    run = shell(blocks("sh")[-1], folder)
    assert "3 passed" in run.stdout, run.stdout + run.stderr


@pytest.mark.slow
def test_without_the_idempotency_key_the_crash_test_fails_as_shown(folder):
    shop = folder / "shop.py"
    shop.write_text(shop.read_text().replace(", idempotency_key=current_step().idempotency_key", ""))
    run = shell("pytest", folder)
    assert "1 failed, 2 passed" in run.stdout, run.stdout + run.stderr
    assert blocks("text")[0].strip() in run.stdout


def test_the_first_process_runs(worker_kit):
    names = {}
    exec((EXAMPLE / "first.py").read_text(), names)
    assert worker_kit(names["app"]).send("orders", {"order_id": 1}).result() == "reservation-1"


@pytest.mark.slow
@pytest.mark.timeout(300)
def test_its_commands_work_in_order_on_real_servers(folder):
    commands, log = iter(blocks("sh")), folder / "dev.log"

    def printed(pattern):
        return until(
            lambda: re.search(pattern, log.read_text()), lambda: f"{pattern} in {log.read_text()}", 90
        )

    def start_dev(running):
        with log.open("w") as output:
            dev = subprocess.Popen(
                next(commands).split(), cwd=folder, env=environment(), stdout=output, stderr=output
            )
        running.callback(dev.wait)
        running.callback(dev.terminate)
        printed("is ready")

    def run(command):
        done = shell(command, folder)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def counts():
        return json.loads(run("worker stats --json"))["processes"]["fulfil"]

    with ExitStack() as running:
        start_dev(running)
        run(next(commands))
        printed("reserved stock for order 1")
        instance_id = json.loads(run("worker list --json"))["id"]
        assert "reserve" in run(next(commands).replace("ID", instance_id))

    with ExitStack() as running:
        start_dev(running)
        run(next(commands))
        until(lambda: counts()["duplicates"] == 1)
        run(next(commands))
        run(next(commands).replace("PID", printed(r"packing order 3 in OS process (\d+)\n")[1]))
        until(lambda: counts()["completed"] == 2)
        run(next(commands))
        until(lambda: counts()["waiting"] == 1)
        run(next(commands))
        until(lambda: counts()["completed"] == 3)
    assert re.findall(r"charged (\d+)", log.read_text()) == ["30", "45", "5000"]
    assert re.findall(r"packing order (\d+)", log.read_text()) == ["2", "3", "3", "4"]
    assert list(commands) == ["pytest\n"]
