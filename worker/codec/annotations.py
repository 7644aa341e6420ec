"""Reading annotations: a callable's return hint, and the classes that a hint mentions."""

import dataclasses
import functools
import inspect
import sys
import typing
from collections.abc import Mapping
from enum import Enum
from types import SimpleNamespace
from typing import Annotated, Any, Literal, Self, TypeVar, get_args, get_origin


def return_annotation(fn: object) -> Any:
    """Return what a callable is declared to return, or `Any` if that cannot be told.

    Only the return hint has to resolve, so parameters may name types imported under TYPE_CHECKING.
    This evaluates text, so call it once for a function and keep the answer.
    """
    try:
        return _return_annotation(fn, None)
    except Exception:  # proxies and mocks can raise anything when they are inspected
        return Any


def is_model(cls: type) -> bool:
    """Whether this is a pydantic model, told without importing pydantic."""
    return hasattr(cls, "__pydantic_fields_set__") and hasattr(cls, "model_construct")


def is_named_tuple(cls: type) -> bool:
    return issubclass(cls, tuple) and hasattr(cls, "_fields")


def is_typed_dict(cls: type) -> bool:
    return issubclass(cls, dict) and hasattr(cls, "__required_keys__")


def mentioned_classes(annotation: object) -> list[type]:
    """Return every class in an annotation, and in the fields of those classes, to any depth."""
    seen: dict[int, object] = {}  # by identity, as a hint may be unhashable
    pending = [annotation]
    while pending:
        hint = pending.pop()
        if id(hint) not in seen:
            seen[id(hint)] = hint
            pending.extend(_inner_hints(hint))
    return [hint for hint in seen.values() if isinstance(hint, type)]


def field_hints(cls: type) -> dict[str, Any]:
    """Return the hints of a class's fields, each resolved alone, so that a bad one spoils no other."""
    hints = {}
    for base in reversed(cls.__mro__):
        module = getattr(sys.modules.get(base.__module__), "__dict__", {})
        nested = {name: value for name, value in vars(base).items() if isinstance(value, type)}
        for name, hint in _annotations(base).items():
            hints[name] = _resolve(hint, module, {base.__name__: base, **nested})
    return hints


def _return_annotation(fn: Any, owner: type | None) -> Any:
    if isinstance(fn, functools.partial):
        return _return_annotation(fn.func, owner)
    if isinstance(fn, type) or isinstance(get_origin(fn), type):
        return fn
    if inspect.ismethod(fn):
        bound_to = fn.__self__
        return _return_annotation(fn.__func__, bound_to if isinstance(bound_to, type) else type(bound_to))
    if inspect.isfunction(fn):
        inner = inspect.unwrap(fn)  # a wrapper has the hints of what it wraps, but not its globals
        hint = _annotations(fn).get("return", Any)
        names = {cls.__name__: cls for cls in owner.__mro__} if owner else {}
        hint = _resolve(hint, getattr(inner, "__globals__", fn.__globals__), names | _closure(inner))
        if owner and (hint is Self or isinstance(hint, TypeVar) or Self in get_args(hint)):
            return owner if hint is Self else hint | owner
        return hint
    if inspect.isfunction(wrapped := getattr(fn, "__wrapped__", None)):
        return _return_annotation(wrapped, owner)
    if inspect.isfunction(call := type(fn).__call__):
        return _return_annotation(call, type(fn))
    return Any


def _annotations(owner: Any) -> Mapping[str, Any]:
    if sys.version_info >= (3, 14):
        import annotationlib

        return annotationlib.get_annotations(owner, format=annotationlib.Format.FORWARDREF)
    return inspect.get_annotations(owner)


def _closure(fn: Any) -> dict[str, Any]:
    """The local names that a nested function uses, among which is often the class that it returns."""
    names = {}
    for index, cell in enumerate(getattr(fn, "__closure__", None) or ()):
        try:
            names[fn.__code__.co_freevars[index]] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    return names


def _resolve(hint: object, module: dict[str, Any], names: dict[str, Any]) -> Any:
    if isinstance(hint, type):
        return hint
    holder = SimpleNamespace(__annotations__={"hint": hint})
    try:
        return typing.get_type_hints(holder, module, names, include_extras=True)["hint"]
    except Exception:  # a hint is an arbitrary expression
        return Any


def _inner_hints(hint: Any) -> list[Any]:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return [arguments[0]]
    if origin is Literal:
        return [type(argument) for argument in arguments]
    if origin is not None:
        return [origin, *arguments]
    if isinstance(hint, type):
        return _class_hints(hint)
    if isinstance(hint, TypeVar):
        return [hint.__bound__, *hint.__constraints__]
    if isinstance(hint, dataclasses.InitVar):
        return [hint.type]
    if type(hint).__name__ == "TypeAliasType":
        return [_resolve(hint.__value__, getattr(sys.modules.get(hint.__module__), "__dict__", {}), {})]
    return [hint.__supertype__] if hasattr(hint, "__supertype__") else []


def _class_hints(cls: Any) -> list[Any]:
    if is_model(cls):
        if not cls.__pydantic_complete__:
            cls.model_rebuild(raise_errors=False)
        fields = [field.annotation for field in cls.model_fields.values()]
        hints = field_hints(cls)
        others = [hints.get(name) for name in cls.__private_attributes__]
        return [*fields, *others, cls.__pydantic_generic_metadata__["origin"]]
    if issubclass(cls, Enum):
        return [type(member.value) for member in cls]
    if dataclasses.is_dataclass(cls) or is_named_tuple(cls) or is_typed_dict(cls):
        arguments = [argument for base in getattr(cls, "__orig_bases__", ()) for argument in get_args(base)]
        return [*field_hints(cls).values(), *arguments]
    return []
