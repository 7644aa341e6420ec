"""The workload as an `async def` process and as a `def` one, for `worker run`."""

from typing import Any

from scripts.bench.consumers import tally
from worker import App, AsyncContext, Context

async_app, def_app = App(), App()


async def reserve_async() -> None:
    tally.begin()


async def charge_async() -> None:
    pass


async def send_async() -> None:
    pass


@async_app.process(name="bench", queue=tally.QUEUE, duplicate_key="order_id")
async def fulfil_async(ctx: AsyncContext, order: dict[str, Any]) -> None:
    await ctx.step(reserve_async)
    await ctx.step(charge_async)
    await ctx.step(send_async)
    tally.end(order["number"])


def reserve() -> None:
    tally.begin()


def charge() -> None:
    pass


def send() -> None:
    pass


@def_app.process(name="bench", queue=tally.QUEUE, duplicate_key="order_id")
def fulfil(ctx: Context, order: dict[str, Any]) -> None:
    ctx.step(reserve)
    ctx.step(charge)
    ctx.step(send)
    tally.end(order["number"])
