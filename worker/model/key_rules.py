"""Key rules: where in a message a duplicate key, serial key, priority or search attribute is found."""

import inspect
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from operator import attrgetter
from typing import Any, TypeAlias

from worker.model.errors import DefinitionError, UnusableMessageError
from worker.model.key_text import key_text, search_text
from worker.model.limits import MAX_SEARCH_VALUES
from worker.model.message import PROPERTIES, Message
from worker.model.wording import excerpt, suggest

__all__ = [
    "KeyRule",
    "compile_key",
    "compile_number",
    "compile_optional_key",
    "compile_values",
    "key_text",
    "reads_body",
    "search_text",
]

KeyRule: TypeAlias = str | Sequence[str] | Callable[[Message], Any]
"""A dotted path into the body, "header:NAME", "property:NAME", a tuple of those, or a function."""

_Getter: TypeAlias = Callable[[Message], Any]  # gives None for what is not there

_FORMS = 'a path such as "order.id", "header:NAME", "property:NAME", a tuple of those, or a function'
_NEAR_PREFIX = re.compile(r"\s*(headers?|prop|props|property|properties)\s*:", re.IGNORECASE)
_JSON_PATH = re.compile(r"^\$\.|\[[0-9*]+\]")


def compile_key(rule: KeyRule, what: str) -> Callable[[Message], str]:
    """Return a function from a message to its key's text. `what` names the option in errors.

    A bad rule is a `DefinitionError`. The function raises `UnusableMessageError` for a message with
    no usable key.
    """
    if isinstance(rule, tuple | list):
        return _compile_composite(rule, what)
    get, label = _getter(rule, what), _label(rule, what)

    def read_key(message: Message) -> str:
        value = get(message)
        if value is None:
            raise UnusableMessageError(f"{label} is missing")
        try:
            return key_text(value)
        except ValueError as error:
            raise UnusableMessageError(f"{label}: {error}") from None

    return read_key


def compile_optional_key(rule: KeyRule, what: str) -> Callable[[Message], str | None]:
    """Like `compile_key`, but gives None for what is missing or cannot be a key."""
    is_composite = isinstance(rule, tuple | list)
    parts = _parts(rule, what) if isinstance(rule, tuple | list) else [rule]
    getters = [_getter(part, what, absent=(LookupError,)) for part in parts]

    def read_key(message: Message) -> str | None:
        values = tuple(get(message) for get in getters)
        with suppress(ValueError):
            return key_text(values if is_composite else values[0])
        return None

    return read_key


def compile_number(rule: KeyRule, what: str) -> Callable[[Message], float]:
    """Like `compile_key`, for a finite number. Text that spells a number counts as one."""
    if isinstance(rule, tuple | list):
        raise DefinitionError(f"{what} is one number, so its key rule cannot be a tuple")
    if rule == "property:priority":
        return lambda message: float(message.priority or 0)  # AMQP reads an absent priority as 0
    get, label = _getter(rule, what), _label(rule, what)

    def read_number(message: Message) -> float:
        value = get(message)
        if value is None:
            raise UnusableMessageError(f"{label} is missing")
        if isinstance(value, int | float | Decimal | str | bytes):
            with suppress(ValueError, OverflowError):
                if math.isfinite(number := float(value)):
                    return number
        raise UnusableMessageError(f"{label} is not a finite number")

    return read_number


def compile_values(rule: KeyRule, what: str) -> Callable[[Message], list[str]]:
    """Return a function from a message to the distinct values of a search attribute, at most 100.

    A list, or a tuple of rules, gives a value per item. What is missing or cannot be a key gives
    none: being hard to find is no reason to refuse a message.
    """
    parts = _parts(rule, what) if isinstance(rule, tuple | list) else [rule]
    getters = [_getter(part, what, absent=(LookupError,)) for part in parts]

    def read_values(message: Message) -> list[str]:
        values: dict[str, None] = {}
        for item in _items(getters, message):
            with suppress(ValueError):
                values[search_text(key_text(item))] = None
            if len(values) == MAX_SEARCH_VALUES:
                break
        return list(values)

    return read_values


def reads_body(rule: object) -> bool:
    """Whether the rule has a dotted path, and so needs a body that decodes to data."""
    if isinstance(rule, tuple | list):
        return any(reads_body(part) for part in rule)
    return isinstance(rule, str) and not rule.startswith(("header:", "property:"))


def _compile_composite(rule: Sequence[Any], what: str) -> Callable[[Message], str]:
    getters = [(_getter(part, what), _label(part, what)) for part in _parts(rule, what)]

    def read_key(message: Message) -> str:
        values = tuple([get(message) for get, _ in getters])
        try:
            return key_text(values)
        except ValueError as error:
            reason = f"{what}: {error}"
        for value, (_, label) in zip(values, getters, strict=True):
            try:
                key_text(value)
            except ValueError as error:
                reason = f"{label} is missing" if value is None else f"{label}: {error}"
                break
        raise UnusableMessageError(reason)

    return read_key


def _items(getters: list[_Getter], message: Message) -> Iterator[object]:
    for get in getters:
        value = get(message)
        if isinstance(value, list | tuple | set | frozenset):
            yield from value
        elif value is not None:
            yield value


def _parts(rule: Sequence[Any], what: str) -> Sequence[Any]:
    if not rule:
        raise DefinitionError(f"{what} is an empty list of key rules: give {_FORMS}")
    return rule


def _label(rule: object, what: str) -> str:
    if isinstance(rule, str):
        return f'{what} "{rule}"'
    return f"{what} from {getattr(rule, '__name__', type(rule).__name__)}()"


def _getter(rule: object, what: str, absent: tuple[type[Exception], ...] = ()) -> _Getter:
    if callable(rule):
        return _function_getter(rule, what, absent)
    if not isinstance(rule, str) or not rule.strip():
        raise DefinitionError(f"{what} is {rule!r}, which is not a key rule: give {_FORMS}")
    prefix, colon, name = rule.partition(":")
    name = name.strip()
    if colon and prefix == "header":
        if not name:
            raise DefinitionError(f'{what} "{rule}" names no header: write "header:NAME"')
        return lambda message: message.headers.get(name)
    if colon and prefix == "property":
        if name not in PROPERTIES:
            hint = suggest(name, PROPERTIES) or f": use one of {', '.join(PROPERTIES)}"
            raise DefinitionError(f'{what} "{rule}" names no AMQP property{hint}')
        return attrgetter(name)
    if _NEAR_PREFIX.match(rule):
        raise DefinitionError(f'{what} "{rule}" has a misspelt prefix: write "header:" or "property:"')
    return _path_getter(rule, what)


def _function_getter(function: Callable[..., Any], what: str, absent: tuple[type[Exception], ...]) -> _Getter:
    label = _label(function, what)
    if inspect.iscoroutinefunction(function):
        raise DefinitionError(f"{label}: a key function cannot be async; use a plain def")
    try:
        with suppress(ValueError):  # some built-in functions have no signature
            inspect.signature(function).bind(None)
    except TypeError:
        raise DefinitionError(f"{label}: a key function takes one argument, the Message") from None

    def get(message: Message) -> Any:
        try:
            return function(message)
        except absent:
            return None
        except UnusableMessageError:
            raise
        except MemoryError:
            raise
        except Exception as error:
            cause = excerpt(f"{type(error).__name__}: {error}")
            raise UnusableMessageError(f"{label} raised {cause}") from error

    return get


def _path_getter(path: str, what: str) -> _Getter:
    names = path.split(".")
    if _JSON_PATH.search(path) or any(not name or name != name.strip() for name in names):
        raise DefinitionError(f'{what} "{path}" is not a dotted path: write it as "order.items.0.id"')
    segments = [(name, int(name) if re.fullmatch(r"-?[0-9]{1,18}", name) else None) for name in names]

    def get(message: Message) -> Any:
        data = value = message.data
        for name, index in segments:
            if isinstance(value, dict):
                # The keys of a msgpack map can be integers.
                value = value.get(name) if index is None or name in value else value.get(index)
            elif index is not None and isinstance(value, list | tuple) and -len(value) <= index < len(value):
                value = value[index]
            else:
                value = None
                break
        if value is None and isinstance(data, dict):
            return data.get(path)  # flattened data has the dots in its names
        return value

    return get
