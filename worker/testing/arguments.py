"""Comparing a step's arguments in two runs, as far as that can be done with no false alarm."""

import dataclasses
import reprlib
from datetime import date, time, timedelta
from decimal import Decimal
from enum import Enum
from pathlib import PurePath
from typing import Any, NamedTuple
from uuid import UUID

from worker.codec.annotations import is_model

_VALUES = (type(None), int, float, str, bytes, Decimal, UUID, date, time, timedelta, Enum, PurePath)
_MAX_DEPTH = 30
_repr = reprlib.Repr()
_repr.maxstring = _repr.maxother = 80


class Snapshot(NamedTuple):
    """An object as it was when a step began, since the step may change it."""

    source: object
    parts: "dict[object, Snapshot] | None"
    """None for a plain value, and for an object that is not data, such as a connection."""


def snapshot(value: object, seen: set[int] | None = None, depth: int = 0) -> Snapshot:
    seen = set() if seen is None else seen
    parts = _parts(value) if id(value) not in seen and depth < _MAX_DEPTH else None
    if parts is None:
        return Snapshot(value, None)
    seen.add(id(value))
    return Snapshot(value, {name: snapshot(part, seen, depth + 1) for name, part in parts.items()})


def difference(before: Snapshot, after: Snapshot, place: str = "") -> str | None:
    """Describe the first plain value that differs."""
    # One object in both runs was not made by the process. It is the test's fake, or a shared client.
    if before.source is after.source:
        return None
    if before.parts is not None and after.parts is not None:
        if before.parts.keys() != after.parts.keys():
            return f"{place or 'the arguments'} had other items"
        for name, part in before.parts.items():
            inner = f"{place}[{name!r}]" if place else f"argument {name}"
            if found := difference(part, after.parts[name], inner):
                return found
    elif _differ(before.source, after.source):
        return f"{place} was {_repr.repr(before.source)}, and then {_repr.repr(after.source)}"
    return None


def _differ(one: object, other: object) -> bool:
    # The last test is for NaN, which equals nothing.
    return (
        isinstance(one, _VALUES) and isinstance(other, _VALUES) and one != other and repr(one) != repr(other)
    )


def _parts(value: Any) -> dict[Any, object] | None:
    cls = type(value)
    if isinstance(value, dict):
        return dict(value) if all(isinstance(key, _VALUES) for key in list(value)) else None
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if isinstance(value, set | frozenset):
        return dict.fromkeys(value) if all(isinstance(item, _VALUES) for item in list(value)) else None
    if is_model(cls):
        return dict(value)
    if dataclasses.is_dataclass(cls):
        fields = [field.name for field in dataclasses.fields(cls) if field.compare]
        return {name: getattr(value, name, None) for name in fields}
    return None
