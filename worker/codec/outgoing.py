"""The bodies of outgoing messages, in forms that any language can read."""

import dataclasses
import json
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from datetime import date, time
from decimal import Decimal
from enum import Enum
from typing import Any
from uuid import UUID

from worker.codec.annotations import is_model
from worker.codec.content import PLAIN_TEXT, form_of, text_of, xml_charset
from worker.codec.display import in_order
from worker.model.errors import CodecError, LimitError, UnusableMessageError
from worker.model.limits import MAX_BODY_BYTES, MAX_NESTING
from worker.model.wording import excerpt

_NATIVE = frozenset({type(None), bool, int, float, str})
_write_json = json.JSONEncoder(
    ensure_ascii=False, allow_nan=False, check_circular=False, separators=(",", ":")
).encode


def encode_body(payload: object) -> tuple[bytes, str]:
    """Return a body and its content type: bytes as they are, text as UTF-8, and anything else as JSON.

    A `Decimal` is written as a JSON string, which no reader rounds. Raises `CodecError` for what JSON
    cannot hold, and `LimitError` past the limits.
    """
    if isinstance(payload, bytes | bytearray | memoryview):
        body, content_type = bytes(payload), "application/octet-stream"
    elif isinstance(payload, str) and not isinstance(payload, Enum):
        body, content_type = _text_body(payload), PLAIN_TEXT
    else:
        body, content_type = _json_body(payload), "application/json"
    return _within_limit(body), content_type


def in_declared_charset(body: bytes, content_type: str | None, content_encoding: str | None) -> bytes:
    """Return a body of text or JSON in the charset that its properties, or its XML declaration, name."""
    form = form_of(content_type, content_encoding)
    if form.unknown_charset and not body.isascii():
        raise CodecError(f'the charset "{excerpt(form.unknown_charset, 40)}" is unknown: send bytes')
    charset = form.charset or xml_charset(body) or "utf-8"
    if charset == "utf-8":
        return body
    text = body.decode("utf-8-sig")
    with suppress(UnicodeError, UnusableMessageError):
        # Some codecs put one character for another, as Shift JIS does a backslash for a yen sign.
        if text_of(body := text.encode(charset), form) == text:
            return _within_limit(body)
    raise CodecError(f"the declared charset, {charset}, cannot hold all of the body's text: declare UTF-8")


def _within_limit(body: bytes) -> bytes:
    if len(body) > MAX_BODY_BYTES:
        raise LimitError(
            f"the body takes {len(body):,} bytes, past the limit of {MAX_BODY_BYTES // 2**20} MiB: "
            "store it elsewhere and send a reference to it"
        )
    return body


def _text_body(text: str) -> bytes:
    try:
        # A reader drops one leading byte-order mark, so a text that starts with one gets another.
        return text.encode("utf-8-sig" if text.startswith("\ufeff") else "utf-8")
    except UnicodeEncodeError:
        raise CodecError("the text has a lone surrogate, which UTF-8 cannot hold: send bytes") from None


def _json_body(payload: object) -> bytes:
    try:
        # For a lone surrogate, backslashreplace writes just the escape that JSON has for it.
        return _write_json(_plain(payload, MAX_NESTING)).encode("utf-8", "backslashreplace")
    except ValueError as error:
        fix = "use None or text for NaN and infinity" if "float" in str(error) else "send plain data"
        raise CodecError(f"the payload cannot be sent as JSON ({error}): {fix}") from error


def _plain(value: Any, room: int) -> Any:
    cls = type(value)
    if cls in _NATIVE:
        return value
    if isinstance(value, Enum):
        return _plain(value.value, room)
    if cls is dict or isinstance(value, Mapping):
        return _plain_mapping(value, _deeper(room))
    if isinstance(value, list | tuple | deque | set | frozenset):
        inner = _deeper(room)
        items = [item if type(item) in _NATIVE else _plain(item, inner) for item in value]
        return in_order(items) if isinstance(value, set | frozenset) else items
    if is_model(cls):
        dumped = value.model_dump(mode="json", by_alias=True, round_trip=True)
        return _plain(_readable_again(value, dumped), room)
    if dataclasses.is_dataclass(cls):
        described = getattr(cls, "__pydantic_fields__", {})
        names = [field.name for field in dataclasses.fields(cls) if field.init]
        fields = {_input_name(name, described.get(name)): getattr(value, name) for name in names}
        return _plain_mapping(fields, _deeper(room))
    return _plain_scalar(value)


def _deeper(room: int) -> int:
    if not room:
        raise LimitError(f"the payload is nested more than {MAX_NESTING} deep, or contains itself")
    return room - 1


def _plain_mapping(value: Mapping[Any, Any], room: int) -> dict[str, Any]:
    plain = {
        key if type(key) is str else _name(key): item if type(item) in _NATIVE else _plain(item, room)
        for key, item in value.items()
    }
    if len(plain) != len(value):
        raise CodecError('two keys of a dict are the same as JSON text, as 1 and "1" are: use text keys')
    return plain


def _name(key: object) -> str:
    plain = _plain(key, MAX_NESTING)
    if isinstance(plain, list | dict):
        raise CodecError(f"a {type(key).__name__} cannot be the key of a JSON object: use text keys")
    return plain if isinstance(plain, str) else _write_json(plain)


def _plain_scalar(value: Any) -> Any:
    match value:
        case str() | int() | float():
            return value
        case Decimal() | UUID():
            return str(value)
        case date() | time():
            return value.isoformat()
        case bytes() | bytearray():
            try:
                return value.decode()
            except UnicodeDecodeError:
                raise CodecError(
                    "JSON cannot hold bytes that are not UTF-8: encode them as base64 text"
                ) from None
    if hasattr(value, "get_secret_value"):
        return _plain(value.get_secret_value(), MAX_NESTING)
    from pydantic_core import to_jsonable_python  # for timedelta, paths, addresses and URLs

    try:
        return str(value) if hasattr(value, "unicode_string") else to_jsonable_python(value)
    except ValueError:
        fix = "use plain data, a dataclass or a pydantic model"
        raise CodecError(f"a value of type {type(value).__name__} cannot be sent as JSON: {fix}") from None


def _readable_again(value: Any, dumped: Any) -> Any:
    """Mend what keeps a model from reading its own dump: masked secrets, and aliases for one direction."""
    cls = type(value)
    if cls in _NATIVE:
        return dumped
    if hasattr(value, "get_secret_value"):
        return value if dumped == str(value) else dumped
    if getattr(cls, "__pydantic_root_model__", False):
        return _readable_again(value.root, dumped)
    if is_model(cls) and isinstance(dumped, dict):
        fields = {
            field.serialization_alias or name: (name, field) for name, field in cls.model_fields.items()
        }
        mended = {}
        for key, item in dumped.items():
            if key in fields:
                name, field = fields[key]
                key, item = _input_name(name, field), _readable_again(getattr(value, name), item)
            mended[key] = item
        return mended
    if isinstance(value, list | tuple) and isinstance(dumped, list) and len(value) == len(dumped):
        return list(map(_readable_again, value, dumped))
    if isinstance(value, dict) and isinstance(dumped, dict) and len(value) == len(dumped):
        return dict(zip(dumped, map(_readable_again, value.values(), dumped.values()), strict=True))
    return dumped


def _input_name(name: str, field: Any) -> str:
    """The name under which pydantic reads a field."""
    alias = getattr(field, "validation_alias", None)
    choices = [choice for choice in getattr(alias, "choices", [alias]) if isinstance(choice, str)]
    if not choices:
        return name
    return str(field.serialization_alias) if field.serialization_alias in choices else choices[0]
