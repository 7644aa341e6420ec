"""Other shapes of work than three steps. They use only what every release has, so that any can run them."""

from typing import Any

from scripts.bench.consumers import tally
from scripts.bench.consumers.ours import charge_async, fulfil_async, reserve_async
from worker import App, AsyncContext

timer_app, parent_app, keys_app, serial_app, publish_app = (App() for _ in range(5))
_BENCH: dict[str, Any] = {"name": "bench", "queue": tally.QUEUE, "duplicate_key": "order_id"}


@timer_app.process(**_BENCH)
async def with_timer(ctx: AsyncContext, order: dict[str, Any]) -> None:
    await ctx.step(reserve_async)
    await ctx.sleep(0.2)
    await ctx.step(charge_async)
    tally.end(order["number"])


@parent_app.process(queue=f"{tally.QUEUE}.child")
async def child(ctx: AsyncContext, order: dict[str, Any]) -> None:
    await ctx.step(charge_async)


@parent_app.process(**_BENCH)
async def parent(ctx: AsyncContext, order: dict[str, Any]) -> None:
    tally.begin()
    await (await ctx.spawn(child, order)).result()
    tally.end(order["number"])


keys_app.process(**_BENCH, serial=lambda message: message.data["number"] % 200)(fulfil_async)


@serial_app.process(**_BENCH, serial=True)
async def one_at_a_time(ctx: AsyncContext, order: dict[str, Any]) -> None:
    await ctx.step(reserve_async)
    tally.end(order["number"])


@publish_app.process(**_BENCH)
async def publishing(ctx: AsyncContext, order: dict[str, Any]) -> None:
    await ctx.step(reserve_async)
    await ctx.publish(f"{tally.QUEUE}.out", order)
    tally.end(order["number"])
