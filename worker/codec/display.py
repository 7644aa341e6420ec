"""Any decoded value as strict JSON, for people to read."""

import base64
import math
from collections import deque
from collections.abc import Mapping
from datetime import date, time, timedelta
from typing import Any

from worker.codec.objects import DATACLASS, MODEL, kind_of
from worker.model.limits import MAX_NESTING


def to_jsonable(value: object) -> Any:
    """Return data that `json.dumps(..., allow_nan=False)` takes and UTF-8 can encode.

    It is for display, and loses types: bytes become their text or "base64:...", and a `timedelta` seconds.
    """
    return _convert(value, 2 * MAX_NESTING)


def _convert(value: Any, room: int) -> Any:
    if value is None or isinstance(value, bool):
        return value
    if not room:
        return "..."
    cls: type = type(value)
    if kind := kind_of(cls):
        first = kind.state(value)[0]
        return _convert(first if kind in (DATACLASS, MODEL) else kind.plain(first), room - 1)
    if isinstance(value, Mapping):
        return _convert_mapping(value, room - 1)
    if isinstance(value, list | tuple | deque):
        return [_convert(item, room - 1) for item in value]
    if isinstance(value, set | frozenset):
        return in_order([_convert(item, room - 1) for item in value])
    return _convert_scalar(value)


def in_order(items: list[Any]) -> list[Any]:
    """Sort the members of a set, so that it reads the same in every OS process."""
    try:
        return sorted(items)
    except TypeError:
        return sorted(items, key=repr)


def _convert_mapping(value: Mapping[Any, Any], room: int) -> dict[str, Any]:
    converted: dict[str, Any] = {}
    for key, item in value.items():
        name = str(_convert(key, room))
        while name in converted:  # 1 and "1" are two keys
            name += "'"
        converted[name] = _convert(item, room)
    return converted


def _convert_scalar(value: object) -> Any:
    match value:
        case int():
            return int(value) if value.bit_length() < 14_000 else hex(value)  # Python prints 4,300 digits
        case float():
            return float(value) if math.isfinite(value) else str(value)
        case bytes() | bytearray() | memoryview():
            return _convert_bytes(bytes(value))
        case date() | time():
            return value.isoformat()
        case timedelta():
            return value.total_seconds()
    return str(value).encode("utf-8", "backslashreplace").decode()


def _convert_bytes(value: bytes) -> str:
    text = value.decode("utf-8", "surrogateescape")
    return text if "".join(text.split()).isprintable() else f"base64:{base64.b64encode(value).decode()}"
