"""The processes that the workers run. Each step logs what it is, and what its process has seen so far."""

import asyncio
import os
import time
from pathlib import Path
from typing import Any

from scripts.chaos import logs
from scripts.chaos.workload import ANSWERS_QUEUE, RECEIPTS_QUEUE
from worker import App, AsyncContext, Callback, Context, Retry, StepInterruptedError, current_step, step

Body = dict[str, Any]

app = App()
log = logs.Log(Path(os.environ[logs.FOLDER_VARIABLE], logs.STEPS_LOG))
# As many attempts as the planned failures need, so that one more would fail the instance.
RETRY = Retry(attempts=3, wait=0.05)


def begin(name: str, instance: str, body: Body, seen: list[str], received: str = "", fails: int = 0) -> str:
    running = current_step()
    outcome = logs.FAILED if running.attempt <= fails else os.urandom(6).hex()
    identity = (running.attempt, running.idempotency_key, running.fencing_token, os.getpid())
    log.write(body["key"], instance, name, *identity, outcome, " ".join(seen), received)
    if outcome == logs.FAILED:
        raise ConnectionError("a planned failure")
    return outcome


@step(name=logs.FIRST_STEP)
def first(instance: str, body: Body) -> str:
    return begin(logs.FIRST_STEP, instance, body, [])


@step(retry=RETRY)
def work(instance: str, body: Body, seen: list[str]) -> str:
    outcome = begin("work", instance, body, seen, fails=body.get("fails", 0))
    if "takes" in body:
        time.sleep(body["takes"])
    return outcome


@step(name=logs.AT_MOST_ONCE_STEP, at_most_once=True)
def once(instance: str, body: Body, seen: list[str]) -> str:
    return begin(logs.AT_MOST_ONCE_STEP, instance, body, seen)


@step(name=logs.LAST_STEP)
def last(instance: str, body: Body, seen: list[str], received: str = "") -> str:
    return begin(logs.LAST_STEP, instance, body, seen, received)


@step(name=logs.FIRST_STEP)
async def first_async(instance: str, body: Body) -> str:
    return begin(logs.FIRST_STEP, instance, body, [])


@step(name="work", retry=RETRY)
async def work_async(instance: str, body: Body, seen: list[str]) -> str:
    outcome = begin("work", instance, body, seen, fails=body.get("fails", 0))
    if "takes" in body:
        await asyncio.sleep(body["takes"])
    return outcome


@step(name=logs.LAST_STEP)
async def last_async(instance: str, body: Body, seen: list[str], received: str = "") -> str:
    return begin(logs.LAST_STEP, instance, body, seen, received)


@app.process(duplicate_key="key", partitions=2)
def plain(ctx: Context, body: Body) -> None:
    seen = [ctx.step(first, ctx.instance_id, body)]
    seen.append(ctx.step(work, ctx.instance_id, body, seen))
    if body.get("once"):
        try:
            seen.append(ctx.step(once, ctx.instance_id, body, seen))
        except StepInterruptedError:
            seen.append(logs.INTERRUPTED)
    ctx.step(last, ctx.instance_id, body, seen)


@app.process(duplicate_key="key")
async def awaiting(ctx: AsyncContext, body: Body) -> None:
    seen = [await ctx.step(first_async, ctx.instance_id, body)]
    seen.append(await ctx.step(work_async, ctx.instance_id, body, seen))
    await ctx.step(last_async, ctx.instance_id, body, seen)


@app.process(duplicate_key="key")
def timer(ctx: Context, body: Body) -> None:
    seen = [ctx.step(first, ctx.instance_id, body)]
    ctx.sleep(body["sleep"])
    ctx.step(last, ctx.instance_id, body, seen)


@app.process(duplicate_key="key", partitions=2, callbacks=[Callback("answer", ANSWERS_QUEUE, "for")])
async def callback(ctx: AsyncContext, body: Body) -> None:
    seen = [await ctx.step(first_async, ctx.instance_id, body)]
    # Unlike the duplicate key, so that about half of the callbacks have to cross partitions.
    answer = await ctx.receive("answer", body["answer"])
    await ctx.step(last_async, ctx.instance_id, body, seen, answer["value"])


@app.process(duplicate_key="key")
async def child(ctx: AsyncContext, body: Body) -> str:
    seen = [await ctx.step(first_async, ctx.instance_id, body)]
    return await ctx.step(last_async, ctx.instance_id, body, seen)


@app.process(duplicate_key="key")
def parent(ctx: Context, body: Body) -> None:
    seen = [ctx.step(first, ctx.instance_id, body)]
    children = [ctx.spawn(child, {"key": f"{body['key']}/{n}"}) for n in range(body["children"])]
    outcome = ctx.step(last, ctx.instance_id, body, seen, " ".join(each.result() for each in children))
    ctx.publish(RECEIPTS_QUEUE, {"key": body["key"], "outcome": outcome})


@app.process(duplicate_key="key", serial="serial_key", partitions=2)
def serial(ctx: Context, body: Body) -> None:
    seen = [ctx.step(first, ctx.instance_id, body)]
    seen.append(ctx.step(work, ctx.instance_id, body, seen))
    ctx.step(last, ctx.instance_id, body, seen)
