"""Closing Django's connections once they are broken, or older than `CONN_MAX_AGE`."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from asgiref.sync import SyncToAsync
from django import db

from worker.model.errors import UsageError

log = logging.getLogger("worker")

# Django runs the queries of all async code on one thread, so this state is the OS process's too.
_async_steps: list[None] = []
_is_planned = False


def refuse_in_atomic() -> None:
    if any(each.in_atomic_block for each in db.connections.all(initialized_only=True)):
        raise UsageError(
            "a step cannot run inside atomic(), nor can a message be sent there, as a rollback would not "
            "undo its checkpoint: put atomic() inside the step, or use ctx.transaction"
        )


def around_step(step: object) -> Iterator[None]:
    users = _async_steps if _is_on_loop() else []
    with tidy():
        users.append(None)
        try:
            yield
        finally:
            users.pop()


@contextmanager
def tidy() -> Iterator[None]:
    close_old = _plan_for_shared_thread if _is_on_loop() else _close_old
    close_old()
    try:
        yield
    finally:
        close_old()


def _is_on_loop() -> bool:
    with suppress(RuntimeError):
        return bool(asyncio.get_running_loop())
    return False


def _plan_for_shared_thread() -> None:
    """That thread works in order, so this needs no waiting to come before the caller's next query."""
    global _is_planned
    if not _is_planned:
        _is_planned = True
        with suppress(RuntimeError):  # Python is exiting
            SyncToAsync.single_thread_executor.submit(_close_old_on_shared_thread)


def _close_old_on_shared_thread() -> None:
    global _is_planned
    _is_planned = False
    _close_old(only_broken=bool(_async_steps))  # another step may have a cursor open


def _close_old(*, only_broken: bool = False) -> None:
    for connection in db.connections.all(initialized_only=True):
        if connection.in_atomic_block or connection.connection is None:
            continue
        try:
            if not only_broken or (connection.errors_occurred and not connection.is_usable()):
                connection.close_if_unusable_or_obsolete()
        except db.Error as error:
            log.warning("cannot close a database connection: %s", error, extra={"event": "hook_failed"})
        connection.queries_log.clear()
