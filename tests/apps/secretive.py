"""Processes that put a word which begins with SECRET into everything that is stored."""

import os

from sqlalchemy import create_engine

from tests.support.journal import FOLDER, is_open, note, pass_gate
from worker import App, Callback, Retry, current_step, step

app = App()
engine = create_engine(f"sqlite:///{os.environ.get(FOLDER, '.')}/db")


def charge(card):
    note("charge", key=current_step().idempotency_key, progress=current_step().progress)
    current_step().save_progress("SECRET-progress")
    pass_gate("charge")
    return "SECRET-outcome"


def book(connection):
    note("book")
    return "SECRET-row"


@step(retry=Retry(attempts=2, wait=0))
def ship(address):
    if not is_open("ship"):
        raise LookupError(address.upper())
    return address


@app.process(callbacks=[Callback("paid", "secretive.paid")], partitions=2)
def order(ctx, body: dict):
    if "again" in body:
        ctx.restart({"card": body["again"]})
    got = [ctx.step(charge, body["card"]), ctx.transaction(engine, book), ctx.receive("paid")]
    ctx.publish("secretive.out", "SECRET-outbox", headers={"token": "SECRET-sent-header"})
    got += [ctx.request("secretive.asks", "SECRET-question"), ctx.spawn(parcel, "SECRET-child").result()]
    return [*got, ctx.step(ship, "secret-error")]


@app.process(serial=True)
async def parcel(ctx, body: str):
    return f"{body}-result"


@app.process
def simple(ctx, body):
    return [ctx.step(ship, body), ctx.receive("go"), ctx.step(note, "end")]


@app.process
def booking(ctx, body):
    return ctx.transaction(engine, book)
