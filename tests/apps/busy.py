"""Work for tests in which a server fails. Every tenth job also uses a child, a publish and a callback."""

import time

from tests.support.journal import note
from worker import App, Callback, current_step

app = App()


def work(body, name):
    note(name, id=body["id"], attempt=current_step().attempt)
    time.sleep(body.get("seconds", 0))


@app.process
def helper(ctx, body: dict):
    ctx.publish("done", {"id": body["id"]})


@app.process(duplicate_key="id", callbacks=[Callback("done", queue="done", correlation_id="id")])
def job(ctx, body: dict):
    ctx.step(work, body, "first")
    if body["id"] % 10 == 0:
        child = ctx.spawn(helper, body)
        ctx.receive("done", body["id"])
        child.result()
    ctx.step(work, body, "second")
