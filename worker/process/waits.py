"""Waiting: for a timer, a callback, an answer or a child."""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from worker.codec import read_any, unpack_message
from worker.model.durations import Duration, seconds
from worker.model.errors import DefinitionError, ReceiveTimeoutError, UsageError
from worker.model.key_rules import key_text
from worker.model.message import Message
from worker.process.branches import Branch, current_branch
from worker.process.instance import Call, Instance, Unwind
from worker.process.policy import check_name
from worker.process.replay import hold_back_if_abandoned, note_abandoned
from worker.store.addresses import box, box_partition
from worker.store.records import Record
from worker.store.transitions import WaitAddress

# Resuming replays every earlier call. An instance with many of them stays in memory for a little
# longer than that would take, so replays never cost more than the waits between them, and a parent's
# time grows in line with its children.
_LINGER_FROM_CALLS, _LINGER_PER_CALL, _MAX_LINGER = 50, 0.0005, 2.0
# For a task that awaits something other than `ctx`. It may be a lock that a waiting task holds.
_PATIENCE = 5.0
_MAX_WAIT = 1000 * 365 * 86400


@dataclass(frozen=True, slots=True)
class Received:
    """The callback that came first: its name, its decoded body, and the whole message."""

    name: str
    data: Any
    message: Message


def duration(value: Duration, what: str) -> float:
    try:
        return min(seconds(value), _MAX_WAIT)
    except ValueError as error:
        raise UsageError(f"{what}: {error}") from None


def checked_key(value: object, what: str) -> str:
    try:
        return key_text(value)
    except ValueError as error:
        raise UsageError(f"{what}: {error}") from None


async def wait(
    instance: Instance, call: Call, timeout: float | None, addresses: Sequence[WaitAddress] = ()
) -> Record:
    """Return the record of a wait that has closed.

    Until then, unwind as soon as no other call is under way.
    """
    await hold_back_if_abandoned(instance, call)
    record = instance.recorded(call)
    if record is not None:
        return record
    timeout_ms = -1 if timeout is None else round(timeout * 1000)
    try:
        record = await _open(instance, call, timeout_ms, addresses) or await _stay(
            instance, call, timeout_ms, addresses
        )
    except Unwind:
        await instance.until_idle()
        raise
    except asyncio.CancelledError:
        note_abandoned(instance, call)
        raise
    if record.state == "interrupted":
        instance.raise_cancelled(call)
    return record


async def _open(
    instance: Instance, call: Call, timeout_ms: int, addresses: Sequence[WaitAddress]
) -> Record | None:
    instance.begin_work()
    try:
        instance.check_may_go_on()
        await instance.store(call)
        return await instance.poll(call, timeout_ms, addresses)
    finally:
        instance.end_work()


async def _stay(instance: Instance, call: Call, timeout_ms: int, addresses: Sequence[WaitAddress]) -> Record:
    branch, began, pause = current_branch.get() or call.branch, time.monotonic(), 0.002
    instance.waiting_in.append(call)
    branch.block(1)
    try:
        while True:
            still = await instance.is_still()
            instance.check_may_go_on()
            if still and _may_leave(instance, branch, time.monotonic() - began):
                instance.unwind("waiting")
            await instance.lane.sleep(pause)
            pause = min(pause * 1.5, 0.1)
            instance.check_may_go_on()
            if record := await instance.poll(call, timeout_ms, addresses):
                instance.check_may_go_on()
                return record
    finally:
        if instance.halt is None:
            branch.block(-1)
            instance.waiting_in.remove(call)
            instance.activity += 1


def _may_leave(instance: Instance, branch: Branch, waited: float) -> bool:
    if instance.held_back or (branch.root.active and waited < _PATIENCE):
        return False
    if instance.calls < _LINGER_FROM_CALLS or not instance.host.has_room:
        return True
    return waited >= min(instance.calls * _LINGER_PER_CALL, _MAX_LINGER)


async def sleep(instance: Instance, call: Call, length: float) -> None:
    await wait(instance, call, length)


def begin_receive(instance: Instance, names: Sequence[str]) -> Call:
    if isinstance(names, str) or not names:
        raise UsageError('give a list of callback names, such as ["approved", "rejected"]')
    for name in names:
        try:
            check_name(name, "the callback name")
        except DefinitionError as error:
            raise UsageError(str(error)) from None
    return instance.next_call(f":receive:{'|'.join(sorted(set(names)))}")


async def receive(
    instance: Instance, call: Call, names: Sequence[str], correlation_id: object, timeout: Duration | None
) -> Received:
    correlation = instance.id if correlation_id is None else checked_key(correlation_id, "correlation_id")
    home = box_partition(instance.process.name, instance.process.policy.partitions, correlation)
    addresses = [(str(home.number), box(correlation, name), name) for name in dict.fromkeys(names)]
    record = await wait(instance, call, None if timeout is None else duration(timeout, "timeout"), addresses)
    if record.state == "timeout":
        raise instance.blame(ReceiveTimeoutError(f"no callback {' or '.join(names)} came in time"), call.key)
    return received(record)


def received(record: Record) -> Received:
    message = unpack_message(record.value)
    return Received(record.detail[0].decode(), read_any(message), message)
