"""The FastAPI and Django examples: their own tests, and each on real servers."""

import json
import os
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest

from tests.support.journal import until
from tests.support.stack import ROOT
from worker.servers.ports import free_port


def copy_example(name, folder):
    shutil.copytree(
        ROOT / "examples" / name, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("__py*")
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "command", "passed"),
    [
        ("fastapi_shop", ["-m", "pytest", "-p", "no:hypothesispytest"], "5 passed"),
        ("django_shop", ["manage.py", "test"], "Ran 2 tests"),
    ],
)
def test_an_examples_own_tests_pass(tmp_path, example, command, passed):
    copy_example(example, tmp_path)
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PG", "DJANGO"))}
    done = subprocess.run(
        [sys.executable, *command], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0 and passed in done.stdout + done.stderr, done.stdout + done.stderr


@pytest.mark.slow
def test_the_fastapi_service_takes_an_order_through_an_approval_a_429_and_a_kill(stack, monkeypatch):
    keys = []

    class Provider(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            keys.append(self.headers["Idempotency-Key"])
            self.send_response(429 if len(keys) == 1 else 200)
            self.send_header("Retry-After", "3")
            self.end_headers()
            self.wfile.write(json.dumps({"id": "ch_9"}).encode())

    copy_example("fastapi_shop", stack.folder)
    port = free_port()
    with (
        ThreadingHTTPServer(("127.0.0.1", 0), Provider) as provider,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", transport=httpx.HTTPTransport(retries=8)) as web,
    ):
        threading.Thread(target=provider.serve_forever, daemon=True).start()
        monkeypatch.setenv("PAYMENTS_URL", f"http://127.0.0.1:{provider.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        command = [sys.executable, "-m", "uvicorn", "shop.api:api", "--port", str(port)]
        with subprocess.Popen(command, cwd=stack.folder, env=stack.environment()) as api:
            try:
                worker = stack.spawn("shop.orders:app")
                assert web.post("/orders", json={"id": "A1", "cents": 250_000}).json()["created"]
                until(lambda: web.get("/orders/A1").json()["progress"] == "waiting for approval")
                web.post("/orders/A1/approval", json={"approved": True}).raise_for_status()
                until(lambda: keys)
                worker.kill()
                stack.spawn("shop.orders:app")
                assert until(lambda: web.get("/orders/A1").json()["result"]) == "paid with ch_9"
                assert keys == [keys[0]] * 2
            finally:
                api.kill()
                provider.shutdown()
