"""From each round's figures to medians, ratios, verdicts and Markdown."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any, Literal


@dataclass(frozen=True)
class Target:
    relation: Literal["at least", "at most", "under"]
    limit: float

    def met_by(self, value: float) -> bool:
        return {"at least": value >= self.limit, "at most": value <= self.limit, "under": value < self.limit}[
            self.relation
        ]


@dataclass(frozen=True)
class Row:
    """A figure for each round. With `baseline`, the target is for the ratio; without, for the median."""

    measure: str
    unit: str
    values: Sequence[float]
    target: Target | None = None
    beside: str = ""
    baseline: Sequence[float] = ()

    @property
    def ratio(self) -> float | None:
        """The median of the rounds' ratios, so that changes in the machine's speed cancel out."""
        if not self.baseline:
            return None
        return median(value / base for value, base in zip(self.values, self.baseline, strict=True))

    @property
    def verdict(self) -> str:
        if self.target is None:
            return ""
        return (
            "met"
            if self.target.met_by(median(self.values) if self.ratio is None else self.ratio)
            else "short"
        )

    def summary(self) -> dict[str, Any]:
        return {"median": median(self.values), "ratio": self.ratio, "verdict": self.verdict}

    def cells(self) -> list[str]:
        unit = f" {self.unit}" if self.ratio is None else "x"
        return [
            self.measure,
            f"{figure(median(self.values))} {self.unit}",
            f"{self.beside}: {figure(median(self.baseline))}" if self.baseline else "",
            "" if self.ratio is None else f"{self.ratio:.2f}x",
            f"{self.target.relation} {self.target.limit:,g}{unit}" if self.target else "",
            self.verdict,
        ]


def percentile(values: Sequence[float], percent: int) -> float:
    """By nearest rank, so it is always a value that was measured."""
    return sorted(values)[max(math.ceil(len(values) * percent / 100), 1) - 1]


def figure(value: float) -> str:
    return f"{value:,.{0 if value >= 100 else 1 if value >= 10 else 2}f}"


def markdown(head: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [head, ["---"] * len(head), *lines])


def results(rows: Iterable[Row]) -> str:
    return markdown(["measure", "median", "beside", "ratio", "target", "verdict"], map(Row.cells, rows))
