"""The table of `ctx.transaction` and its pruning, on each kind of database."""

import re
from datetime import UTC, datetime

import pytest
from sqlalchemy import create_engine, event
from sqlalchemy.dialects import mssql, mysql, oracle, postgresql
from sqlalchemy.schema import CreateTable

from tests.support import databases
from tests.support.databases import MARIADB, column, execute, on
from tests.support.journal import until
from tests.support.stack import ROOT
from worker import App
from worker.client.pruning import delete_rows
from worker.process.sql.table import TABLE

engine, mariadb, postgres = databases.engine, databases.mariadb, databases.postgres


def definition(dialect):
    return " ".join(str(CreateTable(TABLE).compile(dialect=dialect)).split())


@pytest.mark.parametrize(
    ("dialect", "outcome", "created_at"),
    [
        (mssql.dialect(deprecate_large_types=True), "VARBINARY(max)", "DATETIMEOFFSET"),
        (mssql.dialect(deprecate_large_types=False), "VARBINARY(max)", "DATETIMEOFFSET"),
        (oracle.dialect(), "BLOB", "DATE"),
        (mysql.dialect(), "LONGBLOB", "DATETIME"),
        (create_engine("mariadb+pymysql://").dialect, "LONGBLOB", "DATETIME"),
        (postgresql.dialect(), "BYTEA", "TIMESTAMP WITH TIME ZONE"),
    ],
)
def test_the_table_has_the_types_that_the_manual_gives(dialect, outcome, created_at):
    dialect.server_version_info = (16,)
    assert re.search(
        rf"outcome {re.escape(outcome)}( NULL)?, created_at {created_at} NOT", definition(dialect)
    )
    assert f"| `{outcome}` | `{created_at}` |" in (ROOT / "docs/transactions.md").read_text()


def use(stack, engine, outcome=None):
    """Complete an instance with one transaction."""
    app = App()

    @app.process
    def job(ctx, body):
        return ctx.transaction(engine, lambda connection: outcome) == outcome

    stack.embed(app)
    assert stack.client.start(job, {}).result(30)


@on("sqlite")
@pytest.mark.parametrize(
    ("dialect", "limit"), [(mssql.dialect(), "TOP 500"), (oracle.dialect(), "FETCH FIRST 500")]
)
def test_the_statements_suit_sql_server_and_oracle(stack, engine, dialect, limit):
    """Those servers do not run here, so what SQLite was asked is compiled for them."""
    compiled = []

    @event.listens_for(engine, "before_execute")
    def compile_too(connection, statement, many, parameters, options):
        if getattr(statement, "is_dml", False) or getattr(statement, "is_select", False):
            keys = list(parameters) or None
            compiled.append(statement.compile(dialect=dialect, column_keys=keys))

    use(stack, engine)
    assert stack.client.prune_transactions(engine, older_than=0) == 1
    expanded = [each.construct_expanded_state(dict.fromkeys(required(each), "x")) for each in compiled]
    assert {each.statement.split()[0] for each in expanded} == {"INSERT", "UPDATE", "SELECT", "DELETE"}
    assert all(limit in each.statement for each in expanded if "ORDER BY" in each.statement)
    # Oracle reads an empty string as NULL, and cannot compare a BLOB.
    assert [each.statement for each in expanded if "" in each.parameters.values()] == []
    assert [each.statement for each in expanded if re.search("WHERE.*outcome [=!<>]", each.statement)] == []


def required(compiled):
    return [name for bind, name in compiled.bind_names.items() if bind.required]


def rows(namespace, numbers):
    row = {"namespace": namespace, "instance_id": "i", "restarts": 0, "format": 1, "outcome": b"\xc0"}
    return [
        row | {"id": f"{number:064x}", "created_at": datetime(2020, 1, 1, tzinfo=UTC)} for number in numbers
    ]


@on("sqlite", MARIADB)
def test_pruning_goes_through_every_page_and_leaves_a_namespace_that_differs_in_case(engine):
    with engine.begin() as connection:
        TABLE.create(connection)
        connection.execute(TABLE.insert(), rows("Shop", range(600)) + rows("shop", range(600, 1800)))
    assert delete_rows(engine, "shop", datetime.now(UTC), lambda found: found) == 1200
    assert column(engine, "SELECT namespace FROM worker_transactions") == ["Shop"] * 600


@on(MARIADB)
def test_pruning_does_not_wait_for_an_open_transaction(engine):
    with engine.begin() as connection:
        TABLE.create(connection)
        connection.execute(TABLE.insert(), rows("shop", range(1, 400)))
    execute(engine, "ANALYZE TABLE worker_transactions")
    with engine.connect() as frozen:
        frozen.execute(TABLE.insert(), rows("shop", [0]))
        execute(engine, "SET innodb_lock_wait_timeout = 1")
        assert delete_rows(engine, "shop", datetime.now(UTC), lambda found: found) == 399


@on(MARIADB)
@pytest.mark.parametrize(("writer", "pruner"), [("-11:00", "+12:00"), ("+12:00", "-11:00")])
def test_the_age_of_a_row_does_not_depend_on_time_zones(stack, engine, writer, pruner):
    execute(engine, f"SET time_zone = '{writer}'")
    use(stack, engine)
    execute(engine, f"SET time_zone = '{pruner}'")
    assert stack.client.prune_transactions(engine, older_than="1m") == 0
    assert stack.client.prune_transactions(engine, older_than=0) == 1


@on(MARIADB)
def test_the_table_is_innodb_whatever_the_default_and_holds_a_large_outcome(stack, engine):
    execute(engine, "SET default_storage_engine = MyISAM, sql_mode = ''")
    outcome = bytes(range(256)) * 4096
    use(stack, engine, outcome)
    assert column(engine, "SELECT outcome FROM worker_transactions")[0].endswith(outcome)
    query = "SELECT engine FROM information_schema.tables WHERE table_name = 'worker_transactions'"
    assert column(engine, query) == ["InnoDB"]


@pytest.mark.slow
def test_the_table_and_the_rows_of_the_first_release_keep_working(stack, engine, monkeypatch):
    monkeypatch.setenv("BANK_URL", engine.url.render_as_string(hide_password=False))
    redis = stack.proxy(stack.redis_server)
    released = stack.spawn("bank", released=True, lease=1, redis_url=redis.address)
    stack.amqp.publish("transfer", {})
    stack.journal.wait("book")
    redis.refuse()  # so that the commit is never checkpointed
    stack.journal.open(released.pid)
    until(lambda: column(engine) == ["a"], "the commit")
    released.kill()

    current = stack.spawn("bank")
    stack.journal.open(current.pid)
    stack.wait_counts("transfer", completed=1)
    assert stack.only().result == released.pid
    assert stack.client.start("transfer", {}).result(30) == current.pid
    assert column(engine) == ["a", "a"]
    assert stack.client.prune_transactions(engine, older_than=0) == 2
