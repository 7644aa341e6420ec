"""Measure checkpoint-worker beside its peers, on private servers. Progress goes to standard error."""

import argparse
import json
import math
import signal
import sys
import time
from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

from scripts.bench import chart, earlier, facts, profiling, table
from scripts.bench.checks import BenchError
from scripts.bench.contenders import CONTENDERS, Contender
from scripts.bench.rig import Rig, note
from scripts.bench.rows import batches, growth, latency, scaling, shapes, throughput, waiting
from worker import WorkerError
from worker.model.settings import load_settings
from worker.servers import RabbitServer

ROWS: dict[str, Callable[[Rig], list[table.Row]]] = {
    "throughput": throughput.measure,
    "shapes": shapes.measure,
    "batches": batches.measure,
    "latency": latency.first_step,
    "hand-over": latency.hand_over,
    "scaling": scaling.measure,
    "waiting": waiting.measure,
    "steps": growth.steps,
    "memory": growth.memory,
    "large": growth.large_bodies,
    "takeover": latency.takeover,
}
_OWN_SETTINGS = ("amqp_url", "redis_url", "namespace", "http")


def names_from(known: Collection[str], text: str) -> list[str]:
    names = list(dict.fromkeys(text.split(",")))
    if unknown := [name for name in names if name not in known]:
        raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join(known)}")
    return names


def assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError("give NAME=VALUE")
    return name, value


def with_options(changes: list[tuple[str, str]]) -> dict[str, Contender]:
    contenders = dict(CONTENDERS)
    known = [f"{name}.{option}" for name, each in CONTENDERS.items() for option in each.options]
    for place, value in changes:
        if place not in known:
            raise ValueError(f"--peer: {place!r} is not one of {', '.join(known)}")
        name, _, option = place.partition(".")
        options = contenders[name].options
        if isinstance(options[option], int) and not value.isdecimal():
            raise ValueError(f"--peer: {place} takes a whole number")
        contenders[name] = replace(
            contenders[name], options={**options, option: type(options[option])(value)}
        )
    return contenders


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m scripts.bench", description=__doc__)
    add = parser.add_argument
    add("--only", type=partial(names_from, ROWS), metavar="ROW,...", help=f"of {', '.join(ROWS)}")
    add("--contenders", type=partial(names_from, CONTENDERS), metavar="NAME,...",
        help=f"of {', '.join(CONTENDERS)}; without --only, it measures throughput alone")  # fmt: skip
    add("--shapes", type=partial(names_from, shapes.SHAPES), metavar="NAME,...",
        help=f"of {', '.join(shapes.SHAPES)}; without --only, it measures those alone")  # fmt: skip
    add("--against", metavar="COMMIT", help="run each shape in turn with that commit's package")
    add("--rounds", type=int, default=3, help="(default: 3)")
    add("--scale", type=float, default=1, help="multiplies every size; 0.01 is a quick trial (default: 1)")
    add("--set", type=assignment, action="append", default=[], metavar="NAME=VALUE",
        help="a setting of our worker, such as concurrency=256")  # fmt: skip
    add("--peer", type=assignment, action="append", default=[], metavar="NAME.OPTION=VALUE",
        help="an option of a peer, such as dramatiq.threads=8")  # fmt: skip
    add("--json", type=Path, metavar="FILE", help="write every round's figures")
    add("--chart", type=Path, metavar="FILE", help="draw messages/s, as .svg or .png")
    add("--profile", type=Path, metavar="FILE",
        help="record our throughput runs with py-spy: out.txt gives out-async.txt and so on; "
        ".svg is a flame graph, .json is for speedscope, and anything else is folded stacks")  # fmt: skip
    arguments = parser.parse_args()
    implied = ["throughput"] * bool(arguments.contenders) + ["shapes"] * bool(arguments.shapes)
    arguments.only = arguments.only or implied or list(ROWS)
    try:
        check(arguments)
        arguments.peer = with_options(arguments.peer)
    except (ValueError, WorkerError) as error:
        parser.error(str(error))
    return arguments


def check(arguments: argparse.Namespace) -> None:
    """Find mistakes now, and not after ten minutes of measuring."""
    if arguments.rounds < 1 or not 0 < arguments.scale < math.inf:
        raise ValueError("--rounds and --scale must be above 0")
    if any(name in _OWN_SETTINGS for name, _ in arguments.set):
        raise ValueError(f"--set: the benchmark chooses {', '.join(_OWN_SETTINGS)} itself")
    load_settings(**dict(arguments.set))
    for file in filter(None, (arguments.json, arguments.chart, arguments.profile)):
        if not file.parent.is_dir():
            raise ValueError(f"there is no folder {file.parent}")
    if (arguments.chart or arguments.profile) and "throughput" not in arguments.only:
        raise ValueError("--chart and --profile need throughput in --only")
    if arguments.chart and arguments.chart.suffix not in (".svg", ".png"):
        raise ValueError("--chart: name a .svg or .png file")
    if arguments.profile and not profiling.find_py_spy():
        raise ValueError("--profile needs py-spy: install it with `.venv/bin/pip install py-spy`")


def run(rig: Rig, arguments: argparse.Namespace) -> bool:
    """Return whether every measurement gave its figures. One that fails does not cost the others."""
    used = rig.chosen if "throughput" in arguments.only else []
    used = [*used, "hand-written"] if "latency" in arguments.only else used
    about = facts.gather(rig, [name for name in used if not rig.contenders[name].ours])
    print("\n".join(f"- {name}: {text}" for name, text in about.items()), flush=True)
    rows, failures = [], {}
    for name in arguments.only:
        note(name)
        began = time.monotonic()
        try:
            rows += ROWS[name](rig)
        except (BenchError, WorkerError) as error:
            failures[name] = str(error)
            note(f"{name} failed: {error}")
        note(f" {time.monotonic() - began:.0f} s")
    if rows:
        print(f"\n{table.results(rows)}")
    if rig.drains:
        print(f"\n{throughput.costs(rig)}")
    if rig.shape_runs:
        print(f"\n{shapes.costs(rig.shape_runs)}")
    for name, reason in failures.items():
        print(f"\nFAILED: {name}: {reason.splitlines()[0]}")
    if arguments.json:
        summaries = [asdict(row) | row.summary() for row in rows]
        everything = {"about": about, "rows": summaries, "throughput": rig.drains, "failures": failures}
        everything["shapes"] = rig.shape_runs
        arguments.json.write_text(json.dumps(everything, indent=2) + "\n")
    if arguments.chart and "throughput" not in failures:
        rates = {name: each["per_second"] for name, each in throughput.medians(rig).items()}
        chart.draw(rates, rig.contenders, arguments.chart)
    return not failures


def main() -> int:
    arguments = parse()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    began = time.monotonic()
    try:
        with ExitStack() as stack:
            commit = arguments.against
            package = commit and stack.enter_context(earlier.installed(commit))
            rabbit = stack.enter_context(RabbitServer())
            rig = Rig(
                rabbit,
                contenders=arguments.peer,
                chosen=arguments.contenders or list(CONTENDERS),
                rounds=arguments.rounds,
                scale=arguments.scale,
                settings=dict(arguments.set),
                profile=arguments.profile,
                shapes=arguments.shapes or list(shapes.SHAPES),
                earlier=(commit, package) if commit else None,
            )
            complete = run(rig, arguments)
    except (BenchError, WorkerError, KeyboardInterrupt) as error:
        note(f"No figures: {str(error) or 'interrupted'}")
        return 2
    note(f"Took {time.monotonic() - began:.0f} s.")
    return 0 if complete else 1


if __name__ == "__main__":
    sys.exit(main())
