"""The container files in config/, as far as they can be checked without a container runtime."""

import json
import re
import socket
import subprocess
import sys

import httpx
import pytest
import yaml

from tests.support.journal import until
from tests.support.stack import ROOT, OsWorker
from worker.model.settings import load_settings
from worker.servers.ports import free_port

CONFIG = ROOT / "config"
COMPOSE = yaml.safe_load(re.sub(r"\$\{\w+:\?[^}]*\}", "secret", (CONFIG / "compose.yml").read_text()))[
    "services"
]
WORKERS, SWEEPER, SCALER = yaml.safe_load_all((CONFIG / "kubernetes.yml").read_text())
DOCKERFILE = (CONFIG / "Dockerfile").read_text()


def pod_of(deployment):
    return deployment["spec"]["template"]["spec"]


def test_each_grace_period_outlasts_the_workers_own():
    own = load_settings(CONFIG / "worker.toml").shutdown_grace
    periods = (
        pod_of(WORKERS)["terminationGracePeriodSeconds"],
        COMPOSE["worker"]["stop_grace_period"].rstrip("s"),
    )
    assert min(map(int, periods)) >= own + 10


def test_the_compose_file_has_valid_settings_and_mounts_files_that_exist():
    settings = {
        name.removeprefix("WORKER_").lower(): url for name, url in COMPOSE["worker"]["environment"].items()
    }
    assert load_settings(CONFIG / "worker.toml", **settings).redis_url == "redis://:secret@redis:6379/0"
    mounts = [each.split(":")[0] for service in COMPOSE.values() for each in service.get("volumes", ())]
    assert [(CONFIG / each).is_file() for each in mounts if each.startswith("./")] == [True, True]
    assert all(port.startswith("127.0.0.1:") for each in COMPOSE.values() for port in each.get("ports", ()))


def test_redis_starts_with_the_compose_files_command_and_then_asks_for_its_password(tmp_path):
    program, *arguments = COMPOSE["redis"]["command"]
    here, port = {"/etc/redis.conf": str(CONFIG / "redis.conf"), "/data": str(tmp_path)}, free_port()
    command = [
        program,
        *(here.get(each, each) for each in arguments),
        "--port",
        str(port),
        "--bind",
        "127.0.0.1",
    ]

    def answer():
        with socket.socket() as connection:
            if connection.connect_ex(("127.0.0.1", port)) == 0:
                connection.sendall(b"PING\r\n")
                return connection.recv(100)

    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as server:
        try:
            assert until(answer).startswith(b"-NOAUTH")
            assert (tmp_path / "appendonlydir").is_dir()
        finally:
            server.kill()


@pytest.mark.slow
@pytest.mark.parametrize("deployment", [WORKERS, SWEEPER], ids=["workers", "sweeper"])
def test_the_containers_command_answers_its_probes_and_serves_the_scalers_metric(stack, deployment):
    (stack.folder / "shop.py").write_text("from tests.apps.orders import app")
    (container,), port = pod_of(deployment)["containers"], str(free_port())
    assert (
        deployment["spec"]["selector"]["matchLabels"] == deployment["spec"]["template"]["metadata"]["labels"]
    )
    if deployment is SWEEPER:
        assert stack.spawn("orders").stop() == 0
    arguments = [each.replace(":8080", f"127.0.0.1:{port}") for each in container["args"]]
    worker = OsWorker(arguments, stack.environment(), stack.folder / "pod.log", stack.folder)
    stack.workers.append(worker)
    worker.wait_ready()
    with httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False) as web:
        probes = [each["httpGet"]["path"] for name, each in container.items() if name.endswith("Probe")]
        assert {web.get(path).status_code for path in probes} == {200}
        metric = re.search(r"worker_\w+", SCALER["spec"]["triggers"][0]["metadata"]["query"])[0]
        assert f'{metric}{{process="fulfil"}} 0.0' in web.get("/metrics").text
    _, *check = json.loads(re.search(r"HEALTHCHECK .* CMD (.*)", DOCKERFILE)[1].replace("8080", port))
    subprocess.run([sys.executable, *check], env={}, check=True)
    assert worker.stop() == 0
