"""Who is measured, and with which settings. `--peer NAME.OPTION=VALUE` changes a peer's."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from scripts.bench import messages
from scripts.support import restate
from worker.model.encryption_keys import new_key


@dataclass(frozen=True)
class Contender:
    title: str
    program: str
    """A module of `consumers`; for this product, MODULE:APP."""
    options: Mapping[str, int | str] = field(default_factory=dict)
    store: Literal["redis", "postgres", "restate"] | None = None
    envelope: Callable[[int, str], messages.Envelope] = messages.plain
    messages: int = 20_000
    scraped: bool = False
    settings: Mapping[str, object] = field(default_factory=dict)
    """For this product: those that differ from the defaults. `--set` beats them."""
    steps: int = 3
    batch: int = 1
    """How many messages make one instance."""
    reads_rabbit: bool = True
    publishes: bool = False
    """Whether each instance sends a message to QUEUE.out."""
    delay: float = 0
    """Seconds that are added to each round trip to Redis."""
    package: Path | None = None
    """A folder with another commit of this product."""

    @property
    def ours(self) -> bool:
        return ":" in self.program


def probe(app: str, **options: int) -> Contender:
    """This product, running one of the apps in `consumers.probes`."""
    return Contender(app, f"probes:{app}", options, "redis")


DEF_SETTINGS = {"threads": 96, "prefetch": 1024}
"""Each peer has its own fastest settings. For `def`, 96 to 256 threads are about as fast as each other."""

# In running order: the two sides of a ratio with a target run close together.
CONTENDERS = {
    "async-http": Contender("async def process, metrics on", "ours:async_app", store="redis", scraped=True),
    "async": Contender("async def process", "ours:async_app", store="redis"),
    "async-encrypted": Contender(
        "async def process, encrypted",
        "ours:async_app",
        store="redis",
        settings={"encryption_keys": new_key()},
    ),
    "dramatiq": Contender(
        "Dramatiq",
        "with_dramatiq",
        {"threads": 1, "prefetch": 1000, "middleware": 0},
        envelope=messages.for_dramatiq,
    ),
    "hand-written": Contender(
        "hand-written consumer", "hand_written", {"threads": 32, "prefetch": 128}, "redis"
    ),
    "def": Contender("def process", "ours:def_app", store="redis", settings=DEF_SETTINGS),
    # The full number would take minutes a round.
    "dbos": Contender("DBOS", "with_dbos", {"threads": 16, "prefetch": 64}, "postgres", messages=1000),
    "bullmq": Contender(
        "BullMQ", "with_bullmq", {"concurrency": 64}, "redis", messages=5000, reads_rabbit=False
    ),
    "restate": Contender("Restate", "with_restate", {"prefetch": 64}, "restate", messages=2000),
    "pika": Contender("pika, ack only", "ack_only", {"prefetch": 1000}),
    "celery": Contender(
        "Celery",
        "with_celery",
        {"pool": "solo", "threads": 1, "prefetch": 256, "acks_late": 1},
        envelope=messages.for_celery,
    ),
    "faststream": Contender("FastStream", "with_faststream", {"prefetch": 256, "apply_types": 0}),
}
if not restate.PROGRAM.exists():
    del CONTENDERS["restate"]
