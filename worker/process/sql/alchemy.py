"""What the guarantee needs from a database, done with SQLAlchemy."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, AsyncExitStack, closing, contextmanager, nullcontext
from datetime import UTC, datetime
from typing import Any
from weakref import WeakSet

import sqlalchemy as sql
from sqlalchemy.exc import DBAPIError, IntegrityError, SQLAlchemyError

from worker.model.errors import UsageError
from worker.model.limits import ROW_FORMAT
from worker.process.sql.database import SqlDatabase
from worker.process.sql.dialects import dialect_named, error_codes, is_in_transaction
from worker.process.sql.guarantee import BlockedError, Found, Marker
from worker.process.sql.libraries import Commit, Row
from worker.process.sql.table import TABLE
from worker.process.step_options import define

_THIS_ROW = TABLE.c.id == sql.bindparam("row_id")
_INSERT = TABLE.insert()
_FIND = sql.select(TABLE.c.outcome).where(_THIS_ROW)
_STORE = TABLE.update().where(_THIS_ROW, TABLE.c.outcome.is_(None))
_FIND_UNFINISHED = sql.select(TABLE.c.id).where(_THIS_ROW, TABLE.c.outcome.is_(None)).with_for_update()

_AUTOCOMMIT = (
    "ctx.transaction needs real transactions: give it an engine that is not in AUTOCOMMIT. On SQLite, a "
    'driver with isolation_level=None needs a "begin" event that sends BEGIN, and autocommit=True never works'
)

_prepared: "WeakSet[sql.Engine]" = WeakSet()


class Alchemy:
    needs_for_async = "so it needs an AsyncEngine"
    unreachable: tuple[type[Exception], ...] = (
        sql.exc.OperationalError,
        sql.exc.InterfaceError,
        sql.exc.TimeoutError,
        OSError,
    )

    def __init__(self, engine: Any) -> None:
        self.is_async = hasattr(engine, "sync_engine")
        if not self.is_async and not isinstance(engine, sql.Engine):
            raise UsageError(
                "ctx.transaction takes a SQLAlchemy Engine or AsyncEngine first, or a Django alias"
            )
        self._engine = engine

    def run(self, marker: Marker, commit: Commit, function: Callable[..., Any], args: Sequence[Any]) -> Any:
        if self.is_async:
            return self._run_async(marker, commit, function, args)
        with blocked_by_contention(self._engine.dialect):  # a "connect" event can meet SQLite's lock
            connection = self._engine.connect()
        with connection:
            return commit(AlchemyDatabase(connection, marker), lambda: function(connection, *args))

    async def _run_async(
        self, marker: Marker, commit: Commit, function: Callable[..., Any], args: Sequence[Any]
    ) -> Any:
        from sqlalchemy.util import await_only

        def work(plain: sql.Connection) -> Any:
            if define(function).is_async:
                return commit(AlchemyDatabase(plain, marker), lambda: await_only(function(connection, *args)))
            return commit(AlchemyDatabase(plain, marker), lambda: function(plain, *args))

        async with AsyncExitStack() as stack:
            with blocked_by_contention(self._engine.dialect):
                connection = await stack.enter_async_context(self._engine.connect())
            return await connection.run_sync(work)

    def rows(self, namespace: str, before: datetime, after: str, limit: int) -> list[tuple[str, Row]]:
        if self.is_async:
            raise UsageError("prune_transactions takes a plain SQLAlchemy Engine, not an AsyncEngine")
        if not sql.inspect(self._engine).has_table(TABLE.name):
            return []
        page = sql.select(TABLE.c.namespace, TABLE.c.id, TABLE.c.instance_id, TABLE.c.restarts)
        page = page.where(TABLE.c.namespace == namespace, TABLE.c.created_at < before, TABLE.c.id > after)
        with self._engine.connect() as connection:
            found = connection.execute(page.order_by(TABLE.c.id).limit(limit)).all()
        return [(row[0], Row(*row[1:])) for row in found]

    def delete(self, ids: list[str]) -> int:
        # For a list of keys InnoDB may scan the table, and so wait for the row of every open transaction.
        batches = [[each] for each in ids] if self._engine.name in ("mysql", "mariadb") else [ids]
        with self._engine.begin() as connection:
            return sum(
                connection.execute(TABLE.delete().where(TABLE.c.id.in_(each))).rowcount for each in batches
            )


class AlchemyDatabase(SqlDatabase):
    """The guarantee's `Database`. With an async engine, it is used inside `run_sync`."""

    refusals = DBAPIError

    def __init__(self, connection: sql.Connection, marker: Marker) -> None:
        super().__init__(connection.dialect.name, marker)
        self._connection = connection
        self._this_row = {"row_id": marker.id}

    def claim(self) -> bool:
        connection = self._connection
        self._driver = connection.connection.driver_connection
        if connection.engine not in _prepared:
            self._prepare()
        row = self.marker._asdict() | {"format": ROW_FORMAT, "created_at": datetime.now(UTC)}
        try:
            with self._begin_impatiently():
                connection.execute(_INSERT, row)
        except IntegrityError:
            return False
        return True

    def find(self) -> Found | None:
        self.roll_back()
        with self._begin_impatiently():
            row = self._connection.execute(_FIND, self._this_row).first()
        return None if row is None else Found(row.outcome)

    def is_transient(self, error: Exception) -> bool:
        return self._connection.invalidated or _is_contention(error, self._connection.dialect)

    def store(self, outcome: bytes) -> bool:
        # SQL Server under NOCOUNT says -1.
        return self._connection.execute(_STORE, self._this_row | {"outcome": outcome}).rowcount != 0

    def commit(self) -> None:
        self._connection.commit()

    def roll_back(self) -> None:
        connection = self._connection
        try:
            connection.rollback()
            if self._is_usable:
                # After a commit that failed, SQLAlchemy takes the transaction for ended and sends nothing.
                connection.connection.rollback()
        except Exception:
            if self._is_usable:
                connection.invalidate()

    @property
    def _is_usable(self) -> bool:
        return not (self._connection.closed or self._connection.invalidated)

    def _has_broken(self, error: Exception) -> bool:
        return isinstance(error, DBAPIError) and error.connection_invalidated

    def _has_unfinished_row(self) -> bool:
        return self._connection.execute(_FIND_UNFINISHED, self._this_row).first() is not None

    def _listening(self) -> AbstractContextManager[None]:
        """The listeners stay with the connection, which is not used again."""
        watch = self._watch
        assert watch is not None
        self._listen("before_cursor_execute", lambda _, __, text, *rest: watch.before_statement(text))
        self._listen("after_cursor_execute", lambda *_: watch.after_statement())
        self._listen("commit", lambda _: watch.before_commit())
        self._listen("rollback", lambda _: watch.before_rollback())
        return nullcontext()

    def _listen(self, event: str, tell: Callable[..., None]) -> None:
        sql.event.listen(self._connection, event, lambda *args: tell(*args) if self._watch else None)

    def _send(self, statement: str) -> Any:
        result = self._connection.exec_driver_sql(statement, execution_options={"stream_results": False})
        return result.scalar() if result.returns_rows else None

    def _send_to_driver(self, statement: str) -> Any:
        with closing(self._connection.connection.cursor()) as cursor:
            cursor.execute(statement)
            return cursor.fetchall()[0][0] if cursor.description else None

    @contextmanager
    def _begin_impatiently(self) -> Iterator[None]:
        """Begin a transaction. Inside the block, a wait for a lock soon ends in `BlockedError`."""
        with blocked_by_contention(self._connection.dialect), self._short_lock_timeout():
            if not self._connection.in_transaction():
                self._connection.begin()
            self._refuse_autocommit()
            yield

    def _refuse_autocommit(self) -> None:
        connection = self._connection
        try:
            autocommits = connection.dialect.detect_autocommit_setting(connection.connection.dbapi_connection)  # type: ignore[arg-type]
        except (NotImplementedError, AttributeError):
            autocommits = connection.get_execution_options().get("isolation_level") == "AUTOCOMMIT"
        # SQLAlchemy's recipe for SQLite leaves the driver in that mode, and sends BEGIN from an event.
        if autocommits and not (self._is_sqlite and is_in_transaction(self._driver)):
            raise UsageError(_AUTOCOMMIT)
        self._driver_autocommits = autocommits

    def _prepare(self) -> None:
        connection = self._connection
        if self._is_sqlite and not is_in_transaction(self._driver):
            # With autocommit=True, the driver ignores commit() and rollback(), even after a BEGIN.
            self._send_to_driver("BEGIN")
            connection.connection.rollback()
            if is_in_transaction(self._driver):
                self._send_to_driver("ROLLBACK")
                raise UsageError(_AUTOCOMMIT)
        try:
            with self._begin_impatiently():
                TABLE.create(connection, checkfirst=True)
            with blocked_by_contention(connection.dialect):
                connection.commit()
        except SQLAlchemyError:
            # Another worker may have created it in the same moment.
            self.roll_back()
            with self._begin_impatiently():
                exists = sql.inspect(connection).has_table(TABLE.name)
            if not exists:
                raise
            self.roll_back()
        _prepared.add(connection.engine)


def _is_contention(error: Exception, dialect: sql.Dialect) -> bool:
    cause = error.orig if isinstance(error, DBAPIError) and error.orig else error
    codes = error_codes(cause) if isinstance(cause, dialect.loaded_dbapi.Error) else ()
    return not dialect_named(dialect.name).contention.isdisjoint(codes)


@contextmanager
def blocked_by_contention(dialect: sql.Dialect) -> Iterator[None]:
    """For the worker's own statements, and never around the user's function."""
    try:
        yield
    except Exception as error:
        if _is_contention(error, dialect):
            raise BlockedError from error
        raise
