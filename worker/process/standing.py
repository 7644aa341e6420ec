"""Whether a run may go on, and what an operator has asked of it."""

from typing import Literal, NamedTuple, NoReturn

from worker.model.errors import InstanceCancelledError
from worker.process.tasks.branches import current_branch
from worker.store.records import Record

Halt = Literal["waiting", "released", "paused", "restarted", "lost", "ended"]


class Unwind(BaseException):
    """Leaves a process that may not go on here.

    Catching it changes nothing: every later call raises it too.
    """

    def __init__(self, halt: Halt | None) -> None:
        super().__init__(halt)
        if branch := current_branch.get():
            branch.is_unwinding = True


class Verdict(NamedTuple):
    """The record that settles a mismatch. It enters the journal when a resume meets that mismatch again."""

    mark: str
    """Stands for the mismatch, and the code that had it."""
    field: str
    record: Record


class Standing:
    __slots__ = (
        "cancel_requested",
        "delay",
        "died_in",
        "halt",
        "in_doubt",
        "is_overdue",
        "mismatch",
        "pause_requested",
        "verdict",
    )

    def __init__(self) -> None:
        self.halt: Halt | None = None
        """Why the run makes no more calls."""
        self.mismatch = ""
        self.verdict: Verdict | None = None
        self.delay = 0.0
        """How long a released instance rests before a worker gets it."""
        self.cancel_requested = False
        self.is_overdue = False
        """Whether the cancel is its deadline's."""
        self.pause_requested = False
        self.in_doubt = False
        """After a crash, until a checkpointed step has run: that step may have been in flight."""
        self.died_in = ""
        """The marks of the code at each such crash."""

    @property
    def is_over(self) -> bool:
        """Whether the process came to its end, so that no later run takes up the calls that it left."""
        return self.halt in ("ended", "restarted")

    def cancellation(self, whose: str = "the instance") -> InstanceCancelledError:
        error = InstanceCancelledError(
            f"{whose} was cancelled{', as its deadline has passed' * self.is_overdue}"
        )
        error.reason = "deadline" if self.is_overdue else "operator"
        return error

    def stop(self, halt: Halt) -> None:
        if self.halt is None or halt == "lost":
            self.halt = halt

    def take_back_end(self) -> None:
        """For a step that was cut short, and must outlast this run. The next comes to the same failure."""
        if self.halt == "ended":
            self.halt = None

    def unwind(self, halt: Halt) -> NoReturn:
        self.stop(halt)
        raise Unwind(self.halt)

    def pause_for(self, mismatch: str, verdict: Verdict | None = None) -> NoReturn:
        """Leave, because the journal and the code disagree."""
        if self.halt != "lost":
            self.halt = "paused"
            if not self.mismatch:
                self.mismatch, self.verdict = mismatch, verdict
        raise Unwind(self.halt)
