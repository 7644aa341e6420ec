"""One function for each Lua transition, giving its packed call. The Lua file says what it returns.

Lua cannot tell a missing argument from a nil one, so None is sent as False.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from worker.codec import pack_raw
from worker.store.addresses import Address
from worker.store.logs import Log
from worker.store.records import Blame, Changes, NewInstance

StartMode = Literal["run", "go_on", "enqueue", "child"]
WaitAddress = tuple[str, str, str]
"""A partition's number, a box and a callback's name."""


class Retention(NamedTuple):
    """What happens after an instance's end.

    Times are in ms, and -1 is forever. Given as text, they spare Lua from printing them.
    """

    keep: str
    key_ttl: str
    hold_turn: bool


def start(new: NewInstance, mode: StartMode, changes: Changes = ((), ()), log: Log | None = None) -> bytes:
    key = False if new.key is None else new.key
    head = ("start", new.address.local, str(new.version), new.payload, key, new.digest, new.fields(), mode)
    if new.gathering:
        return pack_raw(("gather", *head[1:-1], new.gathering))
    return pack_raw((*head, *changes, log.opening if log else False))


def start_in_order(starts: Sequence[NewInstance], deadline: int | None, counted: str = "created") -> bytes:
    return pack_raw(
        (
            "start_in_order",
            [start(new, "enqueue") for new in starts],
            False if deadline is None else deadline,
            counted,
        )
    )


def find_own(key: str, digest: str, seed: str | None) -> bytes:
    return pack_raw(("find_own", key, digest, seed or False))


def claim(local: str, version: int, suspect_at: int | None) -> bytes:
    return pack_raw(("claim", local, str(version), suspect_at or False))


def checkpoint(local: str, token: bytes | None, changes: Changes, advanced: bool) -> bytes:
    return pack_raw(("checkpoint", local, token, changes[0], changes[1], advanced))


def poll(
    local: str,
    token: bytes,
    changes: Changes,
    step: str,
    timeout_ms: int | tuple[int],
    addresses: Sequence[WaitAddress],
    cancellable: bool,
) -> bytes:
    return pack_raw(("poll", local, token, *changes, step, timeout_ms, addresses, cancellable))


def reject(
    local: str,
    token: bytes,
    changes: Changes,
    step: str,
    timeout_ms: int,
    addresses: Sequence[WaitAddress],
    is_anew: bool,
    dead_queue: str,
    reason: str,
    message_id: str | None,
) -> bytes:
    wait = step, timeout_ms, addresses, is_anew
    return pack_raw(("reject", local, token, *changes, *wait, dead_queue, reason, message_id or False))


def suspend(
    local: str, token: bytes, changes: Changes, waiting_in: Sequence[str], cancellable: bool
) -> bytes:
    return pack_raw(("suspend", local, token, *changes, waiting_in, cancellable))


def abandon(local: str, token: bytes, changes: Changes, step: str) -> bytes:
    return pack_raw(("abandon", local, token, *changes, step))


def claim_key(local: str, token: bytes, key: str, digest: str) -> bytes:
    return pack_raw(("claim_key", local, token, key, digest))


def note_marks(marks: Sequence[str]) -> bytes:
    return pack_raw(("note_marks", marks))


def reconcile(known: Sequence[str]) -> bytes:
    return pack_raw(("reconcile", known))


def release(
    local: str,
    token: bytes,
    changes: Changes,
    mismatch: bytes = b"",
    delay_ms: int = 0,
    on_resume: Sequence[str | bytes] = (),
) -> bytes:
    return pack_raw(("release", local, token, *changes, mismatch or False, delay_ms, on_resume or False))


def forget(local: str, token: bytes, steps: Sequence[str | bytes], waits: Sequence[str]) -> bytes:
    return pack_raw(("forget", local, token, steps, waits))


def upgrade(*, only_ask: bool) -> bytes:
    return pack_raw(("upgrade", only_ask))


def restart(local: str, token: bytes, changes: Changes, payload: bytes) -> bytes:
    return pack_raw(("restart", local, token, changes[1], payload))


def finish(
    local: str,
    token: bytes,
    changes: Changes,
    status: str,
    value: bytes,
    retention: Retention,
    summary: bytes = b"",
    blame: Blame | None = None,
    is_undone: bool = False,
) -> bytes:
    blamed = (blame or Blame([], [], {})).packed() if status == "failed" else b""
    return pack_raw(("finish", local, token, *changes, status, value, retention, summary, blamed, is_undone))


def callback(
    box: str, name: str, message: bytes, message_id: str | None, dead_queue: str, keep_ms: int
) -> bytes:
    return pack_raw(("callback", box, name, message, message_id or False, dead_queue, max(keep_ms, 1)))


def deliver(local: str, step: str, message: bytes) -> bytes:
    return pack_raw(("deliver", local, step, "received", message))


def arrive(source: str, number: bytes, transition: bytes, taken_at: int) -> bytes:
    return pack_raw(("arrive", source, number, transition, taken_at))


def departed(source: str, number: bytes) -> bytes:
    return pack_raw(("departed", source, number))


def sent(outbox: str, through: bytes, steps: Sequence[str | bytes], problem: str | None) -> bytes:
    return pack_raw(("sent", outbox, through, steps, problem or False))


def sweep(
    resume_room: int,
    outbox_room: int,
    most_completed: int | None = None,
    least_age_ms: int = 0,
    retention: Retention | None = None,
) -> bytes:
    bound = most_completed or False, least_age_ms
    return pack_raw(("sweep", resume_room, outbox_room, *bound, retention or False))


def offer(room: int, version: int, peer: str | None, peers: int) -> bytes:
    """A part of a batch. `peer` is one of the `peers` other workers that run the process."""
    return pack_raw({"room": room, "version": str(version), "peer": peer or False, "peers": peers})


def trim() -> bytes:
    return pack_raw(("trim",))


def renew() -> bytes:
    return pack_raw(("renew",))


def extend(worker: str, lease_ms: int) -> bytes:
    return pack_raw(("extend", worker, lease_ms))


def keep_listed(worker: str, lifetime_ms: int) -> bytes:
    return pack_raw(("keep_listed", worker, lifetime_ms))


def revoke(worker: str) -> bytes:
    return pack_raw(("revoke", worker))


def revoke_unless_renewed(worker: str, seen: int) -> bytes:
    return pack_raw(("revoke_unless_renewed", worker, seen))


def hold_intake() -> bytes:
    return pack_raw(("hold_intake",))


def release_intake() -> bytes:
    return pack_raw(("release_intake",))


def check_settled(locals_: Sequence[str], versions: Sequence[int] = ()) -> bytes:
    return pack_raw(("check_settled", locals_, dict.fromkeys(map(str, versions), True)))


def begin_try(fingerprint: str, suspect_at: int | None) -> bytes:
    return pack_raw(("begin_try", fingerprint, suspect_at or False))


def end_try(fingerprint: str, over: bool) -> bytes:
    return pack_raw(("end_try", fingerprint, over))


def count(name: str) -> bytes:
    return pack_raw(("count", name))


def retry(local: str) -> bytes:
    return pack_raw(("retry", local))


def cancel(local: str, retention: Retention, force: bool = False) -> bytes:
    return pack_raw(("cancel", local, retention, force))


def rerun(local: str, updated: str, new: Address, start_again: bytes) -> bytes:
    return pack_raw(("rerun", local, updated, str(new), str(new.partition.number), start_again))


def start_again(new: NewInstance, changes: Changes, children: Sequence[str]) -> bytes:
    return pack_raw(("start_again", new.address.local, start(new, "child", changes), children))


def pause(local: str) -> bytes:
    return pack_raw(("pause", local))


def resume(local: str) -> bytes:
    return pack_raw(("resume", local))


def purge(local: str, force: bool, retention: Retention) -> bytes:
    return pack_raw(("purge", local, force, retention))


def set_intake(*, stopped: bool) -> bytes:
    return pack_raw(("set_intake", stopped))


def skip_timer(local: str, retention: Retention) -> bytes:
    return pack_raw(("skip_timer", local, retention))


def skip_lease(worker: str) -> bytes:
    return pack_raw(("skip_lease", worker))


def register(name: str, partitions: int, description: str, replace: bool, was_shared: bool) -> bytes:
    return pack_raw(("register", name, str(partitions), description, replace, was_shared))


def announce(description: str, lifetime_ms: int) -> bytes:
    return pack_raw(("announce", description, lifetime_ms))


def unlist(worker: str) -> bytes:
    return pack_raw(("unlist", worker))
