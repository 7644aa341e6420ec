"""`ctx.transaction`, on SQLite and on a real PostgreSQL and MariaDB."""

import asyncio
import random
import time
from dataclasses import dataclass

import pytest
from sqlalchemy.ext.asyncio import create_async_engine

from tests.support import databases
from tests.support.databases import INSERT, begin_explicitly, column, slow
from tests.support.journal import note, pass_gate, until
from tests.support.stack import ROOT, has_outcome
from worker import App, InstanceFailedError, Retry, current_step, step
from worker.servers import RedisServer

engine, mariadb, postgres = databases.engine, databases.mariadb, databases.postgres


@pytest.mark.slow
def test_500_transfers_under_random_kills_leave_exactly_500_rows(stack, engine, monkeypatch):
    monkeypatch.setenv("BANK_URL", engine.url.render_as_string(hide_password=False))
    redis, chance = stack.proxy(stack.redis_server), random.Random(15)
    example = f"{ROOT}/examples/transactions.py:app"
    settings = {"redis_url": redis.address, "concurrency": 8, "lease": 1, "max_recoveries": 50}
    references = [f"T{n:03}" for n in range(500)]
    killed_after_commit = 0

    for round_ in range(5):
        worker = stack.spawn(example, **settings)
        before = len(column(engine))
        # The only outcome of this process is stored right after its SQL commit.
        checkpoint = redis.on(has_outcome, "hold") if round_ % 2 == 0 else None
        batch = [{"reference": reference, "amount": 1} for reference in references[round_ * 100 :][:100]]
        stack.amqp.publish("transfers", *batch, *batch[:20])
        if checkpoint:
            checkpoint.wait()
        else:
            until(lambda: len(column(engine)) > before)  # noqa: B023
            time.sleep(chance.uniform(0, 0.1))
        worker.kill()
        rows = set(column(engine))
        unfinished = [stack.client.get(each.id) for each in stack.client.list(status="running")]
        killed_after_commit += sum(
            each.duplicate_key in rows and each.steps[0].state == "running" for each in unfinished
        )

    stack.spawn(example, **settings)
    stack.wait_counts("move_money", completed=500, failed=0, timeout=90)
    assert killed_after_commit >= 3
    assert column(engine) == references


@dataclass
class Booked:
    reference: str


KINDS = ["sync engine", "async engine", "async engine, plain function"]


@pytest.mark.parametrize(
    ("engine", "kind"),
    [
        *((database, kind) for database in ("sqlite", "sqlite+BEGIN", "postgresql") for kind in KINDS),
        slow("mariadb", "sync engine"),
    ],
    indirect=["engine"],
)
def test_sync_and_async_engines_commit_once_and_a_failed_attempt_rolls_back(stack, engine, kind, request):
    app, used = App(), engine
    if kind != "sync engine":
        used = create_async_engine(
            engine.url.set(drivername="sqlite+aiosqlite") if engine.name == "sqlite" else engine.url
        )
        app.on_shutdown(used.dispose)
        if request.node.callspec.params["engine"] == "sqlite+BEGIN":
            begin_explicitly(used.sync_engine)

    def finish(reference):
        assert current_step().attempt == 2
        return Booked(reference)

    @step(retry=Retry(wait=0))
    def book(connection, reference) -> Booked:
        connection.execute(INSERT, {"reference": reference})
        return finish(reference)

    @step(retry=Retry(wait=0))
    async def book_async(connection, reference) -> Booked:
        await connection.execute(INSERT, {"reference": reference})
        return finish(reference)

    function = book_async if kind == "async engine" else book

    @app.process
    async def on_loop(ctx, body):
        return (await ctx.transaction(used, function, "a")).reference

    @app.process
    def on_thread(ctx, body):
        return ctx.transaction(used, function, "b").reference

    stack.embed(app)
    assert [stack.client.start(process, {}).result(30) for process in (on_loop, on_thread)] == ["a", "b"]
    assert column(engine) == ["a", "b"]


def test_a_duplicate_commits_nothing(stack, engine):
    app = App()

    def book(connection, reference):
        note("book")
        connection.execute(INSERT, {"reference": reference})

    @app.process(first_checkpoint="manual")
    def job(ctx, body: dict):
        ctx.transaction(engine, book, body["reference"], duplicate_key=body["reference"])

    stack.embed(app)
    stack.amqp.publish("job", *[{"reference": "a"}] * 10)
    stack.wait_counts("job", completed=1, duplicates=9)
    assert (column(engine), stack.journal.events()) == (["a"], ["book"])


@pytest.mark.parametrize("engine", ["sqlite"], indirect=True)
@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("step inside", "transaction book calls ctx"),
        ("checkpoint inside", "transaction book calls ctx"),
        ("wait inside", "transaction book calls ctx"),
        ("step first", "transaction book cannot run beside a step, wait or checkpoint"),
        ("step second", "a step, wait or checkpoint cannot run beside a transaction"),
        ("wait second", "a step, wait or checkpoint cannot run beside a transaction"),
        ("autocommit", "not in AUTOCOMMIT"),
    ],
)
def test_misuse_is_a_clear_error(stack, engine, mistake, message):
    app = App()

    @app.process
    async def job(ctx, body):
        def book(connection):
            connection.execute(INSERT, {"reference": "x"})
            calls[mistake.removesuffix(" inside")]() if mistake.endswith("inside") else None

        calls = {"step": lambda: ctx.step(int), "checkpoint": ctx.checkpoint, "wait": lambda: ctx.sleep(1)}
        used = engine.execution_options(isolation_level="AUTOCOMMIT") if mistake == "autocommit" else engine
        together = [ctx.transaction(used, book)]
        if mistake.endswith(("first", "second")):
            together.insert(mistake.endswith("second"), calls[mistake.split()[0]]())
        await asyncio.gather(*together)

    stack.embed(app)
    with pytest.raises(InstanceFailedError, match=f"UsageError: .*{message}"):
        stack.client.start(job, {}).result(30)
    assert column(engine) == (["x"] if mistake.endswith("second") else [])


def test_pruning_keeps_every_row_that_an_instance_may_still_need(stack, engine):
    app = App()

    @app.process
    def job(ctx, body: dict):
        ctx.transaction(engine, lambda connection: None)
        if body["then"] == "restart":
            ctx.restart({"then": "wait"})
        if body["then"] == "wait":
            ctx.receive("never")
        assert body["then"] != "fail"

    stack.embed(app)
    ids = {then: stack.client.start(job, {"then": then}).id for then in ("end", "wait", "fail", "restart")}
    stack.wait_counts("job", completed=1, waiting=2, failed=1)
    assert stack.client.prune_transactions(engine) == 0
    assert stack.new_client(namespace="another").prune_transactions(engine, older_than=0) == 0
    assert stack.client.prune_transactions(engine, older_than=0) == 2
    kept = column(engine, "SELECT instance_id FROM worker_transactions")
    assert kept == sorted(ids[then] for then in ("wait", "fail", "restart"))


@pytest.mark.parametrize("engine", ["sqlite"], indirect=True)
@pytest.mark.parametrize("serial", [False, True])
def test_a_message_that_starts_afresh_after_redis_lost_it_does_not_commit_again(
    make_stack, rabbit, engine, serial
):
    stack, app = make_stack(rabbit, RedisServer()), App()

    @app.process(confirm="on_completion", serial=serial)
    def job(ctx, body):
        ctx.transaction(engine, lambda connection: connection.execute(INSERT, {"reference": "a"}).rowcount)
        ctx.step(lambda: (note("after", key=current_step().idempotency_key), pass_gate("go")))

    stack.embed(app)
    stack.amqp.publish("job", {}, message_id="m1")
    stack.journal.wait("after")
    stack.redis().flushall()
    stack.journal.open("go")
    assert len({each["key"] for each in stack.journal.wait("after", 2)}) == 1
    assert column(engine) == ["a"]
