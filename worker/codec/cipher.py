"""Encryption at rest. A sealed value is the byte C1, the key's id in 4 bytes, a nonce and the ciphertext."""

import ssl
from collections.abc import Iterator, Sequence
from typing import Any

from worker.codec.packing import pack_bundle
from worker.model.encryption_keys import PLAIN, read_key
from worker.model.errors import SealedError, SettingsError
from worker.model.wording import how_to_install

# Neither msgpack nor UTF-8 ever begins with it, so plain values need no mark.
_MARK = b"\xc1"
_HEAD, _NONCE = 5, 12
PARTS = _MARK + bytes(4)
"""Begins the payload of a batch, to which Redis appends messages. Each may be sealed, and with any key."""


def is_sealed(data: bytes) -> bool:
    return data[:1] == _MARK


def key_id_of(sealed: bytes) -> str:
    if sealed.startswith(PARTS):
        sealed = next(filter(is_sealed, _parts_of(sealed)), sealed)
    return sealed[1:_HEAD].hex()


def as_part(data: bytes) -> bytes:
    return len(data).to_bytes(4) + data


def _parts_of(data: bytes) -> Iterator[bytes]:
    at = _HEAD
    while at < len(data):
        start = at + 4
        at = start + int.from_bytes(data[at:start])
        yield data[start:at]


class Cipher:
    """The first key encrypts, and all decrypt. With none, values pass through as they are."""

    def __init__(self, keys: Sequence[str] = ()) -> None:
        secrets = dict(read_key(key) for key in keys if key != PLAIN)
        self.key_ids = list(secrets)
        self.encrypts = bool(keys) and keys[0] != PLAIN
        self._by_head = {_MARK + bytes.fromhex(key_id): _aead(secret) for key_id, secret in secrets.items()}
        self._head = next(iter(self._by_head), b"")

    def seal(self, data: bytes) -> bytes:
        if not (self.encrypts and data):
            return data
        head, nonce = self._head, ssl.RAND_bytes(_NONCE)  # os.urandom would let go of the global lock
        sealed: bytes = head + nonce + self._by_head[head].encrypt(nonce, data, head)
        return sealed

    def open(self, data: bytes) -> bytes:
        """Return a value's plain form, which it may have already, or raise `SealedError`."""
        if data[:1] != _MARK:
            return data
        head, nonce = data[:_HEAD], data[_HEAD : _HEAD + _NONCE]
        if head == PARTS:
            return pack_bundle([self.open(each) for each in _parts_of(data)])
        if head not in self._by_head:
            raise SealedError(
                f"a value is encrypted with key {key_id_of(data)}, which is not in encryption_keys"
            )
        from cryptography.exceptions import InvalidTag

        try:
            plain: bytes = self._by_head[head].decrypt(nonce, data[_HEAD + _NONCE :], head)
        except (InvalidTag, ValueError):
            raise SealedError(
                f"a value that was encrypted with key {key_id_of(data)} has been damaged or changed"
            ) from None
        return plain

    def open_if_possible(self, data: bytes) -> bytes:
        try:
            return self.open(data)
        except SealedError:
            return data


def _aead(secret: bytes) -> Any:
    """Plain GCM allows a key only 2**32 random nonces, which a busy namespace uses in days."""
    try:
        from cryptography.exceptions import UnsupportedAlgorithm
        from cryptography.hazmat.primitives.ciphers.aead import AESGCMSIV
    except ImportError:
        raise SettingsError(f"encryption_keys needs cryptography: {how_to_install('encryption')}") from None
    try:
        return AESGCMSIV(secret)
    except UnsupportedAlgorithm:
        raise SettingsError(
            "encryption_keys needs AES-GCM-SIV, which this build of cryptography lacks: install its wheel"
        ) from None
