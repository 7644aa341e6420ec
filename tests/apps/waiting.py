"""Processes that wait."""

import sys
import threading
import traceback

from tests.support.journal import note
from worker import App, Callback, Retry, current_step, step

app = App()


@app.process(duplicate_key="id", callbacks=[Callback("paid", queue="payments", correlation_id="id")])
def await_payment(ctx, order: dict):
    ctx.step(note, "ordered", id=order["id"])
    payment = ctx.receive("paid", correlation_id=order["id"])
    ctx.sleep(order.get("sleep", 0))
    return payment["amount"]


@app.process(duplicate_key="id", confirm="on_completion")
def sleeper(ctx, body: dict):
    ctx.sleep(body["seconds"])
    ctx.step(note, "woke")


@app.process(duplicate_key="id", confirm="on_completion")
def backing_off(ctx, body: dict):
    @step(retry=Retry(attempts=2, wait=body["seconds"]))
    def second_time_lucky():
        note("attempt")
        assert current_step().attempt == 2

    ctx.step(second_time_lucky)


@app.process(duplicate_key="id", confirm="on_completion", serial=True)
def one_at_a_time(ctx, body: dict):
    ctx.sleep(body["seconds"])


@app.process
def busy_threads(ctx, body):
    """Return how many threads are inside a process, this one included."""
    stacks = [traceback.extract_stack(sys._current_frames()[each.ident]) for each in threading.enumerate()]
    return sum(any(frame.filename == __file__ for frame in frames) for frames in stacks)
