"""Laying an instance's timeline out. Its size is bounded, however many steps and crashes there were."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

from worker.model.views import InstanceDetails
from worker.web import periods
from worker.web.periods import Moment, Period
from worker.web.scale import Scale
from worker.web.wording import clock, span

WIDTH, LEFT, RIGHT = 1100, 230, 1000

_MAX_OWNER_ROWS, _MAX_WORK_ROWS = 6, 20
_MIN_BAR = 3
_LABEL_LEVELS = 3
_LETTER_WIDTH = 7.5


@dataclass(slots=True)
class Bar:
    left: float
    right: float
    first: Period
    end: datetime
    count: int = 1

    @property
    def title(self) -> str:
        first = self.first
        what = (
            f"{first.name}: {first.about}" if self.count == 1 else f"{first.name} and {self.count - 1:,} more"
        )
        return f"{what}\n{span((self.end - first.start).total_seconds())} from {clock(first.start, True)} UTC"


@dataclass(slots=True)
class Row:
    label: str
    count: int
    seconds: float
    bars: list[Bar]


@dataclass(slots=True)
class Marker:
    x: float
    moment: Moment
    level: int | None
    """Which line its label is on. None if there is no room for one."""
    count: int = 1


@dataclass(slots=True)
class Timeline:
    scale: Scale
    start: datetime
    end: datetime
    owners: list[Row]
    work: list[Row]
    markers: list[Marker]
    width: int = WIDTH
    left: int = LEFT
    right: int = RIGHT

    @property
    def levels(self) -> int:
        return max((marker.level or 0 for marker in self.markers), default=0) + 1


def draw(instance: InstanceDetails, now: datetime) -> Timeline:
    owned, work = _in_order(periods.ownership(instance, now)), _in_order(periods.work(instance, now))
    moments = list(periods.moments(instance))
    times = [instance.updated, *(each.at for each in moments)]
    times += [edge for period in (*owned, *work) for edge in (period.start, period.end)]
    scale = Scale((each.timestamp() for each in times), LEFT, RIGHT)
    if len(work) <= _MAX_WORK_ROWS:
        work_rows = [_row(period.name, [period], scale) for period in work]
    else:
        work_rows = _shared_rows(work, _MAX_WORK_ROWS, "other steps", scale)
    owners = _shared_rows(
        [each for each in owned if each.kind in ("running", "silent")],
        _MAX_OWNER_ROWS,
        "other workers",
        scale,
    )
    owners += _shared_rows([each for each in owned if each.kind not in ("running", "silent")], 1, "", scale)
    return Timeline(scale, min(times), max(times), owners, work_rows, _markers(moments, scale))


def _in_order(found: Iterable[Period]) -> list[Period]:
    # Workers and Redis each have their own clock, so a period can seem to end before it began.
    return sorted(
        (each._replace(end=max(each.start, each.end)) for each in found), key=lambda each: each.start
    )


def _shared_rows(found: list[Period], limit: int, rest: str, scale: Scale) -> list[Row]:
    """One row for each family. Past the limit, those that failed and those that took longest keep theirs."""
    weights: dict[str, tuple[bool, float]] = {}
    for period in found:
        failed, seconds = weights.get(period.family, (False, 0.0))
        weights[period.family] = failed or period.kind == "failed", seconds + _seconds(period)
    ranked = sorted(weights, key=weights.__getitem__, reverse=True)
    kept = set(ranked if len(ranked) <= limit else ranked[: limit - 1])
    rows = defaultdict(list)
    for period in found:
        rows[period.family if period.family in kept else None].append(period)
    others = rows.pop(None, [])
    return [
        _row(label or rest, members, scale) for label, members in (*rows.items(), (rest, others)) if members
    ]


def _row(label: str, members: list[Period], scale: Scale) -> Row:
    """Periods of one kind that would touch become one bar."""
    bars: list[Bar] = []
    latest: dict[str, Bar] = {}
    for period in members:
        left = scale.x(period.start.timestamp())
        right = max(scale.x(period.end.timestamp()), left + _MIN_BAR)
        bar = latest.get(period.kind)
        if bar and left < bar.right + 0.5:
            bar.right, bar.end, bar.count = max(bar.right, right), max(bar.end, period.end), bar.count + 1
        else:
            latest[period.kind] = Bar(left, right, period, period.end)
            bars.append(latest[period.kind])
    bars.sort(key=lambda bar: bar.first.kind == "failed")  # drawn last, so that nothing covers a failure
    return Row(label, len(members), sum(map(_seconds, members)), bars)


def _markers(moments: list[Moment], scale: Scale) -> list[Marker]:
    markers: list[Marker] = []
    latest: dict[str, Marker] = {}
    free_from = [0.0] * _LABEL_LEVELS
    for moment in moments:
        x = scale.x(moment.at.timestamp())
        if (near := latest.get(moment.name)) and x - near.x < 2 * _MIN_BAR:
            near.count += 1
            continue
        half = len(moment.name) * _LETTER_WIDTH / 2
        level = next((level for level, free in enumerate(free_from) if free <= x - half), None)
        if level is not None:
            free_from[level] = x + half + _LETTER_WIDTH
        latest[moment.name] = Marker(x, moment, level)
        markers.append(latest[moment.name])
    return markers


def _seconds(period: Period) -> float:
    return (period.end - period.start).total_seconds()
