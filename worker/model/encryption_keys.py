"""The text form of an encryption key: its id, a colon, and 32 bytes in base64."""

import base64
import hashlib
import os
import re

PLAIN = "plain"
"""In the first place of `encryption_keys`: the keys only decrypt."""
_KEY = re.compile(r"([0-9a-f]{8}):([A-Za-z0-9_-]{43})")


def new_key() -> str:
    secret = os.urandom(32)
    return f"{_id_of(secret)}:{base64.urlsafe_b64encode(secret).decode().rstrip('=')}"


def read_key(text: str) -> tuple[str, bytes]:
    """Return a key's id and secret. The `ValueError` has no part of either."""
    found = _KEY.fullmatch(text)
    if found is None:
        raise ValueError("is not a key: make one with `worker keygen`")
    secret = base64.urlsafe_b64decode(f"{found[2]}=")
    if _id_of(secret) != found[1]:
        raise ValueError("does not match its id: copy it again")
    return found[1], secret


def checked_keys(value: object) -> tuple[str, ...]:
    """Take a list, or one text with commas between the keys."""
    given = value.split(",") if isinstance(value, str) else value
    if not isinstance(given, list | tuple) or not all(isinstance(each, str) for each in given):
        raise ValueError("give a list of keys from `worker keygen`")
    keys = tuple(each.strip() for each in given)
    for number, key in enumerate(keys, 1):
        if key == PLAIN and number > 1:
            raise ValueError(f'"{PLAIN}" can only come first')
        try:
            if key != PLAIN:
                read_key(key)
        except ValueError as error:
            raise ValueError(f"entry {number} {error}") from None
    return keys


def _id_of(secret: bytes) -> str:
    return hashlib.sha256(b"checkpoint-worker key id" + secret).hexdigest()[:8]
