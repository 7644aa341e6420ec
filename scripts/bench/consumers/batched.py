"""The workload's three steps, once for each batch."""

from typing import Any

from scripts.bench.consumers import tally
from scripts.bench.consumers.ours import charge_async, reserve_async, send_async
from worker import App, AsyncContext, Batch

app = App()


@app.process(name="bench", queue=tally.QUEUE, duplicate_key="order_id", batch=Batch(100, wait="1m"))
async def fulfil(ctx: AsyncContext, orders: list[dict[str, Any]]) -> None:
    await ctx.step(reserve_async)
    await ctx.step(charge_async)
    await ctx.step(send_async)
    for order in orders:
        tally.end(order["number"])
