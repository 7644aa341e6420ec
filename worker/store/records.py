"""The stored forms of steps, outbox items and instances. docs/architecture.md lists the keys."""

import time
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

from worker.codec import Cipher, is_sealed, key_id_of, pack, pack_raw, unpack, unpack_raw
from worker.model.views import Encrypted
from worker.store.addresses import Address, Partition

END = ":end"
CONFIRM = ":confirm"
PROGRESS = ":progress:"
SENT = ":sent:"
RESULT = ":result:"
ANSWER = ":answer:"
ABANDONED = ":abandoned:"
ACCEPTED = ":accepted:"
"""Before a mismatch that `worker resume` settles."""
REHEARSE = ":rehearse"
"""Asks the next run to learn first which arguments vary."""
DOUBT = ":doubt"
"""A crash, while the step that may have been in flight lies further on."""
SHOWN = ":shown"
"""What `ctx.set_progress` was last given."""
PATCH = ":patch:"
ADDED = ":added"
"""The most compensations of each name that any run has added."""
UNDOING = ":undoing"
"""How the process ended, once its compensations have begun."""
UNDO = "@undo"
"""After the key of a compensation."""
WAIT_CALL = ":call:"
"""Before the key of a call that waits. Redis writes how the wait closed under a name of its own."""
TICKET = ":back-off:ticket:"
"""Before the key of a step that waits for its rate limit."""
CUT_SHORT = ":doubt:"
"""Before the key of a step that waits for another attempt, after one that a crash may have cut short."""
THROTTLED = "Throttled"
"""Stands for an error in the entry of such a step, if no attempt has failed."""
LATE = ":late"
FIRST = ":first"
SENDS = (":publish#", ":reply#", ":request#", ":spawn:")
"""The value of such an entry has only ids and a route, and is never encrypted."""
_SEALED_CHECKSUMS = -1


def now_ms() -> float:
    return time.time() * 1000


def body_digest(body: bytes) -> str:
    return f"{zlib.crc32(body):x}"


class Tie(NamedTuple):
    """How a call stands to a failure that a retry has forgotten. See worker/process/retrying/ties.py."""

    kind: Literal["aside", "steady", "cleanup", "unsure", "kept"]
    failures: tuple[str, ...] = ()
    """Of a call that is set aside: the failures that it was handling."""
    task: str = ""
    """Of a call that is kept: the suffix of the task that made it again."""
    is_replaced: bool = False
    """Whether it seems to have been made again with other arguments, so that it marks no round of a loop."""


class Record(NamedTuple):
    """What is known about one call, or about how a wait closed.

    A step's state is "done", "failed", "retrying", "running" or "started" (at most once). A call that waits
    is "open" or "closed". Its wait closes as "received", "timeout" or with a child's status. Any call can be
    "interrupted" by a cancel, "forgotten" by a retry, or after a mismatch "allowed". `detail` is a retry's
    delay in ms, an exception of a step's `raises`, or a closed wait's callback name, deadline and addresses.
    """

    state: str
    value: bytes
    started: float
    ended: float
    attempts: int = 0
    detail: Any = 0
    arguments: int = 0
    """A checksum of the call's text and whole-number arguments."""
    contents: int = 0
    """A checksum of the values that its arguments hold."""
    checksums: bytes = b""
    """One of two bytes for each of those values, and for each attribute of a plain object."""
    what: str = ""
    """Which function, or which destination."""
    site: int = 0
    """A checksum of the lines that led to the call."""
    neighbours: int = 0
    """A checksum of the other lines of those functions that may make a call like it."""
    code: int = 0
    """A checksum of those functions' files, and of the files that they import."""
    has_twin: bool = False
    """Whether one of the lines was written twice in its function."""
    made: float | None = None
    """The position of the last outcome that the process had got when it made the call. None in format 1."""
    position: float | None = None
    """The outcome's place in the order that the process got them."""
    tie: Tie | None = None
    is_new: bool = False
    """Whether a deploy or a retry has put this unfinished call before outcomes that were recorded earlier."""
    overtaken_at: float = 0
    """This new call's outcome must come after that position, where a run has acted without it."""
    fresh: tuple[int, ...] = ()
    """Which of the values were a random UUID or the present time, if the call may be for a list's item."""

    @property
    def is_set_aside(self) -> bool:
        """Whether the call was made in the `except` block of a failure that a retry has forgotten."""
        return self.tie is not None and self.tie.kind == "aside"

    @classmethod
    def instant(cls, state: str, value: bytes = b"") -> Self:
        now = now_ms()
        return cls(state, value, now, now)

    @classmethod
    def read(cls, data: bytes) -> Self:
        state, *rest = unpack_raw(data)
        if len(rest) > 5 and type(rest[5]) is list:
            fields = rest.pop()
            arguments, contents, checksums, what, *place, tie = fields[:11]
            tie = tie and Tie(tie[0].decode(), tuple(map(text_of, tie[1])), text_of(tie[2]), tie[3])
            rest += (arguments, contents, checksums, text_of(what), *place, tie, *fields[11:13])
            rest += map(tuple, fields[13:14])
        return cls(state.decode(), *rest)

    def sealed(self, field: str, cipher: Cipher) -> "Record":
        """The checksums are encrypted too, as a short argument could be guessed from them."""
        if not cipher.encrypts:
            return self
        value = self.value if field.startswith(SENDS) else cipher.seal(self.value)
        detail = cipher.seal(self.detail) if self._has_exception else self.detail
        head = self.state, value, *self[2:5], detail
        if self.made is None or not self.checksums:
            return Record._make((*head, *self[6:]))
        return Record._make((*head, _SEALED_CHECKSUMS, 0, cipher.seal(pack_raw(self[6:9])), *self[9:]))

    def opened(self, cipher: Cipher) -> "Record":
        """Raises `SealedError`."""
        has_checksums = self.arguments == _SEALED_CHECKSUMS
        if not (has_checksums or is_sealed(self.value)):
            return self
        checksums = unpack_raw(cipher.open(self.checksums)) if has_checksums else self[6:9]
        detail = cipher.open(self.detail) if self._has_exception else self.detail
        return Record._make((self.state, cipher.open(self.value), *self[2:5], detail, *checksums, *self[9:]))

    @property
    def _has_exception(self) -> bool:
        return self.state == "failed" and isinstance(self.detail, bytes)

    def packed(self) -> bytes:
        # Clients of format 1 read up to seven fields, and ignore the seventh.
        return pack_raw(self[:7] if self.made is None else (*self[:6], self[6:]))


def text_of(data: bytes) -> str:
    return data.decode(errors="surrogatepass")


class Blame(NamedTuple):
    """The failure that ended an instance, as a retry needs it."""

    waits: list[str]
    calls: list[str]
    handlers: dict[str, list[str]]
    """The calls that were made in `except` blocks, and the calls whose failure each was handling."""
    cleanups: Sequence[str] = ()
    """The calls that were made on the failure's way out, as in a `finally` block."""

    @classmethod
    def read(cls, data: bytes) -> Self:
        waits, calls, handlers, cleanups = unpack_raw(data)
        return cls(
            list(map(text_of, waits)),
            list(map(text_of, calls)),
            {text_of(key): list(map(text_of, failed)) for key, failed in handlers.items()},
            list(map(text_of, cleanups)),
        )

    def packed(self) -> bytes:
        return pack_raw(self)


class Failure(NamedTuple):
    """An exception as text: the value of a failed step or instance."""

    error_type: str
    message: str
    traceback: str = ""

    def __str__(self) -> str:
        return f"{self.error_type}: {self.message}" if self.message else self.error_type

    @classmethod
    def read(cls, data: bytes) -> Self:
        return cls(*unpack(data))

    def packed(self) -> bytes:
        return pack(self)


class Outgoing(NamedTuple):
    """An outbox item.

    A "publish" or "reply" has a message id as its label and a message as its payload. An "unclaimed"
    callback has its name, its dead queue as the target, and its message. An "unfit" message has the
    reason instead of a name. A "transition" has a partition as its target.
    """

    kind: str
    label: str
    target: str
    payload: bytes


def read_outbox_item(data: bytes) -> tuple[bytes, Outgoing]:
    """Return an item's number in its outbox, and the item."""
    number, kind, label, target, payload = unpack_raw(data)
    return number, Outgoing(kind.decode(), label.decode(), target.decode(), payload)


Changed = tuple[str, Record | None, Outgoing | None]
"""A field, its new record or None to erase it, and what is to be sent with that."""
Changes = tuple[Sequence[str | bytes] | bytes, Sequence[Outgoing]]
"""What a checkpoint stores: fields and packed records in turn, or entries of a log; and outbox items."""


@dataclass(slots=True)
class NewInstance:
    """All that `start` stores."""

    address: Address
    version: int
    payload: bytes
    digest: str
    key: str | None = None
    serial: str | None = None
    max_running: int | None = None
    priority: float = 0
    search: list[str] | None = None
    parent: str | None = None
    seed: str | None = None
    rerun_of: str | None = None
    arrival: str | None = None
    """Its place in line, if it takes over another's."""
    more: tuple[str, ...] = ()
    """Further fields and their values in turn, which few instances have."""
    gathering: dict[str, Any] | None = None
    """For a message that joins a batch or a debounce, the rule that `gather` takes."""

    def fields(self) -> list[str | bytes]:
        fields: list[str | bytes] = []
        if self.serial is not None:
            fields += ("serial", self.serial)
        if self.max_running:
            fields += ("max_running", str(self.max_running))
        if fields:
            fields += ("priority", repr(self.priority))
        if self.key is not None:
            fields += ("key", self.key)
        if self.search:
            fields += ("search", pack_raw(self.search))
        if self.parent:
            fields += ("parent", self.parent)
        if self.arrival:
            fields += ("arrival", self.arrival)
        if self.rerun_of:
            fields += ("rerun_of", self.rerun_of)
        if self.more:
            fields += self.more
        if self.seed:
            fields += ("seed", self.seed)
        return fields


class State:
    """An instance's state hash."""

    def __init__(self, fields: list[bytes] | dict[bytes, bytes]) -> None:
        self._fields = fields if isinstance(fields, dict) else dict(pairs(fields))

    def __bool__(self) -> bool:
        return bool(self._fields)

    def text(self, name: str) -> str | None:
        value = self._fields.get(name.encode())
        return None if value is None else value.decode(errors="replace")

    def secret(self, name: str, cipher: Cipher) -> str | None:
        """Return a text that may be encrypted, or else words that say so."""
        if (value := self._fields.get(name.encode())) is None:
            return None
        value = cipher.open_if_possible(value)
        return str(Encrypted(key_id_of(value))) if is_sealed(value) else value.decode(errors="replace")

    def raw(self, name: str) -> bytes | None:
        return self._fields.get(name.encode())

    def number(self, name: str) -> int:
        return int(self._fields.get(name.encode(), 0))

    def texts(self, name: str) -> list[str]:
        return [item.decode() for item in unpack_raw(packed)] if (packed := self.raw(name)) else []


def pairs(flat: list[bytes]) -> "zip[tuple[bytes, bytes]]":
    return zip(flat[::2], flat[1::2], strict=True)


def local_addresses(partition: Partition, ids: list[bytes]) -> list[Address]:
    return [Address(partition, local.decode()) for local in ids]
