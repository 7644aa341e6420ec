"""A process's schedule, as Redis has it."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from worker.codec import pack_raw
from worker.model.durations import seconds
from worker.model.schedules import Schedule
from worker.store.addresses import Address, Partition, new_local_id
from worker.store.store import Store

REMOVED = "none"
_FIELDS = ("mark", "rule", "next", "last", "last_id", "since", "held_until", "version", "seen")


class StoredSchedule(NamedTuple):
    """schedule.lua explains the fields."""

    mark: str
    rule: str
    next: int
    last: int
    last_id: str
    since: int
    held_until: int
    version: int
    seen: str
    """The latest marks that it has had."""

    @classmethod
    def read(cls, values: Sequence[bytes | None]) -> Self:
        kinds = cls.__annotations__.values()
        return cls(
            *[kind(value.decode()) if value else kind() for kind, value in zip(kinds, values, strict=True)]
        )

    @property
    def schedule(self) -> Schedule | None:
        """Without its payload."""
        return Schedule(**json.loads(self.rule)) if self.rule else None


def rule_of(schedule: Schedule | None) -> str:
    if schedule is None:
        return ""
    rule = {name: getattr(schedule, name) for name in ("cron", "timezone", "overlap", "catch_up")}
    return json.dumps(rule | {"every": schedule.every and seconds(schedule.every)})


def look(mark: str | None, age_ms: int) -> bytes:
    return pack_raw(("look_at_schedule", mark or False, age_ms))


def replace(stored: StoredSchedule, fields: dict[str, str | bytes]) -> bytes:
    return pack_raw(
        ("set_schedule", stored.mark or False, [part for each in fields.items() for part in each])
    )


def tick(
    stored: StoredSchedule, tag: str, times: Sequence[int], after: int, max_backlog: int
) -> tuple[bytes, list[str]]:
    """Return the transition, and the ids that its instances get.

    Their seed makes a tick that Redis has lost come again with the same idempotency keys.
    """
    assert stored.schedule is not None
    ticks = [(time, new_local_id(), f"{tag}@{time}") for time in times]
    skips_overlap = stored.schedule.overlap == "skip"
    packed = pack_raw(("tick", stored.mark, stored.next, ticks, after, skips_overlap, max_backlog))
    return packed, [local for _, local, _ in ticks]


async def read(store: Store, process: str) -> StoredSchedule:
    tag = store.tag(Partition(process, 0))
    return StoredSchedule.read((await store.link.call(tag, ("HMGET", f"{tag}:schedule", *_FIELDS)))[0])


async def describe(store: Store, process: str) -> dict[str, Any] | None:
    """Return what `stats` says of a process's schedule. Times are in seconds since 1970."""
    stored = await read(store, process)
    if not stored.rule:
        return None
    return {
        "when": str(stored.schedule),
        "next": stored.next / 1000,
        "last": stored.last / 1000 or None,
        "last_instance": str(Address(Partition(process, 0), stored.last_id)) if stored.last_id else None,
    }
