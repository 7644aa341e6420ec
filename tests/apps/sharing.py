"""Three processes on one queue, of which one is serial."""

from tests.support.journal import note
from worker import App

app = App()


@app.process(queue="events", when={"type": "move"}, serial="account", duplicate_key="id")
def move(ctx, event):
    ctx.step(note, "move", account=event["account"], id=event["id"])


@app.process(queue="events", when={"type": "audit"}, duplicate_key="id", confirm="on_completion")
async def audit(ctx, event):
    await ctx.step(note, "audit", id=event["id"])


@app.process(queue="events", duplicate_key="id")
def other(ctx, event):
    ctx.step(note, "other", id=event["id"])
