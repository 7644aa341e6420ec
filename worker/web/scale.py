"""A time axis that folds its long idle gaps, so that milliseconds of work show beside months of waiting."""

from bisect import bisect_right
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

_MAX_FOLDS = 5
_FOLD_WIDTH = 76
_MIN_STRETCH_WIDTH = 14
_MIN_FOLD_SECONDS = 1.0
# A gap is folded if it is this many times as long as all that stays unfolded.
_FOLD_RATIO = 3
_TICKS = (
    *(size / 1000 for size in (1, 2, 5, 10, 20, 50, 100, 200, 500)),
    *(1, 2, 5, 10, 30),
    *(size * 60 for size in (1, 2, 5, 10, 30)),
    *(size * 3600 for size in (1, 2, 6, 12)),
    *(size * 86400 for size in (1, 2, 5, 10, 30, 100, 365, 3650)),
)


class Stretch(NamedTuple):
    """A part of the axis within which time is linear."""

    start: float
    end: float
    left: float
    right: float
    folded: bool


class Scale:
    def __init__(self, moments: Iterable[float], left: float, right: float) -> None:
        times = sorted(set(moments))
        folds = _folds(times)
        edges = [times[0], *(edge for fold in folds for edge in fold), times[-1]]
        # Every other part is a fold, so there is a place for what happened before, between and after them.
        parts = [(start, end, number % 2 == 1) for number, (start, end) in enumerate(pairwise(edges))]
        unfolded = sum(end - start for start, end, folded in parts if not folded)
        room = right - left - len(folds) * _FOLD_WIDTH - (len(folds) + 1) * _MIN_STRETCH_WIDTH
        self.stretches: list[Stretch] = []
        for start, end, folded in parts:
            share = (end - start) / unfolded if unfolded else 1 / (len(folds) + 1)
            width = _FOLD_WIDTH if folded else _MIN_STRETCH_WIDTH + room * share
            self.stretches.append(Stretch(start, end, left, left + width, folded))
            left += width
        self._starts = [each.start for each in self.stretches]

    def x(self, moment: float) -> float:
        start, end, left, right, _ = self.stretches[max(bisect_right(self._starts, moment) - 1, 0)]
        return round(left + (right - left) * ((moment - start) / (end - start) if end > start else 0), 1)

    def ticks(self) -> list[tuple[float, float]]:
        """Return (x, seconds from the start) at round intervals. A folded axis has none."""
        (start, end, *_), *others = self.stretches
        if others:
            return []
        step = next((each for each in _TICKS if (end - start) / each <= 8), _TICKS[-1])
        return [
            (self.x(start + count * step), count * step) for count in range(1, int((end - start) / step) + 1)
        ]


def _folds(times: list[float]) -> list[tuple[float, float]]:
    longest = sorted(pairwise(times), key=lambda gap: gap[0] - gap[1])[:_MAX_FOLDS]
    rest, count = times[-1] - times[0], 0
    for number, (start, end) in enumerate(longest, 1):
        rest -= end - start
        if end - start >= max(_MIN_FOLD_SECONDS, _FOLD_RATIO * rest):
            count = number
    return sorted(longest[:count])
