"""`worker intake`, and what `worker stats` says of flow control."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Annotated, Any

from typer import Argument

from worker.cli.options import Flags
from worker.cli.output import say, table, when
from worker.model.views import FLOW_COUNTS

Process = Annotated[str, Argument(metavar="PROCESS", help="The process's name.")]


def stop_intake(flags: Flags, process: Process) -> None:
    """Have all workers leave a process's messages in RabbitMQ, and its schedule rest.

    It lasts through restarts, until `worker intake start`. Instances under way, and callbacks, go on.
    Processes that share a queue stop and start together.

    Example:
      worker intake stop fulfil
    """
    with flags.client() as client:
        say(f"stopped the intake of {', '.join(client.stop_intake(process))}")


def start_intake(flags: Flags, process: Process) -> None:
    """Have the workers take a process's messages again.

    Example:
      worker intake start fulfil
    """
    with flags.client() as client:
        say(f"started the intake of {', '.join(client.start_intake(process))}")


def show_flow(stats: Mapping[str, Any]) -> None:
    """Print only what is in use."""
    used = {
        name: counts
        for name, counts in stats["processes"].items()
        if any(counts[each] for each in FLOW_COUNTS)
    }
    tables = {
        ("process", "intake", *(each.replace("_", " ") for each in FLOW_COUNTS[1:])): [
            (
                name,
                "stopped" if counts["intake_stopped"] else "open",
                *(f"{counts[each]:,}" for each in FLOW_COUNTS[1:]),
            )
            for name, counts in used.items()
        ],
        ("process", "schedule", "next tick (UTC)", "last tick (UTC)"): [
            (name, each["when"], _time(each["next"]), _time(each["last"]))
            for name, each in stats["schedules"].items()
        ],
        ("limit", "rate", "burst", "throttled keys", "longest waits"): [
            (name, each["rate"], each["burst"], f"{each['throttled_keys']:,}", _waits(each["waits"]))
            for name, each in stats["limits"].items()
        ],
    }
    for titles, rows in tables.items():
        if rows:
            table(titles, rows)
            say()


def _time(seconds: float | None) -> str | None:
    return when(datetime.fromtimestamp(seconds, UTC)) if seconds else None


def _waits(waits: Mapping[str, float]) -> str | None:
    return ", ".join(f"{key} {seconds:,.0f}s".strip() for key, seconds in list(waits.items())[:3]) or None
