"""Processes under flow control. Those that stand for no one message log under a key with a slash."""

from scripts.chaos import logs
from scripts.chaos.apps.steps import Body, first, first_async, last, last_async, perform, work
from worker import (
    App,
    AsyncContext,
    Batch,
    Context,
    Debounce,
    InstanceCancelledError,
    Limit,
    Retry,
    Schedule,
    step,
)


@step(name=logs.LIMITED_STEP, retry=Retry(3, wait=0.05), limit=Limit("chaos", f"{logs.RATE}/s", logs.BURST))
def limited_step(instance: str, body: Body, seen: list[str]) -> str:
    return perform(logs.LIMITED_STEP, instance, body, seen)


def limited(ctx: Context, body: Body) -> None:
    seen = [ctx.step(first, ctx.instance_id, body, [])]
    seen.append(ctx.step(limited_step, ctx.instance_id, body, seen))
    ctx.step(last, ctx.instance_id, body, seen)


def keyed(ctx: Context, body: Body) -> None:
    seen = [ctx.step(first, ctx.instance_id, body, [])]
    seen.append(ctx.step(work, ctx.instance_id, body, seen))
    ctx.step(last, ctx.instance_id, body, seen)


async def overdue(ctx: AsyncContext, body: Body) -> None:
    try:
        await ctx.sleep("30d")
    except InstanceCancelledError as error:
        seen = [await ctx.step(first_async, ctx.instance_id, body, [])]
        await ctx.step(last_async, ctx.instance_id, body, seen, error.reason)
        raise


async def batched(ctx: AsyncContext, bodies: list[Body]) -> None:
    await _note(ctx, f"batched/{ctx.instance_id}", " ".join(each["key"] for each in bodies))


async def debounced(ctx: AsyncContext, body: Body) -> None:
    await _note(ctx, f"debounced/{ctx.instance_id}", body["key"])


async def ticking(ctx: AsyncContext, body: None) -> None:
    assert ctx.scheduled_for is not None
    await _note(ctx, f"{logs.TICK}{round(ctx.scheduled_for.timestamp() / logs.TICK_EVERY)}", "")


async def _note(ctx: AsyncContext, key: str, received: str) -> None:
    seen = [await ctx.step(first_async, ctx.instance_id, {"key": key}, [])]
    await ctx.step(last_async, ctx.instance_id, {"key": key}, seen, received)


def add_to(app: App) -> None:
    app.process(duplicate_key="key")(limited)
    app.process(duplicate_key="key", serial="tenant", max_running_per_key=logs.PER_KEY, max_running=4)(keyed)
    app.process(duplicate_key="key", deadline=logs.DEADLINE)(overdue)
    app.process(schedule=Schedule(every=logs.TICK_EVERY, overlap="allow", catch_up="all"))(ticking)
    for process, options in (
        (batched, {"batch": Batch(5, 0.5)}),
        (debounced, {"debounce": Debounce("tenant", 0.2, 2)}),
    ):
        app.process(duplicate_key="key", duplicate_detection=True, confirm="after_checkpoint", **options)(
            process
        )
