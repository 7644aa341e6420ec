"""The part of the guarantee's `Database` that is plain SQL, whichever library sends it."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, ClassVar

from worker.process.sql.dialects import SAVEPOINT, dialect_named, is_in_transaction
from worker.process.sql.guarantee import Marker, Watch


class SqlDatabase:
    refusals: ClassVar[type[Exception]]
    """What the library raises for a statement that the database has refused."""

    def __init__(self, dialect: str, marker: Marker) -> None:
        self.marker = marker
        self._dialect = dialect_named(dialect)
        self._is_sqlite = dialect == "sqlite"
        self._driver: Any = None
        self._driver_autocommits = self._driver_tells = False
        self._transaction_id: object = None
        self._watch: Watch | None = None

    @property
    def _is_usable(self) -> bool:
        raise NotImplementedError

    def _has_broken(self, error: Exception) -> bool:
        raise NotImplementedError

    def is_transient(self, error: Exception) -> bool:
        raise NotImplementedError

    def _send(self, statement: str) -> Any:
        """Return the first value that a statement gives, if it gives any."""
        raise NotImplementedError

    def _send_to_driver(self, statement: str) -> Any:
        """Like `_send`, but the library begins no transaction for it."""
        return self._send(statement)

    def _has_unfinished_row(self) -> bool:
        """Lock the row. A plain read would fix a REPEATABLE READ snapshot before the function does."""
        raise NotImplementedError

    def _listening(self) -> AbstractContextManager[None]:
        """Tell `_watch`, while there is one, what is done to the connection."""
        raise NotImplementedError

    @contextmanager
    def watched_by(self, watch: Watch) -> Iterator[None]:
        if self._dialect.transaction_id:
            self._transaction_id = self._send(self._dialect.transaction_id)
        else:
            self._send(f"SAVEPOINT {SAVEPOINT}")  # it ends with its transaction, however that ends
        self._driver_tells = bool(is_in_transaction(self._driver))
        self._watch = watch
        try:
            with self._listening():
                yield
        finally:
            self._watch = None

    def limit_statements(self, seconds: float) -> None:
        if self._dialect.statement_limit:
            self._send(self._dialect.statement_limit.format(min(round(seconds * 1000), 2**31 - 1)))

    def has_ended(self, *, ask_server: bool) -> bool:
        if self._driver_tells and not is_in_transaction(self._driver):
            return True
        if ask_server:
            watch, self._watch = self._watch, None
            try:
                return not self._has_unfinished_row()
            except self.refusals as error:
                if self.is_transient(error):
                    raise
                # It is aborted, as the function's own statement will now be told.
            finally:
                self._watch = watch
        return False

    def count_unasked_commits(self) -> int:
        return self._driver.total_changes if self._driver_autocommits and self._is_usable else 0

    def can_commit(self) -> bool:
        return self._is_same_transaction(f"RELEASE SAVEPOINT {SAVEPOINT}")

    def can_undo(self) -> bool:
        with suppress(Exception):
            return self._is_same_transaction(f"ROLLBACK TO SAVEPOINT {SAVEPOINT}")
        return False

    def _is_same_transaction(self, use_savepoint: str) -> bool:
        try:
            if self._dialect.transaction_id:
                return bool(self._send(self._dialect.transaction_id) == self._transaction_id)
            self._send(use_savepoint)
        except self.refusals as error:
            if self._has_broken(error):
                raise
            return False
        return True

    @contextmanager
    def _short_lock_timeout(self) -> Iterator[None]:
        setting = self._dialect.lock_timeout
        if setting is None:
            yield
            return
        # On SQLite even the BEGIN can wait, so the timeout must be set before it.
        send = self._send_to_driver if self._is_sqlite else self._send
        restore = setting.write.format(send(setting.read))
        try:
            send(setting.write.format(setting.second))
            yield
            send(restore)
        except BaseException:
            if self._is_usable and not setting.ends_with_transaction:
                send(restore)
            raise
