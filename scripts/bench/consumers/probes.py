"""The processes behind the rows other than throughput, for `worker run`."""

import asyncio
import time
from typing import Any

from scripts.bench.consumers import tally
from worker import App, AsyncContext, Context

serial_app, slow_app, waiting_app, long_app, stuck_app = App(), App(), App(), App(), App()

Order = dict[str, Any]
_COMMON = {"name": "bench", "queue": tally.QUEUE, "duplicate_key": "order_id"}


def take_turn(number: int) -> None:
    tally.begin()
    tally.end(number)


@serial_app.process(**_COMMON, serial=True)
def one_at_a_time(ctx: Context, order: Order) -> None:
    ctx.step(take_turn, order["number"])


@slow_app.process(**_COMMON)
def three_slow_steps(ctx: Context, order: Order) -> None:
    for _ in range(3):
        ctx.step(time.sleep, 0.05)


@waiting_app.process(**_COMMON)
async def wait_a_day(ctx: AsyncContext, order: Order) -> None:
    if order["number"] < tally.OPTIONS["timers"]:
        await ctx.sleep("1d")
    else:
        # With a timeout it is in the sweeper's index too, which is the dearer case.
        await ctx.receive("paid", order["order_id"], timeout="1d")


async def nothing() -> None:
    pass


@long_app.process(**_COMMON)
async def many_steps(ctx: AsyncContext, order: Order) -> None:
    tally.begin()
    for _ in range(tally.OPTIONS["steps"]):
        await ctx.step(nothing)
    tally.end(order["number"])


async def hang() -> None:
    tally.begin()
    await asyncio.sleep(3600)


@stuck_app.process(**_COMMON)
async def stay_in_a_step(ctx: AsyncContext, order: Order) -> None:
    await ctx.step(hang)
