"""Keeping a process's schedule in Redis as the newest workers have it, and starting its ticks."""

import asyncio
import hashlib
import time

from worker.codec import pack_raw
from worker.process.definition import Process
from worker.process.policy import Policy
from worker.runtime.core import Core, log
from worker.store import schedules
from worker.store.schedules import REMOVED, StoredSchedule

_MARKS_KEPT = 50
_CATCHING_UP = 0.05


class Timetable:
    """It does nothing until this worker or Redis has a schedule for the process."""

    def __init__(self, core: Core, policy: Policy) -> None:
        self._core = core
        self._policy = policy
        self._writer = core.store.writer(policy.all_partitions[0])
        self._began = time.monotonic()
        self._is_running = False
        process = core.catalog.latest.get(policy.name)
        self._mark: str | None
        self._mark, self._start = _stored_form(process, core) if process else (None, b"")
        """The mark is None in a worker that only sweeps, and so has no say."""

    async def start(self) -> None:
        if self._policy.schedule:
            await self._look()
            self.run()

    def run(self) -> None:
        if not self._is_running:
            self._is_running = True
            self._core.loops.keep(self._keep)

    async def _keep(self) -> None:
        longest = min(self._core.settings.sweep_interval, self._core.settings.lease / 4)
        while not self._core.stopping:
            stored, now = await self._look()
            is_ticking = stored.rule and self._core.ticks_by_itself and not self._core.stopping
            wait = await self._tick(stored, now) if is_ticking else longest
            await asyncio.sleep(min(wait, longest))

    async def _look(self) -> tuple[StoredSchedule, int]:
        while True:
            age = round((time.monotonic() - self._began) * 1000)
            _, now, fields = await self._writer.write(schedules.look(self._mark, age))
            stored = StoredSchedule.read(fields)
            if not self._replaces(stored, now, now - age):
                return stored, now
            await self._writer.write(schedules.replace(stored, self._fields(stored, now, now - age)))

    def _replaces(self, stored: StoredSchedule, now: int, began: int) -> bool:
        """A new schedule counts at once. A removal or a rollback could be an old worker that has restarted,
        so it counts once no worker has the stored one."""
        if self._mark in (None, stored.mark or REMOVED):
            return False
        is_deserted, version = stored.held_until < now, self._policy.version
        if began > stored.since:
            is_new = self._mark != REMOVED and self._mark not in stored.seen.split()
            return is_deserted or version > stored.version or (is_new and version == stored.version)
        if stored.held_until + 60_000 < now:
            self._core.warn_once(
                f"process {self._policy.name} keeps the schedule of a later worker, which has gone: for this "
                "worker's own to count, restart it",
                "schedule_differs",
            )
        return version > stored.version

    def _fields(self, stored: StoredSchedule, now: int, began: int) -> dict[str, str | bytes]:
        own, name = self._policy.schedule, self._policy.name
        log.info("the schedule of process %s is now %s", name, own or "removed", extra={"event": "schedule"})
        fields: dict[str, str | bytes] = {
            "mark": self._mark or REMOVED,
            "rule": schedules.rule_of(own),
            "start": self._start,
            "since": str(began),
            "version": str(self._policy.version),
            "seen": " ".join([*stored.seen.split()[-_MARKS_KEPT:], self._mark or REMOVED]),
        }
        if own and str(own) != str(stored.schedule):  # other times begin from now
            fields["next"] = str(next(own.ticks_after(max(now, stored.last))))
        return fields

    async def _tick(self, stored: StoredSchedule, now: int) -> float:
        """Start what is due. Returns the seconds until it is worth looking again."""
        schedule, name = stored.schedule, self._policy.name
        assert schedule is not None
        if now < stored.next:
            return (stored.next - now) / 1000
        times, after = schedule.to_start(stored.next, now), next(schedule.ticks_after(now))
        transition, _ = schedules.tick(stored, self._writer.tag, times, after, self._policy.max_backlog)
        answer, *verdicts = await self._writer.write(transition)
        if answer == b"later":
            return float("inf")
        if answer == b"ok" and times[:1] != [stored.next]:
            log.warning(
                "process %s has missed ticks that its catch_up leaves out",
                name,
                extra={"event": "ticks_missed", "process_name": name},
            )
        return _CATCHING_UP if verdicts and b"wait" in verdicts[0] else 0


def _stored_form(process: Process, core: Core) -> tuple[str, bytes]:
    """Return the mark of a process's schedule, and what a tick stores."""
    policy = process.policy
    if policy.schedule is None:
        return REMOVED, b""
    new = policy.plan(process.message_for(policy.schedule.payload), None, core.cipher)
    keys = core.cipher.key_ids[:1] if core.cipher.encrypts else []
    same = pack_raw((schedules.rule_of(policy.schedule), new.version, new.digest, new.fields(), keys))
    return hashlib.sha256(same).hexdigest()[:16], pack_raw((str(new.version), new.payload, new.fields()))
