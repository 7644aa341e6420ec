"""Processes that do one thing after another: steps, waits and children."""

from scripts.chaos import logs
from scripts.chaos.apps.steps import Body, first, first_async, last, last_async, plain_step, work, work_async
from scripts.chaos.workload import RECEIPTS_QUEUE
from worker import AsyncContext, Context, StepInterruptedError


def plain(ctx: Context, body: Body) -> None:
    seen = [ctx.step(first, ctx.instance_id, body, [])]
    seen.append(ctx.step(work, ctx.instance_id, body, seen))
    if body.get("once"):
        try:
            seen.append(ctx.step(plain_step(logs.AT_MOST_ONCE_STEP), ctx.instance_id, body, seen))
        except StepInterruptedError:
            seen.append(logs.INTERRUPTED)
    ctx.step(last, ctx.instance_id, body, seen)


async def awaiting(ctx: AsyncContext, body: Body) -> None:
    seen = [await ctx.step(first_async, ctx.instance_id, body, [])]
    seen.append(await ctx.step(work_async, ctx.instance_id, body, seen))
    await ctx.step(last_async, ctx.instance_id, body, seen)


async def timer(ctx: AsyncContext, body: Body) -> None:
    seen = [await ctx.step(first_async, ctx.instance_id, body, [])]
    await ctx.sleep(body["sleep"])
    await ctx.step(last_async, ctx.instance_id, body, seen)


async def callback(ctx: AsyncContext, body: Body) -> None:
    seen = [await ctx.step(first_async, ctx.instance_id, body, [])]
    # Unlike the duplicate key, so that about half of the callbacks have to cross partitions.
    answer = await ctx.receive("answer", body["answer"])
    await ctx.step(last_async, ctx.instance_id, body, seen, answer["value"])


async def child(ctx: AsyncContext, body: Body) -> str:
    seen = [await ctx.step(first_async, ctx.instance_id, body, [])]
    return await ctx.step(last_async, ctx.instance_id, body, seen)


async def parent(ctx: AsyncContext, body: Body) -> None:
    seen = [await ctx.step(first_async, ctx.instance_id, body, [])]
    children = [
        await ctx.spawn(
            child, {"key": f"{body['key']}/{n}"}, delay=logs.CHILD_DELAY if n == logs.DELAYED_CHILD else None
        )
        for n in range(body["children"])
    ]
    results = " ".join([await each.result() for each in children])
    outcome = await ctx.step(last_async, ctx.instance_id, body, seen, results)
    await ctx.publish(RECEIPTS_QUEUE, {"key": body["key"], "outcome": outcome})


def serial(ctx: Context, body: Body) -> None:
    seen = [ctx.step(first, ctx.instance_id, body, [])]
    seen.append(ctx.step(work, ctx.instance_id, body, seen))
    ctx.step(last, ctx.instance_id, body, seen)
