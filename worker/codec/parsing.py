"""Parsing JSON and msgpack from producers, within the nesting limit. Reasons quote nothing of the body."""

import json
from typing import Any, NoReturn, Self

from msgpack import StackError, unpackb

from worker.model.errors import UnusableMessageError
from worker.model.limits import MAX_NESTING

TOO_DEEP = f"nested more than {MAX_NESTING} deep"

_PADDING = " \t\r\n\x00\ufeff"  # a producer in C often sends its string's terminator too
_raw_decode = json.JSONDecoder().raw_decode


class WrittenFloat(float):
    """A JSON number whose `str` is the digits as written. pydantic makes a `Decimal` from that text."""

    __slots__ = ("_text",)
    _text: str

    def __new__(cls, text: str | float) -> Self:
        number = super().__new__(cls, text)
        number._text = str(text)
        return number

    def __str__(self) -> str:
        return self._text


def trimmed(text: str) -> str:
    return text.strip(_PADDING)


def parse_json(text: str) -> Any:
    """Return the data of one `trimmed` JSON document, or raise `UnusableMessageError`."""
    try:
        data, end = _raw_decode(text)
    except json.JSONDecodeError as error:
        raise UnusableMessageError(_json_reason(text, error)) from None
    except RecursionError:
        raise UnusableMessageError(f"the body is {TOO_DEEP}") from None
    except ValueError:
        raise UnusableMessageError("the body has an integer with too many digits") from None
    if end != len(text):
        raise UnusableMessageError(
            f"the body is not valid JSON: more follows the value that ends at character {end}"
        )
    if end > 2 * MAX_NESTING and json_too_deep(text, data):
        raise UnusableMessageError(f"the body is {TOO_DEEP}")
    return data


def parse_written_json(text: str) -> tuple[Any, bool]:
    """Parse valid JSON again, with a `WrittenFloat` wherever a float would lose digits. Say if one would."""
    lossy = False

    def read_number(written: str) -> float:
        nonlocal lossy
        number = float(written)
        if repr(number) == written:
            return number
        lossy = True
        return WrittenFloat(written)

    return json.loads(text, parse_float=read_number), lossy


def json_too_deep(text: str, data: object) -> bool:
    """Whether parsed JSON is past the nesting limit. Counting brackets spares most bodies the walk."""
    return text.count("{") + text.count("[") > MAX_NESTING and _too_deep(data)


def parse_msgpack(body: bytes) -> Any:
    """Return the data of one msgpack value, or raise `UnusableMessageError`."""
    try:
        data = unpackb(body, strict_map_key=False, timestamp=3, ext_hook=_refuse_extension)
    except (UnusableMessageError, MemoryError):
        raise
    except StackError:
        raise UnusableMessageError(f"the body is {TOO_DEEP}") from None
    except UnicodeDecodeError:
        raise UnusableMessageError("the body is msgpack with a string that is not UTF-8") from None
    except TypeError:
        raise UnusableMessageError("the body is msgpack with an array or a map as a key") from None
    except Exception:  # msgpack's errors have no common base
        raise UnusableMessageError("the body is not valid msgpack: it is damaged or cut short") from None
    if len(body) > MAX_NESTING and _too_deep(data):
        raise UnusableMessageError(f"the body is {TOO_DEEP}")
    return data


def looks_like_msgpack(body: bytes) -> bool:
    """Whether an undeclared body starts as a msgpack map or array, and cannot be text.

    Parsing proves nothing by itself: the text "7" is valid msgpack for 55.
    """
    if 0x80 <= body[0] <= 0x9F:
        # No UTF-8 starts so, but a curly quote or a euro sign in a Windows code page does.
        rest = body[1:]
        return not (rest and rest.isascii() and rest.decode().isprintable())
    if 0xDC <= body[0] <= 0xDF:
        try:
            body.decode()
        except UnicodeDecodeError:
            return True
    return False


def _refuse_extension(code: int, _data: bytes) -> NoReturn:
    raise UnusableMessageError(f"the body uses msgpack extension type {code}, which is not supported")


def _json_reason(text: str, error: json.JSONDecodeError) -> str:
    if not text:
        return "the body is empty"
    if error.pos == 0 and text[0] != '"':
        kind = "XML" if text[0] == "<" else "text"
        return f"the body is not JSON or msgpack; to take {kind}, give the body the type str"
    if error.pos >= len(text) or error.msg.startswith("Unterminated"):
        return "the body is not valid JSON: it is cut short"
    return f"the body is not valid JSON: {json_fault(error)} at line {error.lineno}, column {error.colno}"


def json_fault(error: json.JSONDecodeError) -> str:
    """Return the parser's complaint, without its place."""
    return error.msg[0].lower() + error.msg[1:].removesuffix(" at").removesuffix(" starting")


def _too_deep(data: Any) -> bool:
    level = [data] if type(data) in (dict, list) else []
    for _ in range(MAX_NESTING):
        level = [
            item
            for container in level
            for item in (container.values() if type(container) is dict else container)
            if type(item) is dict or type(item) is list
        ]
        if not level:
            return False
    return True
