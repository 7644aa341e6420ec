"""Redis's timeout counts only the time in which the loop could have read an answer."""

import asyncio
import time

import pytest

from worker.store.patience import TimeoutInRounds


def test_a_starved_loop_gets_its_turns_and_silence_still_times_out():
    async def starved():
        async with TimeoutInRounds(0.05):
            for _ in range(5):
                time.sleep(0.1)
                await asyncio.sleep(0)
        return "answered"

    async def silent():
        async with TimeoutInRounds(0.05):
            await asyncio.Event().wait()

    assert asyncio.run(starved()) == "answered"
    with pytest.raises(TimeoutError):
        asyncio.run(silent())
