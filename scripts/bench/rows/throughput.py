"""Messages a second, beside each peer."""

from collections.abc import Mapping
from statistics import median

from scripts.bench.drain import drain
from scripts.bench.rig import Rig, note
from scripts.bench.table import Row, Target, figure, markdown

_PAIRS = [
    ("async", "dramatiq", Target("at least", 1)),
    ("def", "hand-written", Target("at least", 2)),
    ("def", "dbos", Target("at least", 10)),
    ("async", "bullmq", None),
    ("async", "restate", None),
    ("async", "pika", None),
    ("async", "celery", None),
    ("async", "faststream", None),
    ("async-http", "async", None),
    ("async-encrypted", "async", None),
]
_COLUMNS = {
    "messages": "messages",
    "per_second": "messages/s",
    "worker_cpu_us": "worker CPU, µs each",
    "store_cpu_us": "its store",
    "broker_cpu_us": "RabbitMQ",
    "harness_cpu_us": "this benchmark",
}


def measure(rig: Rig) -> list[Row]:
    for number in range(1, rig.rounds + 1):
        note(f" round {number}")
        # Back and forth, so that nobody always runs first, or always after the same other.
        for name in rig.chosen if number % 2 else reversed(rig.chosen):
            contender = rig.contenders[name]
            profile = None
            if rig.profile and contender.ours:
                profile = rig.profile.with_stem(f"{rig.profile.stem}-{name}")
            run = drain(rig, contender, rig.scaled(contender.messages), profile)
            rig.drains.setdefault(name, []).append(run)
            note(f"    {run['per_second']:,.0f}/s")
    rates = {name: [run["per_second"] for run in runs] for name, runs in rig.drains.items()}
    return [
        Row(
            rig.contenders[ours].title,
            "messages/s",
            rates[ours],
            target,
            rig.contenders[peer].title,
            rates[peer],
        )
        for ours, peer, target in _PAIRS
        if ours in rates and peer in rates
    ]


def medians(rig: Rig) -> dict[str, Mapping[str, float]]:
    """Return each contender's medians, the fastest first."""
    found = {
        name: {column: median(run[column] for run in runs) for column in runs[0]}
        for name, runs in rig.drains.items()
    }
    return dict(sorted(found.items(), key=lambda item: -item[1]["per_second"]))


def costs(rig: Rig) -> str:
    lines = [
        [rig.contenders[name].title, *(figure(run[column]) if column in run else "" for column in _COLUMNS)]
        for name, run in medians(rig).items()
    ]
    return markdown(["contender", *_COLUMNS.values()], lines)
