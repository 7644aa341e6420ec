"""What a call is: its function or destination, and checksums of its arguments."""

import functools
import inspect
import struct
import sys
import zlib
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from decimal import Decimal
from enum import Enum
from itertools import islice
from pathlib import PurePath
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any, NamedTuple
from uuid import UUID

from worker.model.errors import StepError


class Attribute(NamedTuple):
    """A value that a plain object holds. The object may be a client, whose state says nothing of the call."""

    owner: object
    value: object


class Digests(NamedTuple):
    plain: int = 0
    """A checksum of the text and whole-number arguments."""
    contents: int = 0
    """A checksum of the values, less the attributes."""
    checksums: bytes = b""
    """Two bytes for each value, and never two zeros."""
    values: Sequence[object] = ()
    """The first texts, numbers and the like in the arguments, also those inside others."""
    is_whole: bool = True


NOTHING = Digests()
LAMBDA = "<lambda>"

_QUOTE = "\0"
_PLAIN = frozenset({str, int, bytes, Decimal, UUID})
_SCALARS = frozenset({bool, float, Decimal, UUID, date, timedelta})
_MAX_ITEMS, _MAX_VALUES, _MAX_DEPTH, _MAX_ERRORS = 64, 128, 5, 8
_SHORT_TEXT, _LONG_TEXT = 200, 2**16


def digests(arguments: Collection[object]) -> Digests:
    if not arguments:
        return NOTHING
    parts: list[object] = []
    attributes: list[Attribute] = []
    is_whole = _collect(arguments, parts, attributes, _MAX_DEPTH)
    texts = list(map(str.encode, map(ascii, parts)))
    contents = zlib.crc32(b",".join(texts))
    if attributes:
        texts += [ascii(each.value).encode() for each in attributes]
        parts += attributes
    return Digests(_digest_plain(arguments), contents, _checksums(texts), parts, is_whole)


def _checksums(texts: list[bytes]) -> bytes:
    return struct.pack(f">{len(texts)}H", *[zlib.crc32(each) % 0xFFFF + 1 for each in texts])


def without_words_of(errors: Iterable[BaseException], found: Digests) -> Digests:
    """Return checksums that stay the same if a retry fails in other words.

    A message of one word may well be an id, and so may the text of any exception but a `StepError`.
    """
    values = list(found.values)
    for error in islice((each for each in errors if isinstance(each, StepError)), _MAX_ERRORS):
        shorter = [f"{error.error_type}: {error.message}", error.message] if " " in error.message else []
        for quote in (str(error), *shorter):
            values = [_without(quote, each) for each in values]
    checksums = _checksums([ascii(bare(each)).encode() for each in values])
    return found._replace(checksums=checksums, values=values)


def _without(quote: str, value: object) -> object:
    if isinstance(value, Attribute):
        return Attribute(value.owner, _without(quote, value.value))
    return value.replace(quote, _QUOTE) if isinstance(value, str) else value


def quotes_error(value: object) -> bool:
    return isinstance(text := bare(value), str) and _QUOTE in text


def bare(value: object) -> object:
    return value.value if isinstance(value, Attribute) else value


class _Closure:
    """What a nested function sees of the function around it. Like a client, that may hold any state."""

    def __init__(self, values: list[object]) -> None:
        self.values = values


def held_by(function: Any) -> list[object]:
    """Return the values that a callable brings to a call, beside its arguments."""
    if type(function) is not FunctionType:
        if type(function) is functools.partial:
            return [*function.args, *function.keywords.values(), *held_by(function.func)]
        return [function.__self__] if type(function) is MethodType else []
    if "<" not in function.__qualname__:
        return []
    if (inner := inspect.unwrap(function)) is not function:
        return held_by(inner)
    values = list(function.__defaults__ or ())
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # it has no value yet
            values.append(cell.cell_contents)
    return values if function.__name__ == LAMBDA or not values else [_Closure(values)]


def _digest_plain(arguments: Iterable[object]) -> int:
    """Format 1 stored this one, so it must not change."""
    digest = 0
    for argument in arguments:
        kind = type(argument)
        if kind is tuple:
            digest ^= _digest_plain(argument[:10])  # type: ignore[index]
        elif kind is int:
            digest = zlib.crc32(b"%x;" % argument, digest)  # type: ignore[str-format]
        elif kind in _PLAIN:
            short = argument[:_SHORT_TEXT] if isinstance(argument, str | bytes) else argument
            digest = zlib.crc32(ascii(short).encode(), digest)
    return digest


def _collect(values: Collection[Any], parts: list[object], attributes: list[Attribute], depth: int) -> bool:
    """Gather the first values, so that a large argument costs no more than a small one.

    Returns whether that was all.
    """
    is_whole = len(values) <= _MAX_ITEMS
    for value in tuple(islice(values, _MAX_ITEMS)):  # at once, as another thread may change them
        kind = type(value)
        if kind is str or kind is bytes:
            if len(value) <= _SHORT_TEXT:
                parts.append(value)
            else:
                parts.append(_digest_long(value))
                is_whole &= len(value) <= 2 * _LONG_TEXT
        elif kind is int:
            parts.append(value & 0xFFFF_FFFF_FFFF_FFFF)
        elif kind in _SCALARS:
            parts.append(value)
        elif (kind is dict or kind is list) and depth and len(parts) + len(attributes) < _MAX_VALUES:
            is_whole &= _collect(value.values() if kind is dict else value, parts, attributes, depth - 1)
        elif kind is datetime:
            parts.append(value.isoformat())
        elif isinstance(value, Enum):
            parts.append(value.name)
        elif value is None:
            pass
        elif isinstance(value, PurePath):
            parts.append(str(value))
        elif not depth or len(parts) + len(attributes) >= _MAX_VALUES:
            is_whole = False
        elif (members := _members(value)) is not None:
            is_whole &= _collect(members, parts, attributes, depth - 1)
        else:
            is_whole &= _collect_attributes(value, attributes, nested=True)
    return is_whole


def _digest_long(text: str | bytes) -> bytes:
    ends = text[:_LONG_TEXT], text[max(_LONG_TEXT, len(text) - _LONG_TEXT) :]
    digests = (
        zlib.crc32(each if isinstance(each, bytes) else each.encode(errors="surrogatepass")) for each in ends
    )
    return b"%x %x %x" % (len(text), *digests)


def _collect_attributes(owner: object, attributes: list[Attribute], *, nested: bool) -> bool:
    """Lists and dicts are left out, as an object's are mostly its state. Returns whether any was read."""
    before = len(attributes)
    if type(owner) is _Closure:
        held: list[object] = []
        _collect(owner.values, held, attributes, _MAX_DEPTH - 2)
        attributes += [Attribute(owner, each) for each in held]
        return len(attributes) > before
    for value in _attributes(owner)[:_MAX_ITEMS]:
        held = []
        if value is None or _collect((value,), held, attributes, 0) or held:
            attributes.append(Attribute(owner, held[0] if held else None))
        elif nested and len(attributes) < _MAX_VALUES:
            _collect_attributes(value, attributes, nested=False)
    return len(attributes) > before


def _attributes(value: Any) -> list[object]:
    """Return an object's public attributes, or else its private ones, without running any of its code."""
    if isinstance(value, type | ModuleType | FunctionType | dict | list | tuple | set):
        return []
    found: dict[str, object] = {}
    with suppress(AttributeError, TypeError):
        found |= object.__getattribute__(value, "__dict__")
    for name, slot in _slots(type(value)):  # type: ignore[arg-type]
        with suppress(AttributeError):
            found[name] = slot.__get__(value)
    return [each for name, each in found.items() if not str(name).startswith("_")] or list(found.values())


@functools.lru_cache(maxsize=1024)
def _slots(kind: type) -> list[tuple[str, MemberDescriptorType]]:
    members = (each for base in kind.__mro__ if "__slots__" in vars(base) for each in vars(base).items())
    return [(name, each) for name, each in members if isinstance(each, MemberDescriptorType)]


def _members(value: Any) -> Collection[object] | None:
    if isinstance(value, dict):
        return dict.values(value)
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, set | frozenset) and len(value) <= _MAX_ITEMS:  # its own order is chance
        return sorted(value, key=lambda each: digests((each,)).checksums)
    fields = getattr(type(value), "__dataclass_fields__", None) or getattr(
        type(value), "__pydantic_fields__", None
    )
    return [getattr(value, name, None) for name in fields] if fields else None


def keys_in(values: Iterable[object], depth: int = _MAX_DEPTH) -> list[object]:
    """Return the first keys of the dicts among some values, which `digests` would leave out."""
    keys: list[object] = []
    for value in islice(values, _MAX_ITEMS) if depth else ():
        keys += islice(value, _MAX_ITEMS) if isinstance(value, dict) else ()
        keys += keys_in(_members(value) or (), depth - 1)
    return keys


def function_identity(function: Any) -> str:
    """Return "module:qualified.name". A lambda has no name, so it is known by the words in its code."""
    owner = getattr(function, "__self__", None)
    if owner is not None and not inspect.ismodule(owner):
        kind = owner if isinstance(owner, type) else type(owner)
        return f"{kind.__module__}:{kind.__qualname__}.{getattr(function, '__name__', '')}"
    if getattr(function, "__name__", None) == LAMBDA and hasattr(
        function := inspect.unwrap(function), "__code__"
    ):
        return _lambda_identity(function.__code__)
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{getattr(named, '__module__', '')}:{named.__qualname__}"


@functools.lru_cache(maxsize=1024)
def _lambda_identity(code: CodeType) -> str:
    constants = [each for each in code.co_consts if type(each) in (str, int)]
    words = sorted({*code.co_names, *code.co_freevars, *map(ascii, constants)})
    return f"{LAMBDA} {zlib.crc32(ascii(words).encode()):08x}"


def is_still_there(identity: str) -> bool:
    """Whether a recorded function is still defined where it was. If not, it may have been moved."""
    module, _, path = identity.partition(":")
    try:
        found = functools.reduce(getattr, path.split("."), sys.modules[module])
    except Exception:
        return False
    owner, _, name = path.rpartition(".")
    if owner:  # a method, which its class may inherit
        kind = functools.reduce(getattr, owner.split("."), sys.modules[module])
        return f"{function_identity(kind)}.{name}" == identity
    return function_identity(found) == identity
