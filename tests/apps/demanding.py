"""Steps that compute, fork and leak, as real ones do."""

import asyncio
import ctypes
import gc
import multiprocessing
import os
import subprocess
import sys
import time
import weakref
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress

from tests.support.journal import note, pass_gate
from worker import App, Retry, StepError, UsageError, current_step, step

app = App()
FORK = multiprocessing.get_context("fork")


def crunch(job):
    note("began", id=job["id"])
    if "gate" in job:
        pass_gate(job["gate"])
    end = time.thread_time() + job["seconds"]
    while time.thread_time() < end:
        sum(each for each in range(2000))


@app.process(duplicate_key="id")
def computing(ctx, job: dict):
    ctx.step(crunch, job)


def hold_the_global_lock(seconds):
    """One call into C, which lets no other thread run."""
    note("began")
    ctypes.PyDLL(None).sleep(seconds)


@app.process
def holding(ctx, seconds: int):
    ctx.step(hold_the_global_lock, seconds)


def hold_it_often(times, seconds, gap):
    note("began")
    sleep = ctypes.PyDLL(None).sleep
    for _ in range(times):
        sleep(seconds)
        if gap:
            time.sleep(gap)


@app.process
def holding_often(ctx, body):
    ctx.step(hold_it_often, *body)


@app.process
async def hanging(ctx, body):
    await ctx.step(asyncio.to_thread, crunch, {"id": 0, "gate": "never"})


def map_in_pools(times):
    for _ in range(times):
        with FORK.Pool(2) as pool:
            assert pool.map(abs, [-1, -2]) == [1, 2]


def use_the_step():
    with suppress(UsageError):
        current_step().save_progress(1)
    return os.getpid(), current_step().idempotency_key


def hold_a_child():
    with ProcessPoolExecutor(1, FORK) as pool:
        child, key = pool.submit(use_the_step).result()
        note("forked", child=child, same_key=key == current_step().idempotency_key)
        pass_gate("go")


@app.process
def forking(ctx, times: int):
    ctx.step(map_in_pools, times) if times else ctx.step(hold_a_child)


def fork_and_leave(how):
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return {"exit": lambda: sys.exit(3), "raise": lambda: 1 / 0, "return": lambda: None}[how]()


async def fork_and_leave_async(how):
    return fork_and_leave(how)


LEAVERS = [
    step(timeout=timeout)(each) for each in (fork_and_leave, fork_and_leave_async) for timeout in (None, 30)
]


@app.process
def leaving(ctx, how: str):
    return [ctx.step(each, how) for each in LEAVERS]


@app.process
async def leaving_async(ctx, how: str):
    return [await ctx.step(each, how) for each in LEAVERS]


def leave_an_orphan():
    assert subprocess.run(["sh", "-c", "sleep 0.2 & exit 7"], check=False).returncode == 7
    time.sleep(1)


@app.process
def orphaning(ctx, body):
    ctx.step(leave_an_orphan)


class Sheet:
    alive = weakref.WeakSet()

    def __init__(self):
        self.alive.add(self)


def render():
    sheet = Sheet()
    try:
        raise KeyError(id(sheet))
    except KeyError as error:
        raise ValueError("bad sheet") from error


async def render_async():
    render()


RENDERERS = [
    step(retry=Retry(2, wait=0), timeout=timeout)(each)
    for each in (render, render_async)
    for timeout in (None, 30)
]


@app.process
def failing(ctx, body):
    gc.disable()
    for each in RENDERERS:
        with suppress(StepError):
            ctx.step(each)
    render()


@app.process
async def failing_async(ctx, body):
    for each in RENDERERS:
        with suppress(StepError):
            await ctx.step(each)
    render()


@app.process
def count_sheets(ctx, body):
    return len(Sheet.alive)


def queue_up(name):
    note(name)
    pass_gate("go")


@app.process
async def queueing(ctx, body):
    """With one thread, the second step waits for the first's."""
    await asyncio.gather(ctx.step(queue_up, "first"), ctx.step(queue_up, "second"))
