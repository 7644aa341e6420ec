"""The order in which a process got its outcomes, and made and abandoned its calls between them."""

from collections.abc import Iterator
from itertools import takewhile
from typing import NamedTuple

OUTCOME, MADE, ABANDONMENT = range(3)


class Event(NamedTuple):
    position: float
    """An outcome's own. For the others, that of the last outcome before them."""
    kind: int
    key: str


class Order:
    """What earlier runs did that this run has yet to do again, and the positions for what is new."""

    __slots__ = ("_ahead", "_latest", "handed", "reached")

    def __init__(self, events: list[Event] | None = None) -> None:
        self.handed: float = 0
        """The position of the last outcome that the process got."""
        self.reached: float = 0
        """How far the replay has come, counting what it left out."""
        self._ahead = sorted(events, reverse=True) if events else []
        self._latest: float = 0

    @property
    def head(self) -> Event | None:
        return self._ahead[-1] if self._ahead else None

    def pop(self) -> Event:
        event = self._ahead.pop()
        self.reached = event.position
        return event

    def pop_through(self, last: Event) -> Iterator[Event]:
        while self._ahead and self._ahead[-1] <= last:
            yield self.pop()

    def ahead_through(self, position: float) -> Iterator[Event]:
        return takewhile(lambda event: event.position <= position, reversed(self._ahead))

    def has_outcomes_through(self, position: float) -> bool:
        """Whether the replay has yet to get past the outcome at a position."""
        return bool(self._ahead) and self._ahead[-1][:2] <= (position, OUTCOME)

    def next_position(self) -> float:
        """Return a position after all that this run has seen. In a replay it is before all the rest."""
        low = max(self.reached, self._latest)
        self._latest = int(low) + 1
        for event in self._ahead and reversed(self._ahead):
            if event.position > low:
                # A small share of the gap leaves room for a long series of new calls.
                self._latest = low + (event.position - low) / 65536
                break
        return self._latest
