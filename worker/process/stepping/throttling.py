"""Making a step wait for its rate limit. limit.lua decides, and this does the waiting."""

import dataclasses
import math
import time
from typing import TYPE_CHECKING

from worker.codec import pack
from worker.model.errors import UsageError
from worker.model.rate_limits import Limit
from worker.model.settings import Settings
from worker.process.waits import checked_key, rest_until, until_closed
from worker.store import rate_limits
from worker.store.records import THROTTLED, TICKET, Failure, Record, now_ms
from worker.store.store import Store

if TYPE_CHECKING:
    from worker.process.stepping.steps import StepCall

_BRIEF, _PATIENT = 0.02, 0.25
"""How long a step may wait in memory. Only a few are patient at a time, and only after standing in line."""
_MOST_PATIENT = 1.0
"""One that has come back late waits as long as it was late, up to this. Its worker is behind, and lining up
again would only add to that."""
_SLACK = 0.1
"""An attempt that begins so much after its turn asks again, or a stall would let several go at once."""


class Limits:
    """A worker's rate limits. Any thread may use it."""

    def __init__(self, store: Store, settings: Settings, places: int) -> None:
        self.store = store
        self.patient: set[Throttle] = set()
        self.places = places
        self._listed_until: dict[str, float] = {}
        self._settings = settings

    def as_set(self, limit: Limit) -> Limit:
        changes = self._settings.for_limit(limit.name)
        return dataclasses.replace(limit, **changes) if changes else limit

    def is_to_be_listed(self, name: str) -> bool:
        """Once in each lease, in case Redis has lost its data, or a worker with another rate has gone."""
        if is_due := time.monotonic() >= self._listed_until.get(name, 0):
            self._listed_until[name] = time.monotonic() + self._settings.lease
        return is_due


class Throttle:
    """One call of a step that has a limit."""

    spares_attempt = False
    """Whether the next attempt comes before a cancel, as after a crash, even if it has to stand in line."""

    def __init__(self, call: "StepCall", limit: Limit) -> None:
        self._call = call
        self._limits = call.instance.host.limits
        self._limit = self._limits.as_set(limit)
        self._writer = self._limits.store.limit_writer(limit.name)
        self._ticket = call.instance.journal.records.get(TICKET + call.key)
        self._key = ""
        self._waited = 0
        self._late_by = 0.0
        self._turn: float | None = None
        """What Redis needs to take a turn back, until it has been used."""
        self._lapses_at, self._slack = math.inf, _SLACK

    def find_key(self) -> None:
        """Raises `UsageError`."""
        if self._limit.key is not None:
            args, kwargs = self._call.given
            try:
                value = self._limit.key(*args, **kwargs)
            except Exception as error:
                raise UsageError(
                    f"the key of limit {self._limit.name} raised {type(error).__name__}"
                ) from error
            self._key = checked_key(value, f"the key of limit {self._limit.name}")

    async def admit(self, started: float, attempts: int) -> bool:
        """Return once the next attempt may begin, or False if a cancel arrives instead."""
        instance, limits = self._call.instance, self._limits
        if limits.is_to_be_listed(self._limit.name):
            await instance.lane.write(limits.store.registry, rate_limits.register(self._limit))
        while self._ticket is None or await self._stand_in_line(self._ticket):
            if (wait_ms := await self._ask()) is None:
                await instance.checkpoints.check_lease()
                return True
            self._take_ticket(wait_ms, started, attempts)
        return False

    def begins_in_time(self) -> bool:
        if time.monotonic() > self._lapses_at:
            # On a worker that is always slower than the slack, no attempt would ever begin.
            self._waited, self._slack = 2, self._slack * 2
            return False
        self._waited, self._slack, self._turn, self._lapses_at = 0, _SLACK, None, math.inf
        return True

    async def hold(self, seconds: float) -> None:
        """Keep all steps from the key. This one then goes before the newcomers."""
        self._waited = 1
        await self._call.instance.lane.write(self._writer, rate_limits.hold(self._limit, self._key, seconds))

    async def _ask(self) -> int | None:
        """Return how long to stand in line, or None once the turn has come."""
        call, limits = self._call, self._limits
        share, patience = 0.75 if self._late_by > _PATIENT else 0.25, _BRIEF
        if self._waited and len(limits.patient) < limits.places * share:
            limits.patient.add(self)
            patience = min(max(self._late_by, _PATIENT), _MOST_PATIENT)
        try:
            asked = time.monotonic()
            missed, self._turn = self._turn, None
            answer, wait_ms, *turn = await call.instance.lane.write(
                self._writer, rate_limits.admit(self._limit, self._key, self._waited, patience, missed)
            )
            if answer == b"wait":
                return int(wait_ms)
            self._turn, self._lapses_at = turn[0], asked + wait_ms / 1000 + self._slack
            await rest_until(call, time.monotonic() + wait_ms / 1000)
            return None
        finally:
            limits.patient.discard(self)

    def _take_ticket(self, wait_ms: int, started: float, attempts: int) -> None:
        call, now = self._call, now_ms()
        if self.spares_attempt:
            call.instance.journal.write(call, "running", b"", started, attempts)
        elif call.entry is None or call.entry.state != "retrying":
            call.instance.journal.write(call, "retrying", Failure(THROTTLED, "").packed(), started, attempts)
        what = pack((self._limit.name, self._key))
        self._ticket = Record("ticket", what, now, now, min(self._waited + 1, 2), wait_ms)
        call.instance.checkpoints.record(TICKET + call.key, self._ticket)

    async def _stand_in_line(self, ticket: Record) -> bool:
        call = self._call
        was_spared, call.wait = call.is_spared, f":back-off:{call.key}:limit{ticket.ended}"
        call.is_spared |= self.spares_attempt
        closed = await until_closed(call, ticket.detail / 1000)
        for field in (call.wait, TICKET + call.key):
            call.instance.checkpoints.record(field, None)
        call.is_spared, call.wait, self._ticket, self._waited = was_spared, None, None, ticket.attempts
        self._late_by = (now_ms() - ticket.ended - ticket.detail) / 1000
        return closed.state != "interrupted"
