"""Taking objects apart for storing, and putting them together again.

An object is stored as its class's name and its state. The name is only ever compared with classes
that the running code supplies; nothing is imported by it. Rebuilding sets the state directly, because
`__post_init__` and validators have already run once, and a second time could change the values.
"""

import dataclasses
import functools
import ipaddress
import pathlib
from collections import Counter, OrderedDict, deque
from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

from worker.codec.annotations import is_model, is_named_tuple, mentioned_classes
from worker.model.errors import CodecError

_Fields = dict[str, Any]


class Kind(NamedTuple):
    """How one family of classes is stored."""

    code: int  # part of the stored format
    state: Callable[[Any], list[Any]]
    build: Callable[..., Any]  # takes the class, then the state
    plain: Callable[[Any], Any] = lambda first: first  # of the state's first item, when there is no class


def _dataclass_state(value: Any) -> list[Any]:
    cls: type = type(value)
    fields = {field.name: getattr(value, field.name) for field in _fields(cls) if hasattr(value, field.name)}
    others = {
        name: item
        for name, item in getattr(value, "__dict__", {}).items()
        if name not in fields
        and not name.startswith("__")
        and not isinstance(getattr(cls, name, None), functools.cached_property)
    }
    return [fields, others] if others else [fields]


def _build_dataclass(cls: Any, stored: _Fields, others: _Fields | None = None) -> Any:
    value = cls.__new__(cls)
    for field in _fields(cls):
        if field.name in stored:
            item = stored[field.name]
        elif hasattr(field.default, "get_default"):  # a pydantic Field
            item = _model_default(cls, field.name, field.default, stored)
        elif field.default is not dataclasses.MISSING:
            item = field.default
        elif field.default_factory is not dataclasses.MISSING:
            item = field.default_factory()
        elif field.init:
            raise _lacks(cls, field.name)
        else:
            continue
        object.__setattr__(value, field.name, item)
    if others and hasattr(value, "__dict__"):
        vars(value).update(others)
    return value


def _model_state(value: Any) -> list[Any]:
    fields = {name: item for name, item in vars(value).items() if name in type(value).model_fields}
    extra = value.__pydantic_extra__ or {}
    unset = [name for name in fields if name not in value.model_fields_set]
    return [fields | extra, unset, value.__pydantic_private__ or {}]


def _build_model(cls: Any, stored: _Fields, unset: list[str], private: _Fields) -> Any:
    fields: _Fields = {}
    for name, field in cls.model_fields.items():
        fields[name] = stored[name] if name in stored else _model_default(cls, name, field, fields)
    extra = None
    if cls.model_config.get("extra") == "allow":
        extra = {name: item for name, item in stored.items() if name not in fields}
    for name, attribute in cls.__private_attributes__.items():
        if name not in private and attribute.default_factory:
            private[name] = attribute.default_factory()
        elif name not in private and type(attribute.default).__name__ != "PydanticUndefinedType":
            private[name] = attribute.get_default()
    value = cls.__new__(cls)
    value.__setstate__(
        {
            "__dict__": fields,
            "__pydantic_fields_set__": (stored.keys() & fields.keys()).difference(unset).union(extra or ()),
            "__pydantic_extra__": extra,
            "__pydantic_private__": private if cls.__private_attributes__ else None,
        }
    )
    return value


def _model_default(cls: type, name: str, field: Any, others: _Fields) -> Any:
    if field.is_required():
        raise _lacks(cls, name)
    return field.get_default(call_default_factory=True, validated_data=others)


def _build_named_tuple(cls: Any, stored: _Fields) -> Any:
    fields = cls._field_defaults | stored
    for name in cls._fields:
        if name not in fields:
            raise _lacks(cls, name)
    return tuple.__new__(cls, [fields[name] for name in cls._fields])


def _lacks(cls: type, field: str) -> CodecError:
    return CodecError(
        f"the stored {cls.__name__} has no field {field}: give the field a default, "
        "or register the changed process as a new version"
    )


def _call(cls: Any, *state: Any) -> Any:
    return cls(*state)


DATACLASS = Kind(1, _dataclass_state, _build_dataclass)
MODEL = Kind(2, _model_state, _build_model)
NAMED_TUPLE = Kind(
    3, lambda value: [value._asdict()], _build_named_tuple, lambda fields: tuple(fields.values())
)
ENUM = Kind(4, lambda value: [value.value], _call)
TEXT = Kind(5, lambda value: [str(value)], _call)
SECRET = Kind(6, lambda value: [value.get_secret_value()], _call, lambda _: "**********")
MAPPING = Kind(7, lambda value: [dict(value)], _call)
DEQUE = Kind(8, lambda value: [list(value), value.maxlen], _call)

KINDS = {kind.code: kind for kind in (DATACLASS, MODEL, NAMED_TUPLE, ENUM, TEXT, SECRET, MAPPING, DEQUE)}
_WITH_FIELDS = (DATACLASS, MODEL, NAMED_TUPLE)

# These need no annotation.
_STANDARD: dict[type, Kind] = {
    OrderedDict: MAPPING,
    Counter: MAPPING,
    deque: DEQUE,
    complex: TEXT,
    pathlib.PurePosixPath: TEXT,
    pathlib.PureWindowsPath: TEXT,
    type(pathlib.Path()): TEXT,
    ipaddress.IPv4Address: TEXT,
    ipaddress.IPv6Address: TEXT,
    ipaddress.IPv4Network: TEXT,
    ipaddress.IPv6Network: TEXT,
    ipaddress.IPv4Interface: TEXT,
    ipaddress.IPv6Interface: TEXT,
}

_fields: Callable[[type], tuple[dataclasses.Field[Any], ...]] = functools.lru_cache(1024)(dataclasses.fields)


@functools.lru_cache(maxsize=1024)
def kind_of(cls: type) -> Kind | None:
    """Return how a class's objects are stored, or None if they cannot be."""
    if cls in _STANDARD:
        return _STANDARD[cls]
    if issubclass(cls, Enum):
        return ENUM
    if is_model(cls):
        return MODEL
    if is_named_tuple(cls):
        return NAMED_TUPLE
    if cls.__module__.startswith("pydantic") and hasattr(cls, "unicode_string"):  # a URL
        return TEXT
    if cls.__module__.startswith("pydantic") and hasattr(cls, "get_secret_value"):
        return SECRET
    if dataclasses.is_dataclass(cls):
        return DATACLASS
    return TEXT if cls.__module__ == "fractions" else None


def stored_name(cls: type) -> str:
    # The standard classes move between modules from one Python to the next.
    return cls.__name__ if cls in _STANDARD else f"{cls.__module__}:{cls.__qualname__}"


class Classes:
    """The classes that one annotation allows stored data to become."""

    def __init__(self, annotation: object) -> None:
        self._mentioned = [cls for cls in mentioned_classes(annotation) if kind_of(cls)]
        self._by_name = {stored_name(cls): cls for cls in (*_STANDARD, *self._mentioned)}

    def __contains__(self, cls: type) -> bool:
        return self._by_name.get(stored_name(cls)) is cls

    def build(self, kind: Kind, name: str, state: list[Any]) -> Any:
        """Return the stored object, or plain data if the annotation has no class for it."""
        cls = self._by_name.get(name) or self._successor(kind, name, state[0])
        if cls is None:
            return kind.plain(state[0])
        new_kind = kind_of(cls)
        if new_kind is kind:
            return kind.build(cls, *state)
        if new_kind is None or new_kind not in _WITH_FIELDS or kind not in _WITH_FIELDS:
            raise CodecError(f"{cls.__name__} is now another kind of class than the one stored")
        return new_kind.build(cls, state[0], [], {}) if new_kind is MODEL else new_kind.build(cls, state[0])

    def _successor(self, kind: Kind, name: str, first: Any) -> type | None:
        """Find a class that a deploy has moved or renamed: by its bare name, else by what it holds."""
        bare_name = name.rpartition(":")[2].rpartition(".")[2]
        moved = [cls for cls in self._mentioned if cls.__name__ == bare_name]
        if len(moved) == 1:
            return moved[0]
        fitting = [
            cls for cls in moved or self._mentioned if kind_of(cls) is kind and _fits(cls, kind, first)
        ]
        if len(fitting) > 1:
            names = " or ".join(sorted(stored_name(cls) for cls in fitting))
            raise CodecError(f"the stored {name} could now be {names}: give the class its old name back")
        return fitting[0] if fitting else None


def _fits(cls: Any, kind: Kind, first: Any) -> bool:
    if kind is ENUM:
        return any(member.value == first for member in cls)
    if kind is DATACLASS:
        return set(first) <= {field.name for field in _fields(cls)}
    if kind in _WITH_FIELDS:
        return set(first) <= set(cls.model_fields if kind is MODEL else cls._fields)
    return False
