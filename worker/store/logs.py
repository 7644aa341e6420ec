"""The journal of a compact instance, as it is appended to that instance's one key.

lua/shared/logs.lua has the rest of the key, and reads none of this. A journal is a series of msgpack arrays.
The first has a time and a module, which the entries so need not repeat. Each further one has the entries of
one checkpoint:

- a number, for the time of the confirm
- a field and its packed record
- the short form of a step that has succeeded at once, in a run with one task
"""

from collections.abc import Iterator
from functools import lru_cache
from math import floor
from typing import Any

from worker.codec import pack_raw, unpack_each
from worker.store.records import CONFIRM, UNDOING, Changed, Record, text_of

LOG = b":log"
"""The field of `steps` that has the journal so far, once the instance is unfolded. Others override it."""
MAX_BYTES = 8192
"""For the message and the journal together, as they are written again at the end."""


class Log:
    """Writes the journals of one process's instances that begin in one second."""

    def __init__(self, second: int, module: str) -> None:
        self.opening = pack_raw((second, module))
        self._base = second * 1000
        self._prefix = module + ":"

    def packed(self, changed: list[Changed]) -> bytes | None:
        """Return None if one of the changes is something that Redis has to act on."""
        entries: list[Any] = []
        for field, record, outgoing in changed:
            if outgoing or field == UNDOING:
                return None
            if record is None:
                entries.append((field, b""))
            elif field == CONFIRM:
                entries.append(floor(record.ended - self._base))
            else:
                entries.append(self._short(field, record) or (field, record.packed()))
        return pack_raw(entries) if entries else b""

    def _short(self, field: str, record: Record) -> tuple[Any, ...] | None:
        (
            state, value, started, ended, attempts, detail, arguments, contents, checksums, what,
            site, neighbours, code, has_twin, made, position, tie, is_new, overtaken_at, fresh,
        ) = record  # fmt: skip
        is_odd = attempts != 1 or detail or has_twin or tie or is_new or overtaken_at or fresh
        if state != "done" or is_odd or made is None or position != made + 1:
            return None
        after, took = floor((started - self._base) * 1000), floor((ended - started) * 1000)
        short = field, value, after, took, site, neighbours, code, made
        if what != self._prefix + field.partition("#")[0]:
            return *short, arguments, contents, checksums, what
        return (*short, arguments, contents, checksums) if arguments or contents or checksums else short


log_of = lru_cache(maxsize=256)(Log)


def read_log(data: bytes) -> Iterator[tuple[str, Record | None]]:
    """Yield each field with its record, in the order written. No record erases the field."""
    (second, module), *checkpoints = unpack_each(data)
    base = second * 1000
    for entry in (entry for entries in checkpoints for entry in entries):
        if type(entry) is int:
            yield CONFIRM, Record("done", b"", base + entry, base + entry)
        elif len(entry) == 2:
            yield text_of(entry[0]), Record.read(entry[1]) if entry[1] else None
        else:
            yield text_of(entry[0]), _read_short(entry, base, module)


def _read_short(entry: list[Any], base: int, module: bytes) -> Record:
    field, value, after, took, site, neighbours, code, made, *rest = entry
    arguments, contents, checksums = rest[:3] or (0, 0, b"")
    what = rest[3] if rest[3:] else b"%s:%s" % (module, field.partition(b"#")[0])
    started = base + after / 1000
    return Record(
        "done", value, started, started + took / 1000, 1, 0, arguments, contents, checksums, text_of(what),
        site, neighbours, code, made=made, position=made + 1,
    )  # fmt: skip
