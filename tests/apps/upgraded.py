"""Processes that run unchanged on the first release and on this one."""

import asyncio
import time
import uuid

from tests.support.journal import is_open, note, pass_gate
from worker import App, InstanceCancelledError, Retry, StepError, current_step, step

app = App()


@step(retry=Retry(attempts=1))
def work(case, name, gate=None, needs=None):
    note(name, case=case, key=current_step().idempotency_key)
    if gate:
        pass_gate(gate)
    if needs and not is_open(needs):
        raise ConnectionError(name)
    return name


@app.process(duplicate_key="case", serial="key")
def order(ctx, body: dict):
    case = body["case"]
    ctx.step(work, case, "reserve", gate="go" if case == "running" else None)
    if case == "failed":
        try:
            ctx.step(work, case, "charge", needs="mended")
        except StepError:
            ctx.step(work, case, "set failed")
            ctx.publish("news", "failed")
            raise
        ctx.publish("news", "paid")
    if case == "handled":
        try:
            ctx.step(work, case, "card", needs="mended")
        except StepError:
            ctx.step(work, case, "wallet")
            ctx.step(work, case, "mail", needs="mended")
    if case == "parent":
        ctx.spawn(parcel, {"case": "child"}).result()
    try:
        if case in ("waiting", "paused", "enqueued", "cancelling", "cancelled"):
            ctx.receive("go")
    except InstanceCancelledError:
        ctx.step(work, case, "refund")
        if case == "cancelling":
            ctx.receive("go")
        raise
    ctx.step(work, case, "ship")


@app.process
def parcel(ctx, body: dict):
    ctx.step(work, body["case"], "label", needs="mended")


@app.process(duplicate_key="case", first_checkpoint="manual")
async def together(ctx, body: dict):
    async def leg(name, gate):
        await ctx.step(work, "together", f"{name} 1")
        return await ctx.step(work, "together", f"{name} 2", gate=gate)

    await ctx.checkpoint(duplicate_key="found by a step")
    return await asyncio.gather(leg("a", "go"), leg("b", None), ctx.receive("go"))


@app.process
def retried(ctx, body: dict):
    """Waits where the case says, so that the upgrade can come there, after a retry."""
    case = body["case"]

    def stop_at(place):
        if case == place:
            ctx.receive("go")

    try:
        ctx.step(
            work,
            case,
            "charge",
            gate=case if case == "in flight" and is_open("mended") else None,
            needs="mended",
        )
    except StepError as error:
        if case != "by type" or error.error_type == "ConnectionError":
            ctx.publish("news", f"{case}: failed")
        raise
    finally:
        ctx.step(unlock, case)
    stop_at("before the send")
    if case == "failed again":
        ctx.step(work, case, "check", needs="upgraded")
    ctx.publish("news", f"{case}: paid")
    if case == "far on":
        ctx.publish("news", f"{case}: shipped")
    stop_at("after the send"), stop_at("far on")


def unlock(case):
    note("unlock", case=case)


@app.process
async def batch(ctx, body: dict):
    """Raises at its end, and has the time in its calls."""
    errors, ready = [], []
    for item in "ab":
        try:
            await ctx.step(work, "batch", item, needs="mended" if item == "a" else None)
            ready.append(item)
        except StepError as error:
            errors.append(error)
    for item in ready:
        await ctx.step(stamp, f"ship {item}", time.time(), str(uuid.uuid4()) if body["uuid"] else "")
    if errors:
        raise errors[0]
    await ctx.sleep(0.01)


@app.process
async def group(ctx, body: dict):
    async def leg(name):
        try:
            await (ctx.step(work, "group", name, needs="mended") if name == "a" else ctx.step(hang))
        finally:
            await ctx.step(stamp, f"unlock {name}")

    async with asyncio.TaskGroup() as tasks:
        for name in "ba":
            tasks.create_task(leg(name))


async def hang():
    while not is_open("mended"):
        await asyncio.sleep(0.01)


def stamp(name, *_):
    note(name, case="stamp")


@app.process
def patched(ctx, body: dict):
    """The first release has no patches, and so stands for the code before this one."""
    ctx.step(work, "patched", "first")
    if "wait" in body:
        ctx.receive("before")
    is_new = hasattr(ctx, "patched") and ctx.patched("new path")
    if "wait" in body:
        ctx.step(work, body["wait"], "new path" if is_new else "old path")
        ctx.receive("after")
    else:
        ctx.step(work, "patched", "new path", gate="go" if is_open("mended") else None, needs="mended")
    return is_new
