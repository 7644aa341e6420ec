"""Durations as people write them: seconds, a `timedelta`, or text such as "1h30m"."""

import math
import re
from datetime import datetime, timedelta
from typing import Final, TypeAlias

Duration: TypeAlias = float | timedelta | str

Delay: TypeAlias = Duration | datetime

FOREVER: Final = -1.0

# Times are kept in Lua's doubles as whole milliseconds, which a larger duration would overflow.
_LONGEST: Final = 1000 * 365 * 86400.0
_UNITS: Final = {
    name: size
    for size, names in (
        (0.001, "ms msec msecs millisecond milliseconds"),
        (1.0, "s sec secs second seconds"),
        (60.0, "m min mins minute minutes"),
        (3600.0, "h hr hrs hour hours"),
        (86400.0, "d day days"),
        (604800.0, "w week weeks"),
    )
    for name in names.split()
}
_PART: Final = re.compile(r"([0-9]+(?:\.[0-9]*)?|\.[0-9]+)\s*([a-z]+)\s*")
_FORMS: Final = 'a number of seconds (0 or more), a timedelta, or text such as "250ms", "30m", "1h30m", "2d"'


def seconds(value: Duration) -> float:
    """Return a duration in seconds, or raise `ValueError` naming the accepted forms."""
    return _checked(value, _parse(value), _FORMS)


def since_1970_ms(moment: datetime) -> int:
    """Raises `ValueError` for a time with no zone."""
    if moment.utcoffset() is None:
        raise ValueError(f"{moment} has no time zone: give it one, as with tzinfo=UTC")
    if moment.year > 9000:
        raise ValueError(f"{moment} is too far away: give a time before the year 9000")
    return max(math.ceil(moment.timestamp() * 1000), 1)


def retention(value: Duration) -> float:
    """Like `seconds`, but -1 and "forever" are accepted, and give -1."""
    if isinstance(value, str) and value.strip().lower() == "forever":
        return FOREVER
    parsed = _parse(value)
    if parsed == FOREVER and not isinstance(value, timedelta):
        return FOREVER
    return _checked(value, parsed, f'{_FORMS}, or -1 or "forever"')


def _checked(value: object, parsed: float | None, forms: str) -> float:
    if parsed is None or not parsed >= 0:
        raise ValueError(f"{value!r} is not a duration: give {forms}")
    if parsed > _LONGEST:
        raise ValueError(f"{value!r} is more than 1000 years: give {forms}")
    return float(parsed)


def _parse(value: object) -> float | None:
    if isinstance(value, int | float):
        return None if isinstance(value, bool) else value
    if isinstance(value, timedelta):
        return value.total_seconds()
    if not isinstance(value, str):
        return None
    try:
        return float(value)
    except ValueError:
        return _sum_parts(value.strip().lower())


def _sum_parts(text: str) -> float | None:
    total, position = 0.0, 0
    while part := _PART.match(text, position):
        if part[2] not in _UNITS:
            return None
        total += float(part[1]) * _UNITS[part[2]]
        position = part.end()
    return total if text and position == len(text) else None
