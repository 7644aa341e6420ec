"""A serial process whose steps log when they begin and end."""

import time

from tests.support.journal import note, pass_gate
from worker import App

app = App()


def work(body, half):
    note("begin", key=body["key"], n=body["n"], half=half)
    if body.get("block") and half == 2:
        pass_gate("go")
    time.sleep(body.get("seconds", 0))
    note("end", key=body["key"], n=body["n"], half=half)


@app.process(duplicate_key=("key", "n"), serial="key")
def post(ctx, body: dict):
    ctx.step(work, body, 1)
    ctx.step(work, body, 2)
