"""How a test that uses the kit fails."""

from worker.model.errors import WorkerError


class KitError(WorkerError, AssertionError):
    """The app did not do what the test asked for or waited for. The text says what it did instead."""


class CrashTestError(KitError):
    """A run of a crash test failed. `boundary` is where its worker crashed, or None if it did not."""

    def __init__(self, message: str, boundary: str | None) -> None:
        super().__init__(message, boundary)
        self.boundary = boundary

    def __str__(self) -> str:
        return str(self.args[0])


class MessageLostError(KitError):
    """A message was confirmed, and the crash came before its first checkpoint."""
