"""What differs between databases and their drivers, as plain SQL and error codes."""

import re
from typing import Any, NamedTuple

SAVEPOINT = "worker_transaction"


class LockTimeout(NamedTuple):
    read: str
    write: str
    """With a place for a value."""
    second: int
    """The value that means one second."""
    ends_with_transaction: bool = False


class Dialect(NamedTuple):
    lock_timeout: LockTimeout | None = None
    contention: frozenset[str] = frozenset()
    """The codes of lock timeouts, statement timeouts and deadlocks."""
    transaction_id: str | None = None
    """A query that tells transactions apart, where releasing a savepoint is not there to do it."""
    statement_limit: str | None = None
    """Sets a limit in ms for the rest of the transaction, unless there is one."""


_MYSQL = Dialect(
    LockTimeout("SELECT @@innodb_lock_wait_timeout", "SET SESSION innodb_lock_wait_timeout = {}", 1),
    frozenset({"1205", "1213", "1969"}),
)
_DIALECTS = {
    "sqlite": Dialect(
        LockTimeout("PRAGMA busy_timeout", "PRAGMA busy_timeout = {}", 1000),
        frozenset({"5", "261", "262", "517", "773"}),  # the kinds of SQLITE_BUSY, and a shared cache's lock
    ),
    "postgresql": Dialect(
        LockTimeout("SHOW lock_timeout", "SET LOCAL lock_timeout = '{}'", 1000, ends_with_transaction=True),
        frozenset({"55P03", "57014", "40001", "40P01"}),
        statement_limit="SELECT set_config('statement_timeout', '{}', true) "
        "WHERE current_setting('statement_timeout') = '0'",
    ),
    "mysql": _MYSQL,
    "mariadb": _MYSQL,
    "mssql": Dialect(
        LockTimeout("SELECT @@LOCK_TIMEOUT", "SET LOCK_TIMEOUT {}", 1000),
        frozenset({"1205", "1222", "40001", "HYT00"}),
        "SELECT CURRENT_TRANSACTION_ID()",
    ),
    "oracle": Dialect(
        None,  # an INSERT's wait for a row has no limit that a session could set
        frozenset({"54", "60", "2049", "8177", "30006"}),
        "SELECT DBMS_TRANSACTION.LOCAL_TRANSACTION_ID FROM DUAL",
    ),
}


def dialect_named(name: str) -> Dialect:
    return _DIALECTS.get(name, Dialect())


def error_codes(error: BaseException) -> set[str]:
    """Return the codes of a driver's error, from each place where some driver keeps one."""
    codes = [getattr(error, name, None) for name in ("sqlite_errorcode", "sqlstate", "pgcode", "errno")]
    match error.args:
        case [{"C": code}]:  # pg8000
            codes.append(code)
        case [str(state), str(text)]:  # ODBC
            codes += [state, *re.findall(r"\((\d+)\) \(SQL[A-Za-z]+\)", text)]
        case [first, *_]:  # a number, or Oracle's object
            codes.append(getattr(first, "code", first))
    return {str(code) for code in codes if isinstance(code, int | str)}


def is_in_transaction(driver: Any) -> bool | None:
    """Return what a driver's connection last heard from its server, or None if it does not say."""
    if hasattr(driver, "in_transaction"):  # sqlite3 and aiosqlite
        return bool(driver.in_transaction)
    if hasattr(driver, "server_status"):  # PyMySQL and its async kin
        return bool(driver.server_status & 1)
    if hasattr(driver, "is_in_transaction"):  # asyncpg
        return bool(driver.is_in_transaction())
    status = getattr(getattr(driver, "info", None), "transaction_status", None)  # psycopg
    return None if status is None else bool(status)
