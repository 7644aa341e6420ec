"""What keeps a resumed run on the path of the runs before it."""

import zlib
from collections.abc import Iterable
from decimal import Decimal
from uuid import UUID

from worker.model.errors import UsageError
from worker.process.instance import Call, Instance
from worker.store import transitions
from worker.store.records import ABANDONED, Record

_IDENTIFYING = frozenset({str, int, bytes, Decimal, UUID})


def digest_arguments(arguments: Iterable[object]) -> int:
    """Return a checksum of those arguments that can name something, such as a payee. 0 if there are none."""
    digest = 0
    for argument in arguments:
        kind = type(argument)
        if kind is tuple:
            digest ^= digest_arguments(argument[:10])  # type: ignore[index]
        elif kind is int:
            digest = zlib.crc32(b"%x;" % argument, digest)  # type: ignore[str-format]
        elif kind in _IDENTIFYING:
            short = argument[:200] if isinstance(argument, str | bytes) else argument
            digest = zlib.crc32(ascii(short).encode(), digest)
    return digest


def check_order(instance: Instance, name: str, digest: int, record: Record | None) -> None:
    """Refuse a call whose outcome this run has already handed to a call with other arguments.

    Arguments may differ between runs, as a time does. But if they come in another order, one effect
    would happen twice and another never.
    """
    if record is not None and record.arguments == digest:
        return
    if (name, digest) in instance.displaced:
        raise UsageError(
            f"step {name} is called with its arguments in another order than before the instance was "
            "resumed: "
            "make the order the same on every run, for example with sorted() around a set"
        )
    if record is not None and record.arguments:
        instance.displaced.add((name, record.arguments))


def note_abandoned(instance: Instance, call: Call) -> None:
    """Note that the process cancelled the task of a call, as a TaskGroup does when another task fails."""
    if instance.halt is None:
        instance.record(ABANDONED + call.key, Record.instant("abandoned"))
        if instance.token is not None:
            local, token = instance.address.local, instance.token
            instance.submit(
                instance.lane, lambda changes: transitions.abandon(local, token, changes, call.key)
            )


async def hold_back_if_abandoned(instance: Instance, call: Call) -> None:
    """Give the process time to cancel the call again. After a retry it may not, and the call goes ahead."""
    if instance.records.pop(ABANDONED + call.key, None) is None:
        return
    instance.held_back += 1
    try:
        while not await instance.is_still():
            await instance.lane.sleep(0.005)
    finally:
        instance.held_back -= 1
    instance.record(ABANDONED + call.key, None)
