"""Messages a second for each shape of work, beside an earlier commit's if one is given."""

from collections.abc import Mapping
from dataclasses import replace
from statistics import median

from scripts.bench.contenders import DEF_SETTINGS, Contender
from scripts.bench.drain import drain
from scripts.bench.rig import Rig, note
from scripts.bench.table import Row, Target, figure, markdown


def _shape(title: str, program: str, messages: int, steps: int, **options: object) -> Contender:
    return replace(Contender(title, program, store="redis", messages=messages, steps=steps), **options)


# With how many times the rate of the first release each should have.
SHAPES = {
    "steps": (_shape("three steps", "ours:async_app", 20_000, 3), 1.4),
    "def": (_shape("three steps, def", "ours:def_app", 10_000, 3, settings=DEF_SETTINGS), 1),
    "timer": (_shape("step, 0.2 s timer, step", "shapes:timer_app", 8000, 2), 2),
    "child": (_shape("a parent that waits for a one-step child", "shapes:parent_app", 2500, 0), 2),
    "keys": (_shape("three steps under 200 serial keys", "shapes:keys_app", 4000, 3), 2),
    "serial": (_shape("one step, serial=True", "shapes:serial_app", 500, 1), 2.5),
    "publish": (_shape("step, then ctx.publish", "shapes:publish_app", 5000, 1, publishes=True), 1.4),
    "unfolded": (
        _shape("three steps, compact off", "ours:async_app", 8000, 3, settings={"compact": False}),
        1,
    ),
    "delay": (_shape("three steps, Redis 1 ms away", "ours:async_app", 8000, 3, delay=0.001), 1),
}
_COLUMNS = {
    "per_second": "messages/s",
    "worker_cpu_us": "worker CPU, µs each",
    "store_cpu_us": "Redis CPU, µs each",
    "commands": "Redis commands",
    "stored_bytes": "bytes kept",
}


def measure(rig: Rig) -> list[Row]:
    rows = []
    for name in rig.shapes:
        today, reach = SHAPES[name]
        both = [today]
        if rig.earlier:
            both.append(replace(today, title=f"{today.title}, at {rig.earlier[0]}", package=rig.earlier[1]))
        for number in range(rig.rounds):
            for each in reversed(both) if number % 2 else both:
                run = drain(rig, each, rig.scaled(each.messages))
                rig.shape_runs.setdefault(each.title, []).append(run)
                note(f"    {run['per_second']:,.0f}/s")
        rows.append(_row(rig, both, "per_second", "messages/s", Target("at least", reach)))
        if name == "steps":
            rows.append(_row(rig, both, "store_cpu_us", "µs of Redis's CPU", Target("at most", 0.6)))
            rows.append(_row(rig, both, "stored_bytes", "bytes kept", None))
    return rows


def _row(rig: Rig, both: list[Contender], column: str, unit: str, target: Target | None) -> Row:
    values, *earlier = ([run[column] for run in rig.shape_runs[each.title]] for each in both)
    if not rig.earlier:
        return Row(both[0].title, unit, values)
    return Row(both[0].title, unit, values, target, rig.earlier[0], earlier[0])


def costs(runs: Mapping[str, list[dict[str, float]]]) -> str:
    lines = [
        [title, *(figure(median(run[column] for run in each)) for column in _COLUMNS)]
        for title, each in runs.items()
    ]
    return markdown(["shape", *_COLUMNS.values()], lines)
