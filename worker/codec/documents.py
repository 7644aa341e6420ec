"""Splitting a file of JSON or JSON Lines into message bodies."""

import json
import re

from worker.codec.parsing import TOO_DEEP, json_fault, json_too_deep
from worker.model.errors import WorkerError
from worker.model.limits import MAX_BODY_BYTES
from worker.model.text import read_text

# Files that were joined keep their byte-order marks, and DOS tools end a file with Ctrl-Z.
_GAP = re.compile("[ \t\n\ufeff\x1a]*")
_raw_decode = json.JSONDecoder(parse_int=str, parse_float=str).raw_decode


def read_json_documents(data: bytes, name: str) -> list[bytes]:
    """Return each JSON document of the file `name` as UTF-8, otherwise just as it was written.

    A document starts on a line of its own, and may take several. Any fault is a `WorkerError` that
    names the line, so a file is sent whole or not at all.
    """
    text = read_text(data, name)
    documents = []
    start = _skip_gap(text, 0)
    while start < len(text):
        try:
            document, start = _read_document(text, start)
        except ValueError as error:
            line = text.count("\n", 0, start) + 1
            raise WorkerError(f"{name}, line {line}: {error}") from None
        documents.append(document)
    if not documents:
        raise WorkerError(f"{name} is empty: give one JSON document, or one on each line")
    return documents


def _skip_gap(text: str, position: int) -> int:
    gap = _GAP.match(text, position)
    return gap.end() if gap else position


def _read_document(text: str, start: int) -> tuple[bytes, int]:
    """Return the document at `start` and where the next one starts, or raise `ValueError` with the cause."""
    try:
        value, end = _raw_decode(text, start)
    except json.JSONDecodeError as error:
        place = (
            "the end of the file" if error.pos >= len(text) else f"line {error.lineno}, column {error.colno}"
        )
        raise ValueError(f"not valid JSON: {json_fault(error)} at {place}") from None
    except RecursionError:
        raise ValueError(f"the document is {TOO_DEEP}") from None
    following = _skip_gap(text, end)
    if following < len(text) and "\n" not in text[end:following]:
        raise ValueError("more follows the document; put each on its own line, with no comma after it")
    if json_too_deep(text[start:end], value):
        raise ValueError(f"the document is {TOO_DEEP}")
    document = text[start:end].encode()
    if len(document) > MAX_BODY_BYTES:
        raise ValueError(f"the document is past the limit of {MAX_BODY_BYTES // 2**20} MiB")
    return document, following
