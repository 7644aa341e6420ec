"""What the guarantee needs from a database, done with Django's ORM."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from datetime import datetime
from functools import partial
from typing import Any

from django import db
from django.apps import apps
from django.conf import settings
from django.db import transaction
from django.utils import timezone

from worker.model.errors import UsageError
from worker.model.limits import ROW_FORMAT
from worker.model.wording import suggest
from worker.process.sql.database import SqlDatabase
from worker.process.sql.dialects import error_codes
from worker.process.sql.guarantee import BlockedError, Found, Marker
from worker.process.sql.libraries import Commit, Row

log = logging.getLogger("worker")

_APP = "worker.contrib.django"


class DjangoOrm:
    is_async = False
    needs_for_async = "and Django has no async transactions: make it a plain def"
    unreachable: tuple[type[Exception], ...] = (db.OperationalError, db.InterfaceError, OSError)

    def __init__(self, alias: str) -> None:
        if "://" in alias:
            raise UsageError("ctx.transaction takes a SQLAlchemy engine or a Django alias first, not a URL")
        if not apps.ready:
            raise UsageError(
                "ctx.transaction takes a SQLAlchemy Engine or AsyncEngine first, or the alias of a Django "
                f"database once {_APP}.setup(app) has been called"
            )
        if not apps.is_installed(_APP):
            raise UsageError(f'transactions need "{_APP}" in INSTALLED_APPS: add it, and run `migrate`')
        if alias not in db.connections:
            raise UsageError(
                f"Django's DATABASES has no alias {alias!r}{suggest(alias, list(db.connections))}"
            )
        self._alias = alias
        self._model = apps.get_model("checkpoint_worker", "Transaction")

    def run(self, marker: Marker, commit: Commit, function: Callable[..., Any], args: Sequence[Any]) -> Any:
        connection = db.connections[self._alias]
        if connection.in_atomic_block or not connection.settings_dict["AUTOCOMMIT"]:
            raise UsageError(
                "ctx.transaction commits by itself, so it cannot run inside atomic(), or on a database whose "
                "AUTOCOMMIT is False"
            )
        with closing(DjangoDatabase(connection, self._model, marker)) as database:
            return commit(database, partial(function, *args))

    def rows(self, namespace: str, before: datetime, after: str, limit: int) -> list[tuple[str, Row]]:
        before = before if settings.USE_TZ else timezone.make_naive(before)
        old = self._model.objects.using(self._alias).filter(namespace=namespace, created_at__lt=before)
        page = old.filter(id__gt=after).order_by("id").values_list("namespace", *Row._fields)[:limit]
        return [(row[0], Row(*row[1:])) for row in page]

    def delete(self, ids: list[str]) -> int:
        rows = self._model.objects.using(self._alias)
        # For a list of keys InnoDB may scan the table, and so wait for the row of every open transaction.
        batches = [[each] for each in ids] if db.connections[self._alias].vendor == "mysql" else [ids]
        return sum(rows.filter(id__in=each).delete()[0] for each in batches)


class DjangoDatabase(SqlDatabase):
    """The guarantee's `Database`. Its transaction is an `atomic` block, so Django refuses a commit inside."""

    refusals = db.Error

    def __init__(self, connection: Any, model: Any, marker: Marker) -> None:
        super().__init__({"microsoft": "mssql"}.get(connection.vendor, connection.vendor), marker)
        self._connection = connection
        self._model = model
        self._rows = model.objects.using(connection.alias)
        self._atomic = ExitStack()
        self._has_committed = False
        self._driver_autocommits = self._is_sqlite

    def claim(self) -> bool:
        row = self._model(**self.marker._asdict(), format=ROW_FORMAT, created_at=timezone.now())
        try:
            with self._begin_impatiently():
                self._rows.bulk_create([row])  # which sends no signals
        except db.IntegrityError:
            return False
        except (db.ProgrammingError, db.OperationalError):
            self._check_table()
            raise
        self._connection.on_commit(partial(setattr, self, "_has_committed", True))
        return True

    def find(self) -> Found | None:
        self.roll_back()
        with self._begin_impatiently():
            found = list(self._rows.filter(id=self.marker.id).values_list("outcome", flat=True))
        return Found(None if found[0] is None else bytes(found[0])) if found else None

    def can_commit(self) -> bool:
        # After an error that the function has caught, leaving the block would roll back without a word.
        return not self._connection.needs_rollback and super().can_commit()

    def is_transient(self, error: Exception) -> bool:
        return self._is_contention(error) or self._has_broken(error)

    def store(self, outcome: bytes) -> bool:
        return bool(self._unfinished.update(outcome=outcome))

    def commit(self) -> None:
        try:
            self._atomic.close()
        except Exception:
            if not self._has_committed:
                raise
            log.exception("an on_commit function failed after its commit", extra={"event": "hook_failed"})

    def roll_back(self) -> None:
        if self._connection.in_atomic_block:
            self._connection.set_rollback(True)
        with suppress(db.Error):  # Django drops a connection that cannot roll back, and opens another
            self._atomic.close()

    def close(self) -> None:
        self.roll_back()
        if self._connection.errors_occurred:
            self._connection.close_if_unusable_or_obsolete()

    @property
    def _unfinished(self) -> Any:
        return self._rows.filter(id=self.marker.id, outcome=None)

    @property
    def _is_usable(self) -> bool:
        driver = self._connection.connection
        if driver is None or self._connection.closed_in_transaction:
            return False
        # Django's own test sends a query, which an aborted PostgreSQL transaction refuses.
        return not driver.closed if hasattr(driver, "closed") else bool(self._connection.is_usable())

    def _has_broken(self, error: Exception) -> bool:
        return isinstance(error, db.Error) and not self._is_usable

    def _is_contention(self, error: Exception) -> bool:
        codes = error_codes(error.__cause__) if isinstance(error, db.Error) and error.__cause__ else ()
        return not self._dialect.contention.isdisjoint(codes)

    def _send(self, statement: str) -> Any:
        """Past Django's cursor, which refuses every statement once one has failed."""
        with self._connection.wrap_database_errors, closing(self._connection.create_cursor()) as cursor:
            cursor.execute(statement)
            return cursor.fetchall()[0][0] if cursor.description else None

    def _has_unfinished_row(self) -> bool:
        return bool(self._unfinished.select_for_update().values_list("id"))

    def _listening(self) -> AbstractContextManager[None]:
        def tell(execute: Callable[..., Any], statement: object, *rest: Any) -> Any:
            if (watch := self._watch) is None:
                return execute(statement, *rest)
            watch.before_statement(str(statement))
            result = execute(statement, *rest)
            watch.after_statement()
            return result

        listening: AbstractContextManager[None] = self._connection.execute_wrapper(tell)
        return listening

    @contextmanager
    def _begin_impatiently(self) -> Iterator[None]:
        """Begin a transaction. Inside the block, a wait for a lock soon ends in `BlockedError`."""
        connection, setting = self._connection, self._dialect.lock_timeout
        try:
            connection.close_if_health_check_failed()
            connection.ensure_connection()
            self._driver = connection.connection
            with ExitStack() as impatience:
                is_local = setting is not None and setting.ends_with_transaction
                if not is_local:
                    impatience.enter_context(self._short_lock_timeout())
                self._atomic.enter_context(transaction.atomic(connection.alias))
                if is_local:
                    impatience.enter_context(self._short_lock_timeout())
                yield
        except db.Error as error:
            if self._is_contention(error):
                raise BlockedError from error
            raise

    def _check_table(self) -> None:
        self.roll_back()
        with suppress(db.Error):
            table, connection = self._model._meta.db_table, self._connection
            if table not in connection.introspection.table_names():
                raise UsageError(
                    f"database {connection.alias} has no table {table}: run `manage.py migrate "
                    f"--database {connection.alias}`"
                ) from None
