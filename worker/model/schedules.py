"""`Schedule`, and when it ticks. Times are whole milliseconds since 1970."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from itertools import count, takewhile
from typing import Any, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from cronsim import CronSim, CronSimError

from worker.model.durations import Duration, seconds
from worker.model.option_checks import OptionError, check_choice, checked_period
from worker.model.wording import suggest

MAX_CATCH_UP = 100
"""The most missed ticks that `catch_up="all"` starts."""
_ON_TIME = 60_000
"""Under `catch_up="none"`, a tick that is later than this has been missed."""


@dataclass(frozen=True)
class Schedule:
    """Starts a process with `payload`, at the times of a five-field `cron` expression, or `every` so long.

    `overlap="skip"` leaves a tick out while the last one's instance is unfinished. `catch_up` says which
    missed ticks start after an outage.
    """

    cron: str | None = None
    every: Duration | None = None
    timezone: str = "UTC"
    payload: Any = field(default=None, hash=False)
    overlap: Literal["skip", "allow"] = "skip"
    catch_up: Literal["latest", "all", "none"] = "latest"

    def __post_init__(self) -> None:
        if (self.cron is None) == (self.every is None):
            raise OptionError('a schedule has either cron, such as "0 3 * * *", or every, such as "5min"')
        check_choice(self.overlap, "the overlap of a schedule", ("skip", "allow"))
        check_choice(self.catch_up, "the catch_up of a schedule", ("latest", "all", "none"))
        if self.cron is not None:
            _check_cron(self.cron, _zone(self.timezone))
        elif checked_period(self.every, "the every of a schedule", 0.1) and self.timezone != "UTC":
            raise OptionError("a schedule with every ignores the clock's changes: for a timezone, use cron")

    def __str__(self) -> str:
        return f"{self.cron} ({self.timezone})" if self.cron else f"every {seconds(self.every or 0):.15g}s"

    def ticks_after(self, time: int) -> Iterator[int]:
        if self.cron is None:
            every = round(seconds(self.every or 0) * 1000)
            yield from count(time - time % every + every, every)
            return
        for tick in CronSim(self.cron, datetime.fromtimestamp(time // 1000, ZoneInfo(self.timezone))):
            # Inside a repeated hour it can give a time of the first, and two skipped times as one.
            if (at := round(tick.timestamp()) * 1000) > time:
                yield (time := at)

    def to_start(self, due: int, now: int) -> list[int]:
        """Return which of the ticks from `due` until now are to start."""
        most = MAX_CATCH_UP if self.catch_up == "all" else 1
        for doubling in count():  # so that a long outage costs no more than a short one
            since = max(now - 60_000 * 2**doubling, due - 1)
            ticks = deque(takewhile(now.__ge__, self.ticks_after(since)), most)
            if len(ticks) == most or since < due:
                break
        return [tick for tick in ticks if self.catch_up != "none" or now - tick <= _ON_TIME]


def _zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, TypeError, OSError):
        hint = suggest(str(name), sorted(available_timezones())) or ': use a name such as "Europe/Berlin"'
        raise OptionError(f"there is no timezone {name!r}{hint}") from None


def _check_cron(cron: object, zone: ZoneInfo) -> None:
    if not isinstance(cron, str) or len(cron.split()) != 5:
        raise OptionError(
            f"the cron expression {cron!r} needs five fields: minute, hour, day, month and day of the week"
        )
    try:
        next(CronSim(cron, datetime.now(zone)))
    except CronSimError as error:
        raise OptionError(f"the cron expression {cron!r} is wrong: {str(error).lower()}") from None
    except StopIteration:
        raise OptionError(f"the cron expression {cron!r} matches no day") from None
