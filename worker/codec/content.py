"""What a message declares about its body, and undoing its compression and its charset."""

import codecs
import functools
import io
import re
import zlib
from typing import Literal, NamedTuple

from worker.model.errors import UnusableMessageError
from worker.model.limits import MAX_BODY_BYTES
from worker.model.text import marked_encoding, wide_encoding
from worker.model.wording import excerpt

PLAIN_TEXT = "text/plain; charset=utf-8"

_GZIP = b"\x1f\x8b"
_ZLIB = (b"\x78\x01", b"\x78\x9c", b"\x78\xda")
COMPRESSED = (_GZIP, *_ZLIB)
_LIMIT = f"the limit of {MAX_BODY_BYTES // 2**20} MiB"
_COMPRESSIONS = {"gzip": "gzip", "x-gzip": "gzip", "deflate": "deflate", "zlib": "deflate"}
_UNSUPPORTED = {"br", "zstd", "lz4", "snappy", "bzip2", "xz", "lzma", "zip", "compress", "base64"}
_RECOMPRESS = "compress it with gzip or deflate, or not at all"
_AS_BYTES = "send JSON, or give the body the type bytes"
_FOREIGN = {
    rb"\xac\xed\x00\x05": "a serialized Java object; give its producer a JSON converter",
    rb"BZh[1-9](1AY&SY|\x17rE8P)": f"compressed with bzip2; {_RECOMPRESS}",
    rb"\xfd7zXZ\x00": f"compressed with xz; {_RECOMPRESS}",
    rb"\x28\xb5\x2f\xfd": f"compressed with zstd; {_RECOMPRESS}",
    rb"\x04\x22\x4d\x18": f"compressed with lz4; {_RECOMPRESS}",
    rb"\xff\x06\x00\x00sNaPpY": f"compressed with snappy; {_RECOMPRESS}",
    rb"\x80[\x02-\x05].*\.\Z": "a Python pickle, which is never loaded; send JSON",
    rb"\x00\x01\x00\x00\x00\xff\xff\xff\xff": "a serialized .NET object; send JSON",
    rb"PK\x03\x04": f"a zip file; {_AS_BYTES}",
    rb"Obj\x01": f"an Avro file; {_AS_BYTES}",
    rb"%PDF-\d": f"a PDF file; {_AS_BYTES}",
    rb"\x89PNG|\xff\xd8\xff": f"an image; {_AS_BYTES}",
}
_NOT_CHARSETS = {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "undefined", "charmap"}
_CHARSET = re.compile(r";\s*charset\s*=\s*[\"']?([^\s;\"']+)")
_XML_ENCODING = re.compile(rb"\s{0,64}<\?xml[^>]{1,100}?encoding\s*=\s*[\"']([\w.:-]{1,40})[\"']")


class Form(NamedTuple):
    """The meaning of a content type and a content encoding."""

    media: Literal["json", "msgpack", "plain", "text", "other"]
    charset: str | None  # Python's name for it, if Python knows it
    unknown_charset: str | None
    compressions: tuple[str, ...]  # in the order in which they were applied
    unsupported: str | None


@functools.lru_cache(maxsize=256)
def form_of(content_type: str | None, content_encoding: str | None) -> Form:
    """Read the two properties. Producers put a charset, a compression or both in `content_encoding`."""
    content_type = (content_type or "").lower()
    words = re.findall(r"[^\s,:;=]+", (content_encoding or "").lower())
    declared = found[1] if (found := _CHARSET.search(content_type)) else None
    charset = next(filter(None, map(_charset, [declared, *words] if declared else words)), None)
    return Form(
        media=_media(content_type.partition(";")[0].strip()),
        charset=charset,
        unknown_charset=None if charset or declared == "binary" else declared,
        compressions=tuple(_COMPRESSIONS[word] for word in words if word in _COMPRESSIONS)[:4],
        unsupported=next((word for word in words if word in _UNSUPPORTED), None),
    )


def uncompressed(body: bytes, form: Form, *, sniff: bool = True) -> bytes:
    """Return a body without its compression, within the size limit. `sniff` also finds an undeclared one."""
    if len(body) > MAX_BODY_BYTES:
        raise UnusableMessageError(f"the body has {len(body):,} bytes, past {_LIMIT}")
    if form.unsupported and sniff:
        raise UnusableMessageError(
            f"content encoding {form.unsupported} is not supported; use gzip or deflate"
        )
    if form.compressions:
        for compression in reversed(form.compressions):
            # "gzip" is also used loosely for a zlib stream, and stays on a body that a relay has unpacked.
            if compression == "deflate" or body.startswith(COMPRESSED):
                body = _decompress(body)
    elif sniff and (body.startswith(_GZIP) or (body.startswith(_ZLIB) and form.media in ("json", "msgpack"))):
        body = _decompress(body)
    return body


def text_of(body: bytes, form: Form, *, is_json: bool = False) -> str:
    """Decode by the byte-order mark, else the declared charset, else the XML declaration, else as UTF-8."""
    encoding = marked_encoding(body) or _unmarked_encoding(body, form, is_json)
    try:
        return body.decode(encoding)
    except UnicodeError as error:
        label = encoding.removesuffix("-sig").upper()
        place = f" at byte {error.start}" if isinstance(error, UnicodeDecodeError) else ""
        fix = "declare its charset in the content type"
        raise UnusableMessageError(f"the body is not valid {label}{place}; {fix}") from None


def xml_charset(body: bytes) -> str | None:
    """Return the charset of an XML declaration, if there is one that Python knows."""
    found = _XML_ENCODING.match(body)
    charset = _charset(found[1].decode().lower()) if found else None
    # A declaration that can be read as ASCII is not in UTF-16, whatever it says.
    return "utf-8" if charset and charset.startswith(("utf-16", "utf-32")) else charset


def foreign_format(body: bytes) -> str | None:
    """Name the format of a body that cannot be read, with the fix, if its first bytes give it away."""
    return next((words for start, words in _FOREIGN.items() if re.match(start, body, re.DOTALL)), None)


def _media(name: str) -> Literal["json", "msgpack", "plain", "text", "other"]:
    if name.endswith("json"):
        return "json"
    if name.endswith(("msgpack", "messagepack")):
        return "msgpack"
    if name == "text/plain":
        return "plain"
    return "text" if name.startswith("text/") or name.endswith("xml") else "other"


def _charset(label: str) -> str | None:
    for spelling in (label, label.removeprefix("x-").replace("windows-", "cp")):
        try:
            name = codecs.lookup(spelling).name
            "".encode(name)  # refuses the codecs that are not for text, such as hex
        except (LookupError, ValueError):
            continue
        if name not in _NOT_CHARSETS:
            return "utf-8" if name == "ascii" else name  # what is labelled ASCII is often UTF-8
    return None


def _unmarked_encoding(body: bytes, form: Form, is_json: bool) -> str:
    charset = form.charset
    if charset in ("utf-16", "utf-32"):
        return wide_encoding(body) or f"{charset}-be"
    # JSON holds no zero bytes, so there they outweigh a declaration.
    if (is_json or not charset) and (wide := wide_encoding(body)):
        return wide
    if charset:
        return charset
    if charset := xml_charset(body):
        return charset
    declared = _XML_ENCODING.match(body)
    unknown = declared[1].decode() if declared else form.unknown_charset
    if unknown and not body.isascii():
        raise UnusableMessageError(f'the declared charset "{excerpt(unknown, 40)}" is unknown; send UTF-8')
    return "utf-8"


def _decompress(body: bytes) -> bytes:
    name = "gzip" if body.startswith(_GZIP) else "deflate"
    try:
        data = _gunzip(body) if name == "gzip" else _inflate(body)
    except (OSError, EOFError, zlib.error):
        raise UnusableMessageError(f"the body is not valid {name} data: it is damaged or cut short") from None
    if len(data) > MAX_BODY_BYTES:
        raise UnusableMessageError(f"the body is past {_LIMIT} after decompression")
    return data


def _gunzip(body: bytes) -> bytes:
    stream = zlib.decompressobj(zlib.MAX_WBITS | 16)
    data = stream.decompress(body, MAX_BODY_BYTES + 1)
    if len(data) > MAX_BODY_BYTES or (stream.eof and not stream.unused_data):
        return data
    import gzip  # slower, but it knows about several members and padding

    with gzip.GzipFile(fileobj=io.BytesIO(body)) as file:
        return file.read(MAX_BODY_BYTES + 1)


def _inflate(body: bytes) -> bytes:
    # "deflate" means a zlib stream to some producers, and a bare one to others.
    has_header = len(body) > 1 and body[0] & 0x0F == 8 and int.from_bytes(body[:2]) % 31 == 0
    stream = zlib.decompressobj(zlib.MAX_WBITS if has_header else -zlib.MAX_WBITS)
    data = stream.decompress(body, MAX_BODY_BYTES + 1)
    if len(data) <= MAX_BODY_BYTES and (not stream.eof or stream.unused_data):
        raise EOFError
    return data
