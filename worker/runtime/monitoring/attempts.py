"""How metrics and traces both read an attempt of a step."""

import asyncio

from worker.process.calls import NotBegunError
from worker.process.standing import Unwind


def step_name(step: str) -> str:
    """Return "charge_card" for "charge_card#3"."""
    return step.rpartition("#")[0]


def is_failure(error: BaseException) -> bool:
    """Whether the step itself went wrong, as opposed to being stopped from outside."""
    return not isinstance(error, Unwind | NotBegunError | asyncio.CancelledError | GeneratorExit)
