"""A step whose outcome commits in the user's own SQL transaction."""

import hashlib
import math
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from worker.codec import decode, round_trip
from worker.model.errors import CodecError, LimitError, SealedError, UsageError
from worker.process.errors import has_timed_out, timed_out
from worker.process.instance import Instance
from worker.process.journal import mismatches
from worker.process.journal.identity import digests
from worker.process.sql.guarantee import BlockedError, Database, InDoubtError, Marker, commit_once
from worker.process.sql.libraries import library_for
from worker.process.step_options import define
from worker.process.stepping.steps import StepCall

_REST = 0.1
"""Seconds between two waits for a lock, in which other steps can have the connection."""


class TransactionCall(StepCall):
    """Runs its function through `commit_once`, and waits for as long as another run holds the step's row."""

    is_transaction = True
    _may_have_committed = _is_committing = False

    def __init__(
        self,
        instance: Instance,
        engine: Any,
        function: Callable[..., Any],
        args: Sequence[Any],
        key: str | None,
    ) -> None:
        given, library = define(function), library_for(engine)
        if given.is_async and not library.is_async:
            raise UsageError(f"transaction {given.name} is an async def, {library.needs_for_async}")
        if given.options.at_most_once:
            raise UsageError(f"transaction {given.name} commits once as it is: remove at_most_once")
        definition = replace(given, is_async=library.is_async)
        super().__init__(instance, definition, partial(self._run, math.inf), digests(args))
        instance.first_checkpoint.note_explicit(self, key)
        self._library, self._function, self._args, self.duplicate_key = library, function, args, key
        self._may_have_committed = self.entry is not None and self.entry.state == "running"
        """While so, the process is told of no failure to connect and of no cancel."""

    @property
    def given(self) -> tuple[Sequence[Any], dict[str, Any]]:
        return self._args, {}

    @property
    def is_cancellable(self) -> bool:
        return not self._may_have_committed and super().is_cancellable

    async def call_work(self, timeout: float | None) -> Any:
        try:
            return await self._outwait_locks(timeout)
        except TimeoutError as error:
            if not (has_timed_out(error) and self._is_committing):
                raise
            self._may_have_committed = True
            raise self._timed_out_in_doubt(timeout) from None
        except mismatches.MismatchError as mismatch:
            self.instance.journal.pause(mismatch)

    async def _outwait_locks(self, timeout: float | None) -> Any:
        """Wait for a lock a second at a time, all within one attempt."""
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        # A thread that is abandoned must keep the deadline of its own attempt.
        self.work = partial(self._run, deadline)
        with suppress(BlockedError):
            return await super().call_work(timeout)
        while True:
            await self._rest()
            if (left := deadline - time.monotonic()) <= 0:
                break
            try:
                with suppress(BlockedError):
                    return await super().call_work(None if timeout is None else left)
            except TimeoutError:
                if deadline - time.monotonic() > _REST:
                    raise  # the function's own
                break
        if self._may_have_committed:
            raise self._timed_out_in_doubt(timeout)
        raise timed_out(
            f"transaction {self.name} ran past its timeout of {timeout:g} s, having waited for the lock of "
            "another transaction. If that is a frozen worker's run of this step, it can still commit: end "
            "that worker, or raise the timeout"
        )

    def _timed_out_in_doubt(self, timeout: float | None) -> TimeoutError:
        return timed_out(
            f"transaction {self.name} ran past its timeout of {timeout:g} s, and may or may not have "
            "committed. Another attempt, or `worker retry`, finds out and does not write twice"
        )

    async def _rest(self) -> None:
        """Return if this worker may go on waiting.

        A cancel does not end the wait: the other run may commit, and the process must know to compensate.
        """
        self.instance.host.warn_once(
            f"transaction {self.name} waits for its database, or for the lock of another transaction. If "
            "this lasts, look for a frozen worker, a child that a dead worker has left, or an open session",
            "transaction_blocked",
        )
        self.in_user_code = False
        self.bell = self.instance.lane.bell()
        self.check_may_go_on(finishing=True)
        await self.bell.wait(_REST)
        # Only the answer to a write says that the instance has gone to another worker.
        await self.instance.checkpoints.commit(advanced=False)
        await self.confirm_lease()
        self.in_user_code = True

    def _run(self, deadline: float) -> Any:
        with self._outwaiting_doubt():
            commit = partial(self._commit_once, deadline)
            outcome = self._library.run(self._marker(), commit, self._function, self._args)
        return self._await(outcome) if self._library.is_async else outcome

    async def _await(self, outcome: Awaitable[Any]) -> Any:
        with self._outwaiting_doubt():
            return await outcome

    @contextmanager
    def _outwaiting_doubt(self) -> Iterator[None]:
        try:
            yield
        except InDoubtError:
            self._may_have_committed = True
            raise
        except self._library.unreachable as error:
            if self._may_have_committed:
                raise InDoubtError from error
            raise

    def _commit_once(self, deadline: float, database: Database, function: Callable[[], Any]) -> Any:
        result_type, cipher = self.definition.result_type, self.instance.host.cipher

        def check_is_awaited() -> None:
            if self.abandoned or time.monotonic() > deadline:
                raise BlockedError  # nobody waits for this thread any more, so it must not commit

        def run() -> bytes:
            self._may_have_committed = self._is_committing = False  # the row was not there
            check_is_awaited()
            if deadline < math.inf:  # or an abandoned thread could keep its connection for good
                database.limit_statements(deadline - time.monotonic() + 1)
            value = function()
            check_is_awaited()
            self._is_committing = True
            try:
                return cipher.seal(round_trip(value, result_type)[0])
            except LimitError as error:
                raise CodecError(str(error)) from None

        outcome = commit_once(database, self.name, run)
        try:
            return decode(cipher.open(outcome), result_type)
        except SealedError as error:
            raise mismatches.sealed(error) from None

    def _marker(self) -> Marker:
        instance = self.instance
        namespace = instance.process.policy.namespace
        # If Redis loses an instance whose delivery is held, the one started afresh must find these rows.
        afresh = instance.process.policy.confirming.late and instance.message.message_id
        owner = (afresh and instance.seed) or instance.id
        place = f"{namespace}/{owner}/{instance.restarts}/{self.salt}{self.key}"
        return Marker(hashlib.sha256(place.encode()).hexdigest(), namespace, instance.id, instance.restarts)
