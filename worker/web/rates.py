"""Rates, from the differences between readings of the running totals."""

from collections import deque
from collections.abc import Mapping

Totals = Mapping[str, Mapping[str, int]]

_RATED = ("started", "completed_total", "failed_total")
_WINDOW = 30.0
_MIN_INTERVAL = 1.0


class Rates:
    """Knows only what was read while someone had the overview open."""

    def __init__(self) -> None:
        self._readings: deque[tuple[float, Totals]] = deque()

    def note(self, now: float, totals: Totals) -> dict[str, dict[str, float]]:
        """Return each process's changes a second, for those that were also in an earlier reading."""
        readings = self._readings
        while readings and readings[0][0] < now - _WINDOW:
            readings.popleft()
        if not readings or now - readings[-1][0] >= _MIN_INTERVAL:
            readings.append((now, totals))
        then, before = readings[0]
        if now - then < _MIN_INTERVAL:
            return {}
        rates = {
            process: {name: (totals[process][name] - before[process][name]) / (now - then) for name in _RATED}
            for process in totals.keys() & before.keys()
        }
        # A total falls only when Redis has lost its data.
        return {process: rate for process, rate in rates.items() if min(rate.values()) >= 0}
