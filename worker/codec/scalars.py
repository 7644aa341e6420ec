"""The scalars that msgpack lacks, as extension types. The codes are part of the stored format."""

from collections.abc import Callable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID

from msgpack import ExtType

_MICROSECOND = timedelta(microseconds=1)


def _write_int(value: int) -> bytes:
    return value.to_bytes(value.bit_length() // 8 + 1, signed=True)


def _read_int(data: bytes) -> int:
    return int.from_bytes(data, signed=True)


def _write_clock(value: datetime | time) -> bytes:
    # zoneinfo calls a zone's name `key`, and pytz calls it `zone`. Other zones keep only their offset.
    zone = getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None) or ""
    return f"{value.isoformat()} {value.fold} {zone}".encode()


def _read_clock(kind: type[datetime] | type[time], data: bytes) -> datetime | time:
    text, fold, zone_name = data.decode().split(" ", 2)
    value = kind.fromisoformat(text)
    if fold == "1":
        value = value.replace(fold=1)
    if not zone_name:
        return value
    from zoneinfo import ZoneInfo  # slow to import, and seldom needed

    try:
        zone = ZoneInfo(zone_name)
    except (KeyError, ValueError, OSError):
        return value  # this machine lacks the zone, and the offset still gives the instant
    zoned = value.replace(tzinfo=zone)
    if isinstance(value, datetime) and zoned.utcoffset() != value.utcoffset():
        return value.astimezone(zone)  # the zone's rules have changed: keep the instant
    return zoned


_SCALARS: tuple[tuple[int, type, Callable[[Any], bytes], Callable[[bytes], Any]], ...] = (
    (1, int, _write_int, _read_int),
    (2, datetime, _write_clock, lambda data: _read_clock(datetime, data)),
    (3, date, lambda value: value.isoformat().encode(), lambda data: date.fromisoformat(data.decode())),
    (4, time, _write_clock, lambda data: _read_clock(time, data)),
    (
        5,
        timedelta,
        lambda value: _write_int(value // _MICROSECOND),
        lambda data: _read_int(data) * _MICROSECOND,
    ),
    (6, Decimal, lambda value: str(value).encode(), lambda data: Decimal(data.decode())),
    (7, UUID, lambda value: value.bytes, lambda data: UUID(bytes=data)),
    (8, bytearray, bytes, bytearray),
)
_WRITERS = {kind: (code, write) for code, kind, write, _ in _SCALARS}
_READERS = {code: read for code, _, _, read in _SCALARS}

SCALAR_TYPES = frozenset(_WRITERS)


def write_scalar(value: object, kind: type) -> ExtType:
    """Return the extension for a value, as `kind`, which is one of `SCALAR_TYPES`."""
    code, write = _WRITERS[kind]
    return ExtType(code, write(value))


def read_scalar(code: int, data: bytes) -> Any:
    """Return the value of an extension."""
    if code not in _READERS:
        raise ValueError(f"extension type {code} is unknown; a newer release may have written it")
    return _READERS[code](data)
