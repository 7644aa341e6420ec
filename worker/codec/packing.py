"""Plain msgpack, for the store's own records and for stored messages."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

from msgpack import Packer, Unpacker, unpackb

from worker.codec.scalars import SCALAR_TYPES, read_scalar, write_scalar
from worker.model.errors import CodecError
from worker.model.limits import MAX_NESTING, MESSAGE_FORMAT
from worker.model.message import Bundle, Message

# A Packer is not thread-safe, and keeps its largest buffer for good. So a call makes its own, with a small
# first buffer, or borrows one that has stayed small.
_FIRST_BUFFER, _MAX_SPARE_BUFFER = 480, 4096

# The order is part of the stored format. What is seldom set comes last, where None is left off.
_MESSAGE_FIELDS = (
    "body",
    "headers",
    "exchange",
    "routing_key",
    "redelivered",
    "delivery_mode",
    "content_type",
    "message_id",
    "timestamp",
    "correlation_id",
    "reply_to",
    "content_encoding",
    "priority",
    "type",
    "app_id",
    "user_id",
    "expiration",
    "cluster_id",
)
_BUNDLE = "bundle"
_usual_fields, _rare_fields = attrgetter(*_MESSAGE_FIELDS[:8]), attrgetter(*_MESSAGE_FIELDS[8:])
_NONE_RARE = (None,) * len(_MESSAGE_FIELDS[8:])


def _header_value(value: object) -> object:
    for kind in type(value).__mro__:
        if kind in SCALAR_TYPES:
            return write_scalar(value, kind)
    return str(value)


def _packing(**options: Any) -> Callable[[object], bytes]:
    spare: list[Packer] = []

    def pack(obj: object) -> bytes:
        try:
            packer = spare.pop()
        except IndexError:
            packer = Packer(unicode_errors="surrogatepass", buf_size=_FIRST_BUFFER, **options)
        data: bytes = packer.pack(obj)
        if len(data) <= _MAX_SPARE_BUFFER:
            spare.append(packer)
        return data

    return pack


pack = _packing()
"""Returns plain data as msgpack. Text and bytes stay apart, and lone surrogates survive."""
pack_raw = _packing(use_bin_type=False)
"""Like `pack`, with text and bytes both as the old raw type, which is all that Redis's Lua reads."""
_pack_fields = _packing(default=_header_value)


def pack_together(packed: list[bytes]) -> bytes:
    """Return what is already packed as one array."""
    return b"\xdd" + len(packed).to_bytes(4) + b"".join(packed)


def unpack(data: bytes) -> Any:
    """Return what `pack` was given, with tuples as lists, or raise `CodecError`."""
    try:
        return unpackb(data, strict_map_key=False, unicode_errors="surrogatepass")
    except MemoryError:
        raise
    except Exception as error:  # msgpack's errors have no common base
        raise CodecError(f"a stored record is not valid msgpack ({type(error).__name__})") from error


def unpack_raw(data: bytes) -> Any:
    """Return what `pack_raw` or Redis's Lua packed, with all text as bytes."""
    return unpackb(data, raw=True)


def unpack_each(data: bytes) -> list[Any]:
    """Like `unpack_raw`, for several values in a row."""
    unpacker = Unpacker(raw=True, max_buffer_size=len(data))
    unpacker.feed(data)
    return list(unpacker)


def pack_message(message: Message) -> bytes:
    """Return all of a message but `.data`, for storing. No header value makes this fail."""
    if type(message) is Bundle:
        return message.body
    fields = [MESSAGE_FORMAT, *_usual_fields(message)]
    if (rare := _rare_fields(message)) != _NONE_RARE:
        fields += rare
    while fields[-1] is None:
        fields.pop()
    try:
        return _pack_fields(fields)
    except ValueError:
        return _pack_fields(_pruned(fields, MAX_NESTING))


def pack_bundle(packed_messages: list[bytes]) -> bytes:
    return pack([_BUNDLE, *packed_messages])


def unpack_message(data: bytes) -> Message:
    """Return a stored message, with `.data` unset, or raise `CodecError`."""
    try:
        version, *fields = unpackb(
            data, ext_hook=read_scalar, strict_map_key=False, unicode_errors="surrogatepass"
        )
        if version == MESSAGE_FORMAT:
            return Message(**dict(zip(_MESSAGE_FIELDS, fields, strict=False)))
        if version == _BUNDLE:
            return Bundle(data, parts=list(map(unpack_message, fields)))
    except MemoryError:
        raise
    except Exception as error:
        raise CodecError(f"a stored message is damaged ({type(error).__name__})") from error
    raise CodecError(f"a stored message has format {version!r}, not {MESSAGE_FORMAT}: upgrade this worker")


def _pruned(value: object, depth: int) -> object:
    """Cut off tables nested deeper than msgpack can pack."""
    if isinstance(value, dict):
        return {key: _pruned(item, depth - 1) for key, item in value.items()} if depth else None
    if isinstance(value, list | tuple):
        return [_pruned(item, depth - 1) for item in value] if depth else None
    return value
