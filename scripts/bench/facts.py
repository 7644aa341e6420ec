"""What a reader needs in order to judge or repeat a run: hardware, versions and settings."""

import os
import platform
import re
import tempfile
import time
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from statistics import median

import pika
import psutil
import redis

from scripts.bench.rig import Rig
from scripts.support.postgres import PostgresServer
from worker.model.settings import Settings
from worker.model.wording import redact
from worker.servers import RedisServer

_LIBRARIES = ("checkpoint-worker", "pika", "redis", "hiredis", "dramatiq", "celery", "faststream", "dbos")
_PEER_LIBRARIES = {"bullmq": "bullmq", "restate": "restate-sdk"}
_SETTINGS = ("concurrency", "prefetch", "confirm", "lease", "sweep_interval", "keep_completed", "log_level")


def gather(rig: Rig, peers: list[str]) -> dict[str, str]:
    settings = Settings(**rig.settings)
    ours = {name: getattr(settings, name) for name in (*_SETTINGS, *rig.settings)}
    libraries = [*_LIBRARIES, *(_PEER_LIBRARIES[name] for name in peers if name in _PEER_LIBRARIES)]
    facts = {
        "hardware": _hardware(),
        "system": f"{platform.system()} {platform.machine()}, Python {platform.python_version()}, "
        f"load {os.getloadavg()[0]:.1f} at the start",
        "servers": ", ".join([_rabbit(rig), _redis(), *([_postgres()] if "dbos" in peers else [])]),
        "libraries": ", ".join(f"{name} {version(name)}" for name in libraries),
        "run": f"rounds={rig.rounds}, scale={rig.scale:g}" + (", profiled" if rig.profile else ""),
        "checkpoint-worker": _listed(ours)
        + (f" (set: {', '.join(rig.settings)})" if rig.settings else " (defaults)"),
    }
    for each in (rig.contenders[name] for name in rig.chosen):
        if own := {name: value for name, value in each.settings.items() if name not in rig.settings}:
            facts[f"{each.title}, in the throughput rows"] = redact(_listed(own))
    return facts | {rig.contenders[name].title: _listed(dict(rig.contenders[name].options)) for name in peers}


def _listed(options: dict[str, object]) -> str:
    return ", ".join(f"{name}={'unset' if value is None else value}" for name, value in options.items())


def _hardware() -> str:
    model = platform.processor() or platform.machine()
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            model = found[1]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = psutil.virtual_memory().total / 2**30
    return f"{cores} cores of {model}, {memory:.0f} GiB, fsync {_fsync_seconds() * 1000:.2f} ms"


def _fsync_seconds() -> float:
    """On the disk that the servers use. Every durable figure depends on it."""
    times = []
    with tempfile.TemporaryFile(buffering=0) as file:
        for _ in range(50):
            file.write(bytes(1024))
            began = time.perf_counter()
            os.fsync(file.fileno())
            times.append(time.perf_counter() - began)
    return median(times)


def _rabbit(rig: Rig) -> str:
    with pika.BlockingConnection(pika.URLParameters(rig.rabbit.url)) as connection:
        return f"RabbitMQ {connection._impl.server_properties['version']} (classic queues)"


def _redis() -> str:
    with RedisServer() as server, redis.Redis.from_url(server.url, decode_responses=True) as store:
        sync = store.config_get("appendfsync")["appendfsync"]
        return f"Redis {store.info('server')['redis_version']} (appendfsync {sync})"


def _postgres() -> str:
    import psycopg

    with PostgresServer() as server, psycopg.connect(server.dsn) as connection:
        query = "SELECT current_setting('server_version'), current_setting('synchronous_commit')"
        number, sync = connection.execute(query).fetchone()
        return f"PostgreSQL {number.split()[0]} (synchronous_commit {sync})"
