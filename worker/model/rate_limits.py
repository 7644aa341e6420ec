"""`Limit`: how often steps may begin."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from worker.model.durations import seconds
from worker.model.option_checks import OptionError, check_count, check_name

_RATE = re.compile(r"\s*([0-9]+(?:\.[0-9]+)?)\s*/\s*([0-9.]*\s*[a-z][a-z0-9. ]*)", re.IGNORECASE)
_MOST = 1_000_000
_YEAR = 366 * 86400


@dataclass(frozen=True)
class Limit:
    """A rate limit, shared by all workers and by all steps that have a limit of this name.

    `rate` is such as "100/s" or "5/10min". After a rest, `burst` attempts may begin at once. `key` is a
    function of the step's arguments, and each of its values has the whole rate.
    """

    name: str
    rate: str = "100/s"
    burst: int = 1
    key: Callable[..., Any] | None = None
    interval: float = field(init=False, repr=False)
    """The seconds from one attempt to the next."""

    def __post_init__(self) -> None:
        check_name(self.name, "the limit name", OptionError)
        check_count(self.burst, f"the burst of limit {self.name}", _MOST)
        if self.key is not None and (not callable(self.key) or inspect.iscoroutinefunction(self.key)):
            raise OptionError(f"the key of limit {self.name} is a plain function of the step's arguments")
        object.__setattr__(self, "interval", interval_of(self.rate))


def interval_of(rate: object) -> float:
    found = _RATE.fullmatch(rate) if isinstance(rate, str) else None
    try:
        period = seconds(f"1{found[2]}" if found[2].strip()[0].isalpha() else found[2]) if found else 0
    except ValueError:
        period = 0
    if not (found and period and float(found[1])):
        raise OptionError(f'{rate!r} is not a rate: write one such as "100/s", "30/min" or "5/10s"')
    if not 1 / _MOST <= (interval := period / float(found[1])) <= _YEAR:
        raise OptionError(f"the rate {rate!r} is out of range: give one a year up to {_MOST:,} a second")
    return interval
