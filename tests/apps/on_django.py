"""The Django example, and further processes on its model. The example must be in the working directory."""

import os
import time
from contextlib import suppress

from django import db
from django.db import connection, transaction
from project.tasks import app

from tests.support.journal import note, pass_gate
from worker import Retry, step

once = step(retry=Retry(1))


def payments():
    from orders.models import Payment

    return Payment.objects


def insert(reference="a"):
    return payments().create(reference=reference, cents=1).pk


@once
def slow_insert():
    insert()
    time.sleep(0.05)


@once
async def async_insert():
    await payments().acreate(reference="a", cents=1)


app.process(name="plain")(lambda ctx, body: ctx.step(slow_insert))
app.process(name="outside_steps")(lambda ctx, body: payments().count())


@app.process
async def on_loop(ctx, body):
    await ctx.step(async_insert if body["async"] else slow_insert)


@once
def held():
    insert()
    note("held")
    pass_gate(os.getpid())
    return os.getpid()


app.process(name="frozen")(lambda ctx, body: ctx.transaction("default", held))


def send(statement):
    with connection.cursor() as cursor:
        cursor.execute(statement)


def break_a_rule():
    payments().create(reference=None, cents=1)


@step(retry=Retry(2, wait=0))
def misbehave(how):
    note("attempt", how=how)
    insert(how)
    if how == "raises":
        raise LookupError("no such account")
    if how == "catches":
        with suppress(db.IntegrityError):
            break_a_rule()
    if how == "savepoint":
        with suppress(db.IntegrityError), transaction.atomic():
            break_a_rule()
    if how == "set_rollback":
        transaction.set_rollback(True)
    if how == "commit()":
        transaction.commit()
    if how == "COMMIT":
        send("COMMIT")
    if how == "ROLLBACK":
        send("ROLLBACK")
        insert(how)
    if how == "closes":
        connection.close()
    if how == "on_commit":
        transaction.on_commit(lambda: note("committed") or 1 / 0)
    return how


@app.process
async def ending(ctx, how):
    return await ctx.transaction("default", misbehave, how)


@app.process
def misused(ctx, how):
    if how == "in atomic":
        with transaction.atomic():
            ctx.transaction("default", insert)
    if how == "publish in atomic":
        with transaction.atomic():
            ctx.publish("out", 1)
    if how == "step in atomic":
        with transaction.atomic():
            ctx.step(insert)
    ctx.transaction(*{"alias": ("defualt", insert), "async": ("default", async_insert)}[how])


@step(retry=Retry(1), timeout=0.5)
def outlast(how):
    if how == "lock":
        payments().update(cents=2)
    else:
        insert(how)
        transaction.on_commit(lambda: time.sleep(2))


app.process(name="timed")(lambda ctx, how: ctx.transaction("default", outlast, how))
