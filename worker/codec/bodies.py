"""Reading the bodies of incoming messages, as their producers really send them."""

import functools
import inspect
import typing
from collections.abc import Callable, Sequence
from contextlib import suppress
from types import UnionType
from typing import Annotated, Any, Literal, get_args, get_origin

from worker.codec.content import COMPRESSED, PLAIN_TEXT, Form, foreign_format, form_of, text_of, uncompressed
from worker.codec.parsing import looks_like_msgpack, parse_json, parse_msgpack, trimmed
from worker.model.errors import DefinitionError, UnusableMessageError
from worker.model.limits import MAX_BODY_BYTES
from worker.model.message import Bundle, Message

_Reader = Callable[[Message], Any]

_JSON_NAMES = {dict: "an object", list: "an array", str: "text", bool: "a boolean", type(None): "null"}
_JSON_NAMES |= {int: "a number", float: "a number"}


def body_reader(annotation: Any) -> _Reader:
    """Return a function that sets `message.data` and returns the argument for a process.

    The function raises `UnusableMessageError` for a body that the annotation does not allow. An
    annotation that no body could satisfy is a `DefinitionError` here.
    """
    read = _reader_for(annotation)

    @functools.cache
    def item_reader() -> _Reader:
        try:
            return body_reader(item_type(annotation))
        except DefinitionError:
            raise UnusableMessageError(
                "it is a batch, and this version of the process takes no list"
            ) from None

    def read_or_name_format(message: Message) -> Any:
        if type(message) is Bundle:
            items = list(map(item_reader(), message.parts))
            message.data = [each.data for each in message.parts]
            return items
        try:
            return read(message)
        except UnusableMessageError:
            form, body = form_of(message.content_type, message.content_encoding), message.body
            with suppress(UnusableMessageError):
                body = uncompressed(body, form)
            if message.data is None and (words := foreign_format(body)):
                raise UnusableMessageError(f"the body is {words}") from None
            raise

    return read_or_name_format


def item_type(annotation: Any) -> Any:
    """Return the type of one message, for a process that takes a batch."""
    if annotation in (inspect.Parameter.empty, Any, object):
        return Any
    if (get_origin(annotation) or annotation) not in (list, Sequence):
        raise DefinitionError("a batch comes as a list, so give the body a type such as list[Order]")
    return next(iter(get_args(annotation)), Any)


def _reader_for(annotation: Any) -> _Reader:
    if annotation in (inspect.Parameter.empty, None, Any, object):
        return _read_untyped
    if isinstance(annotation, str | typing.ForwardRef):
        raise DefinitionError(f"the annotation {annotation!r} cannot be resolved: import it at module level")
    if annotation is str:
        return _read_text
    if annotation is bytes:
        return _read_bytes
    if annotation is Message:
        return _read_message
    origin, arguments = get_origin(annotation) or annotation, get_args(annotation)
    if (origin is dict and arguments in ((), (str, Any), (Any, Any))) or (
        origin is list and arguments in ((), (Any,))
    ):
        return _container_reader(origin)
    return _typed_reader(annotation)


def read_any(message: Message) -> Any:
    """Set and return `message.data`: data for JSON or declared msgpack, else text, else bytes.

    No content makes it raise. Under text/plain only an object or an array counts as JSON, so that
    the text "42" stays text.
    """
    if type(message) is Bundle:
        message.data = list(map(read_any, message.parts))
        return message.data
    form = form_of(message.content_type, message.content_encoding)
    data: Any = message.body
    with suppress(UnusableMessageError):  # each stage that succeeds improves on the one before
        data = uncompressed(data, form)
        if form.media == "msgpack":
            data = _parse(data, form)[0]
        else:
            data = text_of(data, form)
            text = trimmed(data)
            if form.media != "plain" or text.startswith(("{", "[")):
                data = parse_json(text)
    message.data = data
    return data


def unpacked_size(message: Message) -> int:
    """Return the size of a body without its compression. It is unpacked for that, and not kept."""
    if message.content_encoding is None and not message.body.startswith(COMPRESSED):
        return len(message.body)
    try:
        return len(uncompressed(message.body, form_of(message.content_type, message.content_encoding)))
    except UnusableMessageError:
        return len(message.body)
    except MemoryError:
        return MAX_BODY_BYTES


def _read_message(message: Message) -> Message:
    read_any(message)
    return message


def _read_bytes(message: Message) -> bytes:
    form = form_of(message.content_type, message.content_encoding)
    message.data = body = uncompressed(message.body, form, sniff=False)  # a gzip file may be the payload
    return body


def _read_text(message: Message) -> str:
    form = form_of(message.content_type, message.content_encoding)
    body = uncompressed(message.body, form)
    text = parse_msgpack(body) if form.media == "msgpack" else text_of(body, form)
    if not isinstance(text, str):
        raise UnusableMessageError(f"the body is {_json_name(text)} in msgpack, and the process takes text")
    message.data = text
    return text


def _read_untyped(message: Message) -> Any:
    form = form_of(message.content_type, message.content_encoding)
    if form.media != "plain":
        message.data = data = _parse(uncompressed(message.body, form), form)[0]
        return data
    # Many producers label JSON as text/plain. What looks like JSON and is broken is refused, unless it
    # has the very label that a str payload is sent with.
    text = trimmed(_read_text(message))
    if text.startswith(("{", "[")) or not text:
        try:
            message.data = parse_json(text)
        except UnusableMessageError:
            if message.content_type != PLAIN_TEXT:
                raise
    return message.data


def _container_reader(container: type) -> _Reader:
    def read(message: Message) -> Any:
        form = form_of(message.content_type, message.content_encoding)
        message.data = data = _parse(uncompressed(message.body, form), form)[0]
        if type(data) is not container:
            raise UnusableMessageError(
                f"the body is {_json_name(data)}, and the process takes {_JSON_NAMES[container]}"
            )
        return data

    return read


def _typed_reader(annotation: Any) -> _Reader:
    from worker.codec.validation import Validator  # pydantic is slow to import

    validate = Validator(annotation)
    alternatives = _alternatives(annotation)
    takes_text, takes_bytes = str in alternatives, bytes in alternatives

    def read(message: Message) -> Any:
        form = form_of(message.content_type, message.content_encoding)
        if takes_text and form.media in ("plain", "text"):
            return validate(_read_text(message), None)
        try:
            message.data, json_text = _parse(uncompressed(message.body, form), form)
        except UnusableMessageError:
            if form.media in ("json", "msgpack") or not (takes_text or takes_bytes):
                raise
            return validate(_read_bytes(message) if takes_bytes else _read_text(message), None)
        return validate(message.data, json_text)

    if alternatives == {bytes}:
        return lambda message: validate(_read_bytes(message), None)
    if alternatives == {str} and get_origin(annotation) is not Literal:
        return lambda message: validate(_read_text(message), None)
    return read


def _alternatives(annotation: Any) -> set[Any]:
    """The outermost types that an annotation allows."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _alternatives(arguments[0])
    if origin is Literal:
        return {type(argument) for argument in arguments}
    if origin in (typing.Union, UnionType):
        return set().union(*map(_alternatives, arguments))
    if hasattr(annotation, "__supertype__"):
        return _alternatives(annotation.__supertype__)
    return {origin or annotation}


def _parse(body: bytes, form: Form) -> tuple[Any, str | None]:
    """Return an uncompressed body's data and, if it is JSON, its text."""
    if not body:
        raise UnusableMessageError("the body is empty")
    if (
        body[0] == 0x7B
        and body[-1] == 0x7D
        and body[1]
        and form.charset in (None, "utf-8")
        and body.isascii()
    ):
        text = body.decode()  # the usual body, a JSON object in ASCII, needs none of the guesses below
        return parse_json(text), text
    if form.media == "msgpack":
        return parse_msgpack(body), None
    if form.media == "other" and form.charset in (None, "utf-8") and looks_like_msgpack(body):
        try:
            return parse_msgpack(body), None
        except UnusableMessageError as error:
            raise UnusableMessageError(f"{error} (it is not UTF-8 JSON either)") from None
    text = trimmed(text_of(body, form, is_json=True))
    return parse_json(text), text


def _json_name(data: object) -> str:
    return _JSON_NAMES.get(type(data), type(data).__name__)
