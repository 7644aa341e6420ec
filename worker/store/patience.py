"""A timeout that does not blame Redis for a loop that could not run."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

_ROUNDS = 20


@asynccontextmanager
async def timeout_in_rounds(seconds: float) -> AsyncIterator[None]:
    """Like `asyncio.timeout`, but a loop that is frozen or starved gets many turns to read the answer."""
    loop = asyncio.get_running_loop()
    timer: asyncio.TimerHandle

    def count(left: int) -> None:
        nonlocal timer
        if left:
            timer = loop.call_later(seconds / _ROUNDS, count, left - 1)
        else:
            limit.reschedule(0)

    async with asyncio.timeout(None) as limit:
        timer = loop.call_later(seconds / _ROUNDS, count, _ROUNDS - 1)
        try:
            yield
        finally:
            timer.cancel()
