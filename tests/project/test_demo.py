"""`make demo`: its counts are right, it can tell when they are not, and it leaves nothing behind."""

import os
import re
import runpy
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

from tests.support.journal import until
from tests.support.stack import ROOT

DEMO = ROOT / "examples" / "orders" / "demo.py"


@pytest.mark.slow
def test_the_demo_survives_its_kill(tmp_path):
    # It must ignore the user's own settings, so these would fail it.
    (tmp_path / "worker.toml").write_text("not toml")
    environment = os.environ | {"TMPDIR": str(tmp_path), "WORKER_DUPLICATE_DETECTION": "false"}
    ended = subprocess.run(
        [sys.executable, DEMO], env=environment, cwd=tmp_path, capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stdout + ended.stderr
    assert int(re.search(r"instances resumed\D+(\d+)", ended.stdout)[1]) > 0
    assert re.search(r"cards charged exactly once +200 +ok", ended.stdout)

    def still_running():
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.cwd().startswith(str(tmp_path)):
                    yield process

    until(lambda: not list(still_running()), "all that it started to end", 5)
    assert [path.name for path in tmp_path.iterdir()] == ["worker.toml"]


def test_a_double_charge_a_lost_order_or_a_second_instance_fails_the_demo():
    demo = runpy.run_path(str(DEMO))
    calls = [
        {"service": service, "order_id": n, "action": f"{service}-{n}", "pid": 2}
        for n in range(demo["ORDERS"])
        for service in ("warehouse", "gateway", "mail")
    ]
    reserved, charged, _ = calls[:3]
    calls.append(charged | {"pid": 1})

    def exit_code(calls):
        return demo["report"](demo["check"](calls, killed=1, in_flight=1))

    assert exit_code(calls) == 0
    assert exit_code([*calls, charged | {"action": "another key"}]) == 1
    assert exit_code([*calls, reserved | {"order_id": 5, "action": "another instance"}]) == 1
    assert exit_code(calls[:-2] + calls[-1:]) == 1
