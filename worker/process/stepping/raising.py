"""`@step(raises=...)`: exceptions that are outcomes, stored as their class's name and their attributes.

A stored name only chooses among the declared classes and their subclasses. It never leads to an import.
"""

import functools
import typing
from collections.abc import Iterator, Sequence
from contextlib import suppress
from types import MemberDescriptorType
from typing import Any

from worker.codec import decode, pack, round_trip, unpack
from worker.model.errors import CodecError, LimitError

Classes = Sequence[type[Exception]]


def packed_exception(error: BaseException) -> bytes:
    """Raises `CodecError` if it would not come back as it is."""
    kind: Any = type(error)
    members = {name: getattr(error, name, None) for name in _members(kind)}
    parts = {"args": error.args, **{name: each for name, each in members.items() if each is not None}}
    try:
        _blank(kind)
    except TypeError:
        raise CodecError(
            f"{kind.__name__} is in the step's raises, and cannot be made again from its attributes: catch "
            "it in the step, and raise an exception of your own"
        ) from error
    stored = {}
    for name, value in (parts | vars(error)).items():
        try:
            stored[name] = round_trip(value, _annotations(kind))[0]
        except (CodecError, LimitError) as fault:
            raise CodecError(
                f"{kind.__name__} is in the step's raises, and its attribute {name} cannot be kept: {fault}"
            ) from error
    return pack((kind.__module__, kind.__qualname__, stored))


def rebuilt_exception(data: bytes, declared: Classes) -> Exception:
    """Make it again, without calling its `__init__`. Raises `CodecError`."""
    module, name, stored = unpack(data)
    named = {each for each in _with_subclasses(declared) if each.__qualname__ == name}
    found = [each for each in named if each.__module__ == module] or list(named)  # it may have moved
    if len(found) != 1:
        raise CodecError(f"it raised {module}.{name}, which is not one of the classes in its raises")
    kind: Any = found[0]
    error = _blank(kind)
    for attribute, value in stored.items():
        object.__setattr__(error, attribute, decode(value, _annotations(kind)))
    return error


def _blank(kind: Any) -> Exception:
    builtin = next(each for each in kind.__mro__ if each.__module__ == "builtins")
    error: Exception = builtin.__new__(kind)
    return error


def _with_subclasses(classes: Classes) -> Iterator[type[Exception]]:
    for each in classes:
        yield each
        yield from _with_subclasses(each.__subclasses__())


def _members(kind: type) -> list[str]:
    """Return the names of its slots, such as an OSError's errno."""
    found = (item for base in kind.__mro__ for item in vars(base).items())
    return [name for name, each in found if isinstance(each, MemberDescriptorType) and name[:2] != "__"]


@functools.lru_cache(maxsize=256)
def _annotations(kind: type) -> Any:
    """Return a type that mentions all that the class and its `__init__` do, for the codec to rebuild."""
    hints: list[object] = []
    for annotated in (kind, kind.__init__):  # type: ignore[misc]
        with suppress(Exception):  # a name may be imported only for type checking
            hints += typing.get_type_hints(annotated).values()
    return tuple[*hints] if hints else Any  # type: ignore[valid-type]
