"""The canonical text of a key, which is what Redis stores and compares."""

import json
import unicodedata
from datetime import UTC, date, datetime, time
from decimal import Decimal
from enum import Enum
from uuid import UUID

from worker.model.limits import MAX_KEY_BYTES

_TUPLE = "tuple:["
_ESCAPED = "escaped:'"
_RESERVED = (_TUPLE, _ESCAPED)
_EXACT_FLOATS = 2.0**53
_TOO_LONG = f"the key is longer than {MAX_KEY_BYTES} bytes"


def key_text(value: object) -> str:
    """Return the one text for a key, or raise `ValueError` saying why the value cannot be a key.

    42, 42.0, Decimal("42.0"), "42" and b"42" all give "42". Ordinary text stays as it is. A tuple
    gives a text that no other tuple and no scalar gives, so apply this once: the text of a tuple,
    passed in again, is a different key.
    """
    if type(value) is str:
        text = _of_text(value)
    elif isinstance(value, tuple):
        text = _of_tuple(value)
    else:
        text = _of_scalar(value)
    if len(text) > MAX_KEY_BYTES // 4 and len(text.encode()) > MAX_KEY_BYTES:
        raise ValueError(_TOO_LONG)
    return text


def search_text(text: str) -> str:
    """Return the form in which search attributes are compared: without letter case or width."""
    if text.isascii():
        return text.lower()
    # Folding can undo the normal form, so it is applied on both sides.
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())


def _of_text(text: str) -> str:
    if not text or text.isspace():
        raise ValueError("the key is empty")
    if not text.startswith(_RESERVED) and (text.isascii() or _is_encodable(text)):
        return text
    escaped = text.replace("\\", "\\\\").encode("utf-8", "backslashreplace").decode()
    return f"{_ESCAPED}{escaped}'"


def _is_encodable(text: str) -> bool:
    try:
        text.encode()
    except UnicodeEncodeError:
        return False
    return True


def _of_tuple(parts: tuple[object, ...]) -> str:
    if not parts:
        raise ValueError("the key is empty")
    return _TUPLE + ",".join([json.encoder.encode_basestring(key_text(part)) for part in parts]) + "]"


def _of_scalar(value: object) -> str:
    match value:
        case bool():
            return "true" if value else "false"
        case int():
            if value.bit_length() > 4 * MAX_KEY_BYTES:
                raise ValueError(_TOO_LONG)
            return int.__repr__(value)  # a subclass may print itself differently
        case Enum():
            return key_text(value.value)
        case str():
            return _of_text(str.__str__(value))
        case bytes() | bytearray() | memoryview():
            return _of_text(bytes(value).decode("utf-8", "surrogateescape"))
        case float():
            return _of_float(value)
        case Decimal():
            return _of_decimal(value)
        case UUID():
            return str(value)
        case datetime() if value.utcoffset() is not None:
            return value.astimezone(UTC).isoformat()
        case date() | time():
            return value.isoformat()
        case None:
            raise ValueError("the key is null")
    raise ValueError(f"the key is a {type(value).__name__}, not text or a number")


def _of_float(value: float) -> str:
    # Past 2**53 neighbouring ids are one float, and the second would be dropped as a duplicate.
    if _EXACT_FLOATS <= abs(value) < float("inf"):
        raise ValueError("the key is a floating-point number too large to be exact; send an integer or text")
    return _of_decimal(Decimal(float.__repr__(value)))


def _of_decimal(value: Decimal) -> str:
    if not value.is_finite():
        raise ValueError("the key is not a finite number")
    if not value:
        return "0"
    if abs(value.adjusted()) > MAX_KEY_BYTES:
        raise ValueError(_TOO_LONG)
    text = format(value, "f")  # normalize() would round to the context's 28 digits
    return text.rstrip("0").rstrip(".") if "." in text else text
