"""One test's namespace on real servers, and the workers that it runs there."""

import json
import os
import re
import signal
import subprocess
import sys
import tarfile
import uuid
from contextlib import ExitStack, suppress
from pathlib import Path

import redis

from scripts.support.proxy import Proxy
from tests.support import retention
from tests.support.amqp import Amqp
from tests.support.journal import FOLDER, Journal, until
from worker import Client, WorkerError

ROOT = Path(__file__).parents[2]
# The start of an AMQP method frame's payload for basic.ack, after the frame's size.
BASIC_ACK = b"\x00\x00\x00\x0d\x00\x3c\x00\x50"


def transition(name):
    """Return the bytes by which a proxy knows a transition on its way to Redis."""
    return bytes([0xA0 + len(name)]) + name.encode()


def has_outcome(chunk):
    """Whether a chunk on its way to Redis has the entry of a first call that has succeeded."""
    whole, short = rb"#1.{1,3}\x97\xa4done", rb"[\x98\x9b\x9c][\xa3-\xbf]\w+#1"
    return re.search(whole + b"|" + short, chunk, re.DOTALL) is not None


def variables(settings):
    return {
        f"WORKER_{name.upper()}": str(value).lower() if isinstance(value, bool) else str(value)
        for name, value in settings.items()
    }


class OsWorker:
    """`worker run` in an OS process of its own."""

    def __init__(self, arguments, environment, log_path, cwd):
        self._log_path = log_path
        with log_path.open("wb") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "worker", *arguments], env=environment, cwd=cwd, stdout=log, stderr=log
            )
        self.pid = self.process.pid

    @property
    def log(self):
        return self._log_path.read_text(errors="replace")

    @property
    def alive(self):
        return self.process.poll() is None

    def logged(self, event):
        """Return the JSON log entries of an event."""
        entries = [json.loads(line) for line in self.log.split("\n")[:-1] if line.startswith("{")]
        return [entry for entry in entries if entry.get("event") == event]

    def wait_ready(self):
        until(
            lambda: " is ready" in self.log or not self.alive, lambda: f"the worker to start:\n{self.log}", 60
        )
        assert " is ready" in self.log, self.log
        return self

    def signal(self, number):
        self.process.send_signal(number)

    def freeze(self):
        """SIGSTOP, and return once every thread has stopped."""
        self.signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.pid, os.WSTOPPED)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self, timeout=40):
        """SIGTERM, and return the exit code."""
        self.signal(signal.SIGTERM)
        return self.process.wait(timeout)


class Stack:
    def __init__(self, rabbit, redis_server, folder):
        self.rabbit, self.redis_server, self.folder = rabbit, redis_server, folder
        self.namespace = f"t{uuid.uuid4().hex[:8]}"
        self.settings = {
            "amqp_url": rabbit.url,
            "redis_url": redis_server.url,
            "namespace": self.namespace,
            "lease": 3,
            "sweep_interval": 0.2,
        }
        self.amqp = Amqp(rabbit.url)
        self.journal = Journal(folder)
        self.workers = []
        self._cleanup = ExitStack()
        self._embedded = []
        self.client = self.new_client()

    def new_client(self, app=None, **settings):
        settings = self.settings | settings
        return self._cleanup.enter_context(app.client(**settings) if app else Client(**settings))

    def embed(self, app, **settings):
        """Start a worker inside this OS process. `self.client` then knows the app."""
        worker = app.worker(**self.settings | settings)
        self._embedded.append(worker)
        worker.start()
        self.client = self.new_client(app, **{name: settings[name] for name in settings.keys() & {"process"}})
        return worker

    def release(self):
        """Return a folder with the package as it was released, for a worker or a client of that time."""
        folder = self.folder / "release"
        if not folder.exists():
            with tarfile.open(ROOT / "tests/data/release-751f1aa.tar.xz") as archive:
                archive.extractall(folder, filter="data")
        return folder

    def environment(self, *, released=False, **settings):
        path = [self.release(), ROOT] if released else [ROOT]
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("WORKER_")}
        return (
            inherited
            | variables(self.settings | settings)
            | {FOLDER: str(self.folder), "PYTHONPATH": os.pathsep.join(map(str, path))}
        )

    def spawn(self, app, *arguments, ready=True, **settings):
        """Start `worker run APP`. A bare name means a module in tests/apps, or `worker sweep`."""
        target = app if ":" in app else f"tests.apps.{app}:app"
        log_path = self.folder / f"worker-{len(self.workers)}.log"
        environment = self.environment(**{"log_format": "json"} | settings)
        worker = OsWorker(
            [*(["sweep"] if app == "sweep" else ["run", target]), *arguments],
            environment,
            log_path,
            self.folder,
        )
        self.workers.append(worker)
        return worker.wait_ready() if ready else worker

    def spawn_many(self, count, app, **settings):
        workers = [self.spawn(app, ready=False, **settings) for _ in range(count)]
        return [worker.wait_ready() for worker in workers]

    def command(self, *arguments, input=None, **settings):
        """Run `worker ...` to its end."""
        return subprocess.run(
            [sys.executable, "-m", "worker", *arguments],
            env=self.environment(**settings),
            cwd=self.folder,
            input=input,
            stdin=subprocess.DEVNULL if input is None else None,
            capture_output=True,
            text=True,
            timeout=60,
        )

    def proxy(self, server, **options):
        """Return a proxy in front of a server. `proxy.address` is the URL to give a worker."""
        proxy = self._cleanup.enter_context(Proxy(server.port, **options))
        proxy.address = proxy.url(server.url)
        return proxy

    def redis(self):
        return self._cleanup.enter_context(redis.Redis.from_url(self.redis_server.url))

    def counts(self, process):
        return self.client.stats()["processes"][process]

    def wait_counts(self, process, timeout=40, **expected):
        """Wait until `worker stats` shows these counts, and return all the counts."""

        def reached():
            counts = self.counts(process)
            return counts if expected.items() <= counts.items() else None

        return until(reached, lambda: f"{expected}; the counts are {self.counts(process)}", timeout)

    def wait_status(self, instance_id, status, timeout=40):
        def reached():
            found = self.client.get(instance_id)
            return found if found.status == status else None

        return until(reached, lambda: f"{status}; it is {self.client.get(instance_id)}", timeout)

    def only(self, process=None):
        """Return the details of the one instance there is."""
        (found,) = until(lambda: self.client.list(process), "an instance")
        return self.client.get(found.id)

    def unconfirmed(self, queue):
        """Return how many of a queue's messages are delivered and not confirmed."""
        rows = self.rabbit.ctl("list_queues", "--quiet", "name", "messages_unacknowledged").splitlines()
        return next(int(row.split()[1]) for row in rows if row.split()[:1] == [queue])

    def overstayers(self):
        """Return the keys that would outlive their retention, where Redis is a single server that is up."""
        if not getattr(self.redis_server, "running", False):
            return []
        with suppress(redis.ConnectionError):
            return list(retention.overstayers(self.redis(), self.namespace))
        return []

    def internal_errors(self):
        return [entry for worker in self.workers for entry in worker.logged("internal_error")]

    def close(self):
        for worker in self.workers:
            worker.kill()
            print(f"--- worker {worker.pid}\n{worker.log[-6000:]}")
        for worker in self._embedded:
            worker.stop(0)
        # Queue names are not in the namespace, and the next test shares the broker.
        with suppress(WorkerError):
            if all(getattr(server, "running", True) for server in (self.rabbit, self.redis_server)):
                self.amqp.delete(*self.amqp.used, *(queue.name for queue in self.new_client().queues()))
        self._cleanup.close()
