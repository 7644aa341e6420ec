"""Telling which Unicode encoding some bytes are in, and reading files that people saved."""

import codecs

from worker.model.errors import WorkerError

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def marked_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark names. Decoding with it drops the mark."""
    if data[:1] in b"\xef\xff\xfe\x00":
        for mark, encoding in _MARKS:
            if data.startswith(mark):
                return encoding
    return None


def wide_encoding(data: bytes) -> str | None:
    """Tell UTF-16 or UTF-32 with no mark by the zero bytes of a first character that is ASCII."""
    if len(data) % 2 or 0 not in data[:2]:
        return None
    match tuple(data[:4]):
        case (0, 0, 0, first) if first:
            return "utf-32-be"
        case (first, 0, 0, 0) if first:
            return "utf-32-le"
        case (0, first, *_) if first:
            return "utf-16-be"
        case (first, 0, *_) if first:
            return "utf-16-le"
    return None


def read_text(data: bytes, name: str) -> str:
    """Decode the file `name` as UTF-8, UTF-16 or UTF-32, with no byte-order mark and "\\n" for line ends.

    A legacy code page cannot be told from another, so it is a `WorkerError` that names the line.
    """
    encoding = marked_encoding(data) or wide_encoding(data) or "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(error.encoding, "replace").count("\n") + 1
    else:
        return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    # Raised out here because the decoding error holds the whole file, with any passwords in it.
    label = encoding.removesuffix("-sig").upper()
    raise WorkerError(f"{name}, line {line}: not valid {label}; save the file as UTF-8")
