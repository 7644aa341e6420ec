"""Bytes to values and back: outcomes, message bodies, and the store's records."""

from worker.codec.annotations import return_annotation
from worker.codec.bodies import body_reader, item_type, read_any, unpacked_size
from worker.codec.cipher import PARTS, Cipher, as_part, is_sealed, key_id_of
from worker.codec.display import to_jsonable
from worker.codec.documents import read_json_documents
from worker.codec.outgoing import encode_body, in_declared_charset
from worker.codec.packing import (
    pack,
    pack_message,
    pack_raw,
    pack_together,
    unpack,
    unpack_each,
    unpack_message,
    unpack_raw,
)
from worker.codec.values import decode, encode, round_trip
from worker.model.text import read_text

__all__ = [
    "PARTS",
    "Cipher",
    "as_part",
    "body_reader",
    "decode",
    "encode",
    "encode_body",
    "in_declared_charset",
    "is_sealed",
    "item_type",
    "key_id_of",
    "pack",
    "pack_message",
    "pack_raw",
    "pack_together",
    "read_any",
    "read_json_documents",
    "read_text",
    "return_annotation",
    "round_trip",
    "to_jsonable",
    "unpack",
    "unpack_each",
    "unpack_message",
    "unpack_raw",
    "unpacked_size",
]
