"""Every error that the package raises. All of them survive copying and pickling."""

from datetime import timedelta

from worker.model.durations import seconds


class WorkerError(Exception):
    """The root of the package's errors."""


class SettingsError(WorkerError):
    """A setting is wrong. The text names it, where it came from and the fix."""


class SealedError(SettingsError):
    """A stored value is encrypted, and none of `encryption_keys` opens it."""


class DefinitionError(WorkerError):
    """A process or step is declared wrongly."""


class UnusableMessageError(WorkerError):
    """A message can never be used. The text is the reason that goes with it to the dead queue."""


class CodecError(WorkerError):
    """A value cannot be stored, or would not come back as it was."""


class LimitError(WorkerError):
    """A size or a count is past one of the stated limits."""


class UsageError(WorkerError):
    """A `ctx` call was made in the wrong place."""


class UnavailableError(WorkerError):
    """Redis or RabbitMQ cannot be reached now."""


class StoreError(WorkerError):
    """Redis answered, but could not run a transition. Something else has changed the instance's keys."""


class NotFoundError(WorkerError):
    """There is no such instance or process."""


class StatusError(WorkerError):
    """The operation is not possible in the instance's present status."""


class DuplicateError(WorkerError):
    """The duplicate key is held by another instance, whose id is `instance_id`."""

    def __init__(self, instance_id: str) -> None:
        super().__init__(instance_id)
        self.instance_id = instance_id

    def __str__(self) -> str:
        return f"a duplicate of instance {self.instance_id}"


class StepError(WorkerError):
    """A step has used up its attempts.

    It holds the cause as text only, so that a first run and a resumed one see the same error.
    """

    def __init__(self, step: str, error_type: str, message: str, traceback: str = "") -> None:
        super().__init__(step, error_type, message, traceback)
        self.step = step
        self.error_type = error_type
        self.message = message
        self.traceback = traceback

    def __str__(self) -> str:
        cause = ": ".join(part for part in (self.error_type, self.message) if part)
        return f"step {self.step} failed: {cause}"


class StepInterruptedError(StepError):
    """An at-most-once step was in flight at a crash. Whether it took effect is unknown."""


class RetryLaterError(WorkerError):
    """Raise it in a step, as for a 429. The next attempt comes after that long, and none is used up."""

    def __init__(self, after: float | str | timedelta) -> None:
        super().__init__(after)
        length = after.total_seconds() if isinstance(after, timedelta) else after
        try:
            self.after = 0.0 if isinstance(length, int | float) and length < 0 else seconds(after)
        except ValueError as error:
            raise UsageError(f"RetryLaterError: {error}") from None

    def __str__(self) -> str:
        return f"the step asked to be tried again after {self.after:g} s"


class ReceiveTimeoutError(WorkerError):
    """No callback or reply came in time."""


class InstanceFailedError(WorkerError):
    """The instance whose result was asked for ended as `failed` or `cancelled`."""

    def __init__(self, instance_id: str, status: str, error: str | None) -> None:
        super().__init__(instance_id, status, error)
        self.instance_id = instance_id
        self.status = status
        self.error = error

    def __str__(self) -> str:
        ending = f"instance {self.instance_id} ended as {self.status}"
        return f"{ending}: {self.error}" if self.error else ending


class ResultTimeoutError(WorkerError):
    """The instance did not end in the time given. It carries on."""


class StartUnknownError(WorkerError):
    """A start may or may not have been stored. Starting again with `duplicate_key` is safe."""

    def __init__(self, message: str, duplicate_key: object) -> None:
        super().__init__(message, duplicate_key)
        self.duplicate_key = duplicate_key

    def __str__(self) -> str:
        return str(self.args[0])


class InstanceCancelledError(BaseException):
    """An operator has cancelled the instance, or its deadline has passed. Catch it to run compensating steps.

    Like `asyncio.CancelledError`, it is not an `Exception`, so `except Exception` does not swallow it.
    """

    reason: str = "operator"
    """Or "deadline"."""
