"""The codec for outcomes: msgpack that keeps Python's types.

What msgpack has is stored as it is, other scalars as extensions (scalars.py), and tuples, sets and
objects as an array whose first item is an empty extension that says which it is.
"""

import functools
from collections.abc import Callable
from typing import Any

from msgpack import ExtType, unpackb

from worker.codec.objects import KINDS, Classes, Kind, kind_of, stored_name
from worker.codec.packing import pack
from worker.codec.parsing import WrittenFloat
from worker.codec.scalars import SCALAR_TYPES, read_scalar, write_scalar
from worker.model.errors import CodecError, LimitError
from worker.model.limits import MAX_NESTING, MAX_OUTCOME_BYTES

_NATIVE = frozenset({type(None), bool, float, str, bytes})
_SMALLEST_INT, _LARGEST_INT = -(2**63), 2**64 - 1

# The codes are part of the stored format. An object's is _OBJECTS plus the code of its kind.
_COLLECTIONS: dict[int, type] = {32: tuple, 33: set, 34: frozenset}
_OBJECTS = 64
_COLLECTION_TAGS = {cls: ExtType(code, b"") for code, cls in _COLLECTIONS.items()}
_OBJECT_TAGS = {code: ExtType(_OBJECTS + code, b"") for code in KINDS}
_TAGS: dict[int, type | Kind] = {**_COLLECTIONS, **{_OBJECTS + code: kind for code, kind in KINDS.items()}}


def encode(value: object) -> bytes:
    """Return a value's stored form, or raise `CodecError` or `LimitError`."""
    return _within_limit(pack(_flatten(value, MAX_NESTING, set())))


def decode(data: bytes, annotation: Any = Any) -> Any:
    """Return a stored value, or raise `CodecError`.

    Objects of the classes that the annotation mentions are rebuilt. Any other object comes back as
    plain data: a dict of its fields, a tuple, or an enum's value.
    """
    try:
        return _reader(annotation).read(data)
    except CodecError:
        raise
    except Exception as error:  # from msgpack, or from a class that has changed
        raise CodecError(f"a stored value cannot be read: {type(error).__name__}: {error}") from error


def round_trip(value: object, annotation: Any) -> tuple[bytes, Any]:
    """Return a value's stored form, and the value as a resumed run will see it.

    Raises `CodecError` if any part of it would come back as another type, and `LimitError` past the limits.
    """
    if value is None:
        return b"\xc0", None
    kind = type(value)
    if kind in _NATIVE:
        return _within_limit(pack(value)), value
    used: set[type] = set()
    data = _within_limit(pack(_flatten(value, MAX_NESTING, used)))
    if kind is int:
        return data, value
    for cls in used:
        if cls not in _reader(annotation).classes:
            raise CodecError(_unannotated(cls, cls is kind))
    return data, decode(data, annotation)


def _unannotated(cls: type, outermost: bool) -> str:
    name = cls.__name__
    fix = f"annotate the return type, as in `-> {name}`"
    if not outermost:
        fix = f"annotate the return type, or the field that holds it, so that it names {name}"
    if "<locals>" in cls.__qualname__:
        fix += " (if the annotation is text, define the class at module level)"
    return f"a {name} would not be a {name} in a resumed instance: {fix}"


def _within_limit(data: bytes) -> bytes:
    if len(data) > MAX_OUTCOME_BYTES:
        raise LimitError(
            f"the value takes {len(data):,} bytes, past the limit of {MAX_OUTCOME_BYTES // 2**20} MiB: "
            "store it elsewhere and return a reference to it"
        )
    return data


def _flatten(value: Any, room: int, used: set[type]) -> Any:
    """Return what msgpack can pack. `room` is the nesting still allowed; `used` gathers the classes met."""
    cls: type = type(value)
    if cls in _NATIVE or (cls is int and _SMALLEST_INT <= value <= _LARGEST_INT):
        return value
    if cls in SCALAR_TYPES:
        return write_scalar(value, cls)
    if cls is WrittenFloat:
        return float(value)
    if room <= 0:
        raise LimitError(f"the value is nested more than {MAX_NESTING} deep, or contains itself")
    inner = room - 1
    if cls is dict:
        return _flatten_dict(value, inner, used)
    if cls is list:
        return [item if type(item) in _NATIVE else _flatten(item, inner, used) for item in value]
    if cls in _COLLECTION_TAGS:
        return (_COLLECTION_TAGS[cls], *[_flatten(item, inner, used) for item in value])
    kind = kind_of(cls)
    if kind is None:
        raise CodecError(_unsupported(cls))
    used.add(cls)
    # The dict of an object's fields is the object's own level of nesting, not a further one.
    state = [
        _flatten(part, room if type(part) in (dict, list) else inner, used) for part in kind.state(value)
    ]
    return (_OBJECT_TAGS[kind.code], stored_name(cls), *state)


class _Key(list[Any]):
    """A flattened key, which may hold dicts. Identity keeps it apart from the other keys."""

    __hash__ = object.__hash__  # type: ignore[assignment]
    __eq__ = object.__eq__


def _flatten_dict(value: dict[Any, Any], room: int, used: set[type]) -> dict[Any, Any]:
    flat = {}
    for key, item in value.items():
        if type(key) is not str:
            key = _flatten(key, room, used)
            key = _Key(key) if type(key) is tuple else key
        flat[key] = item if type(item) in _NATIVE else _flatten(item, room, used)
    return flat


def _unsupported(cls: type) -> str:
    name = cls.__qualname__ if cls.__module__ == "builtins" else f"{cls.__module__}.{cls.__qualname__}"
    bases = [base for base in cls.__mro__ if base in {dict, list, *_NATIVE, *SCALAR_TYPES, *_COLLECTION_TAGS}]
    if bases:
        fix = f"convert it to a plain {bases[0].__name__}"
    elif hasattr(cls, "__await__"):
        fix = "await it, in an async def"
    elif hasattr(cls, "__next__") or cls in (range, type({}.keys()), type({}.values()), type({}.items())):
        fix = "convert it to a list"
    else:
        fix = "use plain data, a dataclass or a pydantic model"
    return f"a value of type {name} cannot be stored: {fix}"


class _Tag:
    """The first item of a tagged array. No stored value can be taken for one."""

    __slots__ = ("meaning",)

    def __init__(self, meaning: type | Kind) -> None:
        self.meaning = meaning


_READ_TAGS = {code: _Tag(meaning) for code, meaning in _TAGS.items()}


def _read_extension(code: int, data: bytes) -> Any:
    return _READ_TAGS.get(code) or read_scalar(code, data)


class _Reader:
    """Decodes for one annotation."""

    def __init__(self, annotation: object) -> None:
        self.classes = Classes(annotation)

    def read(self, data: bytes) -> Any:
        try:
            return _unpack(data, self._read_array, None)
        except TypeError:
            # An object without its class is a dict, which cannot be a dict's key or a set's member.
            return _unpack(data, self._read_array_hashably, lambda pairs: {_frozen(k): v for k, v in pairs})

    def _read_array(self, items: list[Any]) -> Any:
        if not items or type(items[0]) is not _Tag:
            return items
        meaning = items[0].meaning
        if isinstance(meaning, Kind):
            return self.classes.build(meaning, items[1], items[2:])
        return meaning(items[1:])

    def _read_array_hashably(self, items: list[Any]) -> Any:
        if items and type(items[0]) is _Tag and items[0].meaning in (set, frozenset):
            return items[0].meaning(map(_frozen, items[1:]))
        return self._read_array(items)


def _unpack(data: bytes, read_array: Callable[[Any], Any], read_pairs: Callable[[Any], Any] | None) -> Any:
    return unpackb(
        data,
        ext_hook=_read_extension,
        list_hook=read_array,
        object_pairs_hook=read_pairs,
        strict_map_key=False,
        unicode_errors="surrogatepass",
    )


def _frozen(value: Any) -> Any:
    if type(value) is dict:
        return tuple((key, _frozen(item)) for key, item in value.items())
    if type(value) in (list, tuple, set):
        return tuple(map(_frozen, value))
    return value


_cached_reader = functools.lru_cache(maxsize=1024)(_Reader)


def _reader(annotation: Any) -> _Reader:
    try:
        return _cached_reader(annotation)
    except TypeError:  # Annotated metadata can be unhashable
        return _Reader(annotation)
