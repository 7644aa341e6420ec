"""How a run ended."""

from dataclasses import dataclass
from typing import Literal

from worker.process.errors import Raised
from worker.store.records import Blame, Failure

EndingKind = Literal[
    "completed",
    "failed",
    "cancelled",
    "waiting",
    "released",
    "paused",
    "restarted",
    "lost",
    "duplicate",
    "handled_duplicate",
]


@dataclass(slots=True)
class Ending:
    """How a run ended. The runtime records it."""

    kind: EndingKind
    value: bytes = b""
    failure: Failure | None = None
    blame: Blame | None = None
    is_undone: bool = False
    """Whether compensations have run, and none has failed."""
    raised: Raised | None = None

    @property
    def settles(self) -> bool:
        """Whether the instance has ended or has to wait, which is when a late confirm is due."""
        return self.kind not in ("lost", "released")

    @classmethod
    def failed(cls, failure: Failure, blame: Blame | None = None) -> "Ending":
        return cls("failed", failure.packed(), failure, blame)
