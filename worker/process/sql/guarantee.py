"""How a function's writes commit exactly once, whichever library talks to the database.

The step's row goes in first and the function's writes after it, in one transaction. The row's primary key
makes a second run wait for the first and then find its outcome. That holds only while the row and the writes
share one transaction, so most of this module is about noticing when they no longer do.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import NamedTuple, Protocol

from worker.model.errors import UsageError, WorkerError
from worker.process.calls import NotBegunError


class BlockedError(NotBegunError):
    """Another transaction holds a lock that the step's row needs. Trying again costs no attempt."""


class InDoubtError(BlockedError):
    """A commit was sent, and the database cannot yet say what became of it."""


class TransactionError(WorkerError):
    """An attempt has failed in a way that is safe to try again."""


class Marker(NamedTuple):
    """The step's row, before it has an outcome."""

    id: str
    namespace: str
    instance_id: str
    restarts: int


class Found(NamedTuple):
    outcome: bytes | None
    """None if the row was committed before its function had ended."""


class Database(Protocol):
    """One connection, used for one step's row."""

    marker: Marker

    def claim(self) -> bool:
        """Begin a transaction and insert the row. Returns False if it exists. May raise `BlockedError`."""

    def find(self) -> Found | None:
        """Roll back, and return the committed row if there is one. May raise `BlockedError`."""

    def watched_by(self, watch: "Watch") -> AbstractContextManager[None]:
        """Note which transaction is open, and tell the watch what is done to the connection meanwhile."""

    def limit_statements(self, seconds: float) -> None:
        """Have the database end each statement of this transaction after so long, if it can."""

    def has_ended(self, *, ask_server: bool) -> bool:
        """Whether the transaction is known to be over. The driver can often tell without asking."""

    def count_unasked_commits(self) -> int:
        """Return a number that grows with each write, if writes outside a transaction commit at once."""

    def can_commit(self) -> bool:
        """Whether the noted transaction is still open, and not aborted. Ask only once."""

    def can_undo(self) -> bool:
        """Whether the noted transaction is still open, even if aborted. Asking may undo its writes."""

    def is_transient(self, error: Exception) -> bool:
        """Whether the error is a deadlock or a lock timeout, or the connection has broken."""

    def store(self, outcome: bytes) -> bool:
        """Put the outcome into the row. Returns False if there is no row without one."""

    def commit(self) -> None: ...

    def roll_back(self) -> None:
        """Leave no transaction open, whatever state the connection is in."""


class Watch:
    """Follows the function's statements, and refuses any that would run outside its transaction.

    Checking at the end is too late: those could commit without the row, and the worker die before the check.
    """

    def __init__(self, database: Database, name: str) -> None:
        self.refusal: UsageError | None = None
        """Kept, since the function may catch it."""
        self.saw_rollback = False
        self._database, self._name = database, name
        self._statement_failed = False
        self._commits = 0

    @property
    def saw_the_end(self) -> bool:
        """Whether the last that the function did was to fail a statement or to roll back."""
        is_last = self._commits == self._database.count_unasked_commits()
        return is_last and (self._statement_failed or self.saw_rollback)

    def before_statement(self, statement: str) -> None:
        # The error of a deadlock that leaves a nested transaction causes a ROLLBACK TO on its way.
        if not statement.startswith("ROLLBACK TO"):
            self.check()
            if self._database.has_ended(ask_server=self._statement_failed):
                self.refusal = _rolled_back(self._name)
                raise self.refusal
        self._statement_failed, self._commits = True, self._database.count_unasked_commits()

    def after_statement(self) -> None:
        self._statement_failed = False

    def before_commit(self) -> None:
        self.check()
        self.refusal = UsageError(
            f"transaction {self._name} must not commit or roll back by itself: remove the commit, as the "
            "worker commits when the function returns"
        )
        raise self.refusal

    def before_rollback(self) -> None:
        self.saw_rollback, self._commits = True, self._database.count_unasked_commits()

    def check(self) -> None:
        if self.refusal is None and self.saw_rollback:
            self.refusal = _rolled_back(self._name)
        if self.refusal is not None:
            raise self.refusal


def commit_once(database: Database, name: str, function: Callable[[], bytes]) -> bytes:
    """Return the outcome of the one run of the function that commits: this one, or another."""
    try:
        if not database.claim():
            return _stored_outcome(database, name)
        outcome = _run(database, name, function)
        if not database.store(outcome):
            raise UsageError(
                f"transaction {name} changed its own row in worker_transactions: leave that table alone"
            )
        return _commit(database, name, outcome)
    except Exception:
        database.roll_back()
        raise


def _run(database: Database, name: str, function: Callable[[], bytes]) -> bytes:
    """Return the function's outcome, if all that it did is in the transaction that has the row."""
    watch = Watch(database, name)
    try:
        with database.watched_by(watch):
            outcome = function()
        watch.check()
        if database.can_commit():
            return outcome
    except Exception as error:
        if not watch.saw_rollback and database.can_undo():
            watch.check()
            raise
        # Another attempt is safe only if the function did nothing after the transaction had ended.
        is_safe = watch.refusal is None and (database.is_transient(error) or watch.saw_the_end)
        if _has_committed(database):
            raise _committed(database, name) from error
        if is_safe or error is watch.refusal:
            raise
        raise watch.refusal or _rolled_back(name) from error
    if database.can_undo():
        raise TransactionError(
            f"transaction {name} was aborted by a statement that failed, and its function caught the error, "
            "or called set_rollback. "
            "Let the error leave the function, or run that statement in a savepoint (begin_nested, "
            "or in Django a further atomic)"
        )
    raise _committed(database, name) if _has_committed(database) else _rolled_back(name)


def _commit(database: Database, name: str, outcome: bytes) -> bytes:
    try:
        database.commit()
    except Exception:
        # Only the answer may have been lost. Unlike a read, a claim waits for a commit that is under way.
        database.roll_back()
        try:
            is_absent = database.claim()
        except Exception as error:
            raise InDoubtError from error
        if is_absent:
            raise
        raise InDoubtError from None  # the row is there, and the next try reads it
    return outcome


def _stored_outcome(database: Database, name: str) -> bytes:
    found = database.find()
    if found is None:
        raise TransactionError(
            f"the row of transaction {name} was refused, but is not in worker_transactions. Give that table "
            "no constraint beyond the documented ones, and prune it with a longer older_than"
        )
    if found.outcome is None:
        raise _committed(database, name)
    return found.outcome


def _has_committed(database: Database) -> bool:
    # If the database cannot say now, the next attempt finds the row.
    with suppress(Exception):
        return database.find() == Found(None)
    return False


def _committed(database: Database, name: str) -> UsageError:
    return UsageError(
        f"transaction {name} committed by itself, before its outcome was known, so some of its writes may "
        "stand. Remove the COMMIT from the function, or the statement that commits implicitly, as TRUNCATE "
        "and other DDL do on MySQL, MariaDB and Oracle. To run it again, undo those writes and delete the "
        f"row {database.marker.id} from worker_transactions"
    )


def _rolled_back(name: str) -> UsageError:
    return UsageError(
        f"transaction {name} was rolled back while its function ran, and the function went on. It must not "
        "commit or roll back by itself, and must let the error of a deadlock or of ON CONFLICT ROLLBACK "
        "leave it, so that the step is tried again. If it wrote on the driver's own connection, check for "
        "those writes before a retry"
    )
