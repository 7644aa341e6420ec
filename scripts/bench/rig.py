"""What all the measurements share: the broker, the options, and the way to start a consumer."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from scripts.bench.consumer import Consumer
from scripts.bench.contenders import Contender
from scripts.bench.queues import Queue
from worker import Client
from worker.model.settings import Settings
from worker.servers import RabbitServer, RedisServer
from worker.servers.server import Server


@dataclass
class Rig:
    rabbit: RabbitServer
    contenders: Mapping[str, Contender]
    chosen: list[str]
    """The contenders of the throughput rows."""
    rounds: int
    scale: float
    settings: Mapping[str, str]
    profile: Path | None
    drains: dict[str, list[dict[str, float]]] = field(default_factory=dict)
    """Each contender's throughput runs, for the table of costs and the chart."""
    shapes: list[str] = field(default_factory=list)
    shape_runs: dict[str, list[dict[str, float]]] = field(default_factory=dict)
    earlier: tuple[str, Path] | None = None
    """The commit to compare with, and the folder of its package."""

    def scaled(self, count: int, least: int = 10) -> int:
        return max(round(count * self.scale), least)

    def start(
        self,
        contender: Contender,
        queue: Queue,
        store: Server | None,
        count: int,
        *,
        report_each: bool = False,
        **settings: object,
    ) -> Consumer:
        urls = {"amqp": self.rabbit.url}
        if contender.store:
            urls[contender.store] = store.url
        job = {
            "queue": queue.name,
            "options": contender.options,
            "urls": urls,
            "count": count,
            "report_each": report_each,
        }
        ours = (
            {**contender.settings, **self.settings, **self._place(queue, store), **settings}
            if contender.ours
            else {}
        )
        if contender.package:  # the first release has neither setting, and its `concurrency` means `threads`
            ours.pop("compact", None)
            ours |= {"concurrency": ours.pop("threads")} if "threads" in ours else {}
        return Consumer(contender.program, job, ours, contender.package)

    def client(self, queue: Queue, redis: RedisServer) -> Client:
        return Client(Settings(**self._place(queue, redis)))

    def _place(self, queue: Queue, redis: RedisServer) -> dict[str, str]:
        # The namespace names the resume queues, so each run has fresh ones. It is in every Redis key
        # too, so it is as long as the default.
        return {"amqp_url": self.rabbit.url, "redis_url": redis.url, "namespace": queue.name[-6:]}


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
