"""Django's connections and `ctx.transaction` on its ORM, in real workers on real databases."""

import random
import signal
import subprocess
import sys
import time

import pytest

from tests.project.test_services import copy_example
from tests.support import databases
from tests.support.databases import column, execute, on, slow
from tests.support.journal import until
from tests.support.stack import has_outcome
from worker import InstanceFailedError

engine, mariadb, postgres = databases.engine, databases.mariadb, databases.postgres

REFERENCES = "SELECT reference FROM orders_payment"


def python(stack, *arguments):
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=stack.folder,
        env=stack.environment(),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def project(stack, engine):
    """The example, migrated into the engine's database. Returns a function that adds to its settings."""
    copy_example("django_shop", stack.folder)
    url, backend = engine.url, {"sqlite": "sqlite3", "postgresql": "postgresql"}.get(engine.name, "mysql")
    database = {"ENGINE": f"django.db.backends.{backend}", "NAME": url.database, "USER": url.username or ""}
    database |= {"HOST": url.host or "", "PORT": url.port or "", "PASSWORD": url.password or ""}

    def add(line):
        with (stack.folder / "project/settings.py").open("a") as settings:
            print(line, file=settings)

    add(f"DATABASES = {{'default': {database}}}")
    if backend == "mysql":
        add("import pymysql; pymysql.install_as_MySQLdb()")
    execute(engine, "DROP TABLE IF EXISTS orders_payment", "DROP TABLE IF EXISTS django_migrations")
    python(stack, "manage.py", "migrate")
    return add


@pytest.mark.slow
@on("postgresql")
@pytest.mark.parametrize("max_age", [0, slow(None)])
def test_a_burst_and_dropped_connections_fail_no_message_on_a_stock_postgresql(
    stack, engine, project, max_age
):
    project(f"DATABASES['default'] |= {{'CONN_MAX_AGE': {max_age}, 'CONN_HEALTH_CHECKS': {max_age is None}}}")
    assert column(engine, "SHOW max_connections") == ["100"]
    stack.spawn("on_django")
    for round_, count in ((1, 250), (2, 20)):
        stack.amqp.publish("plain", *[{}] * count)
        stack.amqp.publish("on_loop", *[{"async": n % 2} for n in range(count)])
        stack.amqp.publish("outside_steps", *[{}] * 20)
        for name in ("plain", "on_loop", "outside_steps"):
            until(lambda: (each := stack.counts(name))["completed"] + each["failed"] == each["started"] > 0)  # noqa: B023
            done = 20 * round_ if name == "outside_steps" else 250 + 20 * (round_ - 1)
            stack.wait_counts(name, completed=done, failed=0)
        others = "FROM pg_stat_activity WHERE pid != pg_backend_pid() AND backend_type = 'client backend'"
        if max_age == 0:
            until(lambda: column(engine, f"SELECT count(*) {others}") == [0], "the connections to close")  # noqa: B023
        execute(engine, f"SELECT pg_terminate_backend(pid) {others}")
    assert len(column(engine, REFERENCES)) == 540


ENDINGS = {
    "raises": ("LookupError", 2),
    "catches": ("caught the error", 2),
    "set_rollback": ("caught the error", 2),
    "commit()": ("TransactionManagementError", 2),
    "ROLLBACK": ("was rolled back while its function ran", 1),
    "closes": ("transaction misbehave|closed", None),
    "COMMIT": ("committed by itself", 1),
}


def test_a_transaction_commits_whole_with_its_row_or_says_why_not(stack, engine, project):
    worker = stack.spawn("on_django")
    for how in ("nothing", "savepoint", "on_commit"):
        assert stack.client.start("ending", how).result(30) == how
    assert (len(stack.journal.read("committed")), len(worker.logged("hook_failed"))) == (1, 1)
    for how, (error, attempts) in ENDINGS.items():
        with pytest.raises(InstanceFailedError, match=error):
            stack.client.start("ending", how).result(30)
        assert attempts in (None, len(stack.journal.read("attempt", how=how)))
    assert column(engine, REFERENCES) == ["COMMIT", "nothing", "on_commit", "savepoint"]
    prune = "from project.tasks import app; print(app.client().prune_transactions('default', older_than=0))"
    assert python(stack, "-c", prune) == "3\n"


@pytest.mark.slow
def test_a_second_run_waits_for_a_frozen_one_and_takes_its_outcome(stack, engine, project):
    frozen = stack.spawn("on_django", lease=1)
    handle = stack.client.start("frozen", {})
    stack.journal.wait("held")
    frozen.freeze()
    second = stack.spawn("on_django", lease=1)
    until(lambda: second.logged("transaction_blocked"))
    stack.journal.open(frozen.pid)
    frozen.signal(signal.SIGCONT)
    assert (handle.result(30), column(engine, REFERENCES)) == (frozen.pid, ["a"])


@pytest.mark.slow
def test_300_payments_under_kills_leave_exactly_300_rows(stack, engine, project):
    redis, chance = stack.proxy(stack.redis_server), random.Random(3)
    settings = {"redis_url": redis.address, "concurrency": 8, "lease": 1, "max_recoveries": 50}
    references = [f"T{n:03}" for n in range(300)]
    for round_ in range(4):
        worker, before = stack.spawn("project.tasks:app", **settings), len(column(engine, REFERENCES))
        after_commit = redis.on(has_outcome, "hold") if round_ % 2 == 0 else None
        stack.amqp.publish("payments", *[{"reference": each, "cents": 1} for each in references[round_::4]])
        if after_commit:
            after_commit.wait()
        else:
            until(lambda: len(column(engine, REFERENCES)) > before)  # noqa: B023
            time.sleep(chance.uniform(0, 0.1))
        worker.kill()
    stack.spawn("project.tasks:app", **settings)
    assert stack.wait_counts("pay", completed=300, failed=0, timeout=90)["recoveries"] > 0
    assert column(engine, REFERENCES) == references


@pytest.mark.slow
@on("sqlite")
def test_mistakes_are_named_and_the_migration_matches_the_model(stack, engine, project):
    assert "No changes" in python(stack, "manage.py", "makemigrations", "--check", "--dry-run")
    stack.spawn("on_django")
    python(stack, "manage.py", "migrate", "checkpoint_worker", "zero")
    for process, how, error in [
        ("misused", "in atomic", "cannot run inside atomic"),
        ("misused", "step in atomic", "a step cannot run inside atomic"),
        ("misused", "publish in atomic", "nor can a message be sent there"),
        ("misused", "alias", "no alias 'defualt'.*default"),
        ("misused", "async", "make it a plain def"),
        ("ending", "nothing", "no table worker_transactions: run `manage.py migrate"),
    ]:
        with pytest.raises(InstanceFailedError, match=error):
            stack.client.start(process, how).result(30)
    assert column(engine, REFERENCES) == []


@pytest.mark.slow
@on("postgresql")
def test_a_timeout_says_when_the_writes_may_stand_and_frees_a_blocked_connection(stack, engine, project):
    stack.spawn("on_django")
    with pytest.raises(InstanceFailedError, match="may or may not have committed"):
        stack.client.start("timed", "slow on_commit").result(30)
    blocked = "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock'"
    with engine.begin() as other:
        other.exec_driver_sql("UPDATE orders_payment SET cents = 3")
        with pytest.raises(InstanceFailedError, match="is abandoned"):
            stack.client.start("timed", "lock").result(30)
        until(lambda: column(engine, blocked) == [0], "the abandoned statement to end")
