"""Trying again, without end, while a server is away."""

from tenacity import AsyncRetrying, retry_if_exception_type, wait_random_exponential
from tenacity.wait import wait_base

_BACK_OFF = wait_random_exponential(multiplier=0.05, max=1)


def retrying(
    faults: type[Exception] | tuple[type[Exception], ...], wait: wait_base = _BACK_OFF
) -> AsyncRetrying:
    """For `async for attempt in retrying(...): with attempt: ...`. Other errors pass through."""
    return AsyncRetrying(retry=retry_if_exception_type(faults), wait=wait, reraise=True)
