"""A timeout that does not blame Redis for a loop that could not run."""

import asyncio
from typing import Any

_ROUNDS = 20


class TimeoutInRounds:
    """Like `asyncio.timeout`, but a loop that is frozen or starved gets many turns to read the answer."""

    __slots__ = ("_limit", "_round", "_timer")

    def __init__(self, seconds: float) -> None:
        self._round = seconds / _ROUNDS
        self._limit = asyncio.timeout(None)

    async def __aenter__(self) -> None:
        await self._limit.__aenter__()
        self._count(_ROUNDS)

    async def __aexit__(self, *exception: Any) -> None:
        self._timer.cancel()
        await self._limit.__aexit__(*exception)

    def _count(self, left: int) -> None:
        if left:
            self._timer = asyncio.get_running_loop().call_later(self._round, self._count, left - 1)
        else:
            self._limit.reschedule(0)
