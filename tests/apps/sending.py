"""Processes that publish and spawn."""

from tests.support.journal import note, pass_gate
from worker import App

app = App()


@app.process(duplicate_key="id")
def announce(ctx, body: dict):
    for number in range(body["count"]):
        ctx.publish("news", number)


@app.process(partitions=3)
def child(ctx, number: int):
    ctx.step(note, "child", number=number)
    return number * 2


@app.process(duplicate_key="id")
def parent(ctx, body: dict):
    children = [ctx.spawn(child, number) for number in range(3)]
    ctx.step(lambda: (note("spawned"), pass_gate("go")))
    return [each.result() for each in children]
