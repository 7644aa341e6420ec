"""Processes with rate limits, batches and debounces. Tests add schedules through the settings."""

import os

from tests.support.journal import note, pass_gate
from worker import App, Batch, Debounce, Limit, current_step, step

app = App()


@step(limit=Limit("gateway", rate="40/s", key=lambda job: job.get("tenant", "all")))
def call(job):
    note("call", id=job["id"], tenant=job.get("tenant"), attempt=current_step().attempt)
    if "gate" in job:
        pass_gate(job["gate"])


@app.process(duplicate_key="id")
def limited(ctx, job):
    ctx.step(call, job)


@app.process(duplicate_key="id")
async def limited_async(ctx, job):
    await ctx.step(call, job)


def note_tick(at, payload):
    note("tick", time=at, payload=payload, key=current_step().idempotency_key)


@app.process(version=int(os.environ.get("TICKING_VERSION", "1")))
def ticking(ctx, payload):
    ctx.step(note_tick, ctx.scheduled_for.timestamp(), payload)


@app.process(duplicate_key="id", batch=Batch(25, wait=0.3))
def bulk(ctx, rows: list[dict]):
    ctx.step(note, "bulk", instance=ctx.instance_id, ids=[row["id"] for row in rows])


@app.process(duplicate_key="id", debounce=Debounce("user", period=600))
def reindex(ctx, change):
    ctx.step(note, "reindex", **change)
