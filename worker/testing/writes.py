"""A worker's writes to Redis, each between two boundaries."""

import asyncio
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

from worker.codec import unpack_message, unpack_raw
from worker.model.message import Message
from worker.process.standing import Unwind
from worker.store.addresses import Address, Partition
from worker.store.store import Store
from worker.store.writer import Receiver, Waiter, Writer, answer
from worker.testing.gate import Gate
from worker.testing.wording import transition_words

# The only transitions that a process waits for itself. With these answers it unwinds at once.
_LOST = {"checkpoint": b"lost", "poll": [b"lost", None, -1]}


class Start(NamedTuple):
    """What Redis made of a message."""

    message: Message
    address: Address
    created: bool


def _receiver_for(waiter: Waiter) -> Receiver:
    return lambda result: answer([waiter], [result])


class SilencedWriter(Writer):
    """Sends nothing once the gate has shut. What came before that counts as being on the wire."""

    def __init__(self, store: Store, like: Writer, gate: Gate) -> None:
        super().__init__(store.link, like.tag, like._sender)
        self._gate = gate
        self._unanswered: list[Receiver] = []
        self._over = False

    def submit(self, transition: bytes, waiter: Waiter) -> None:
        if self._gate.open:
            super().submit(transition, waiter)
        else:
            self._leave_unanswered(_receiver_for(waiter))

    async def close(self) -> None:
        # A batch that reached Redis after the kit had ended the lease would renew it.
        if self._pump is not None:
            await asyncio.wait([self._pump], timeout=5)
        await super().close()
        self._over = True
        while self._unanswered:
            self._leave_unanswered(self._unanswered.pop())

    async def remove_receipt(self) -> None:
        """A crashed worker tidies nothing."""

    def _leave_unanswered(self, receiver: Receiver) -> None:
        if self._over:
            receiver(Unwind("lost"))  # frees a thread, and no `except Exception` of the process sees it
        else:
            self._unanswered.append(receiver)


class GatedWriter(SilencedWriter):
    def __init__(self, store: Store, partition: Partition, gate: Gate, starts: list[Start]) -> None:
        super().__init__(store, store.writer(partition), gate)
        self.begun = 0
        """How many writes that change an instance were submitted."""
        self.ended = 0
        self._partition = partition
        self._starts = starts
        self._cipher = store.cipher
        self._polled: set[tuple[bytes, bytes, bytes]] = set()

    def submit(self, transition: bytes, waiter: Waiter) -> None:
        receiver = _receiver_for(waiter)
        raw_name, *arguments = unpack_raw(transition)
        name = raw_name.decode()
        inner = unpack_raw(arguments[2])[0].decode() if name == "arrive" else ""
        words = transition_words(self._partition.process, name, arguments, inner)
        # A wait beside a running step is looked at again on any news, and only the first poll writes.
        repeat = name == "poll" and self._is_repeat(arguments)
        if words and not repeat:
            self._gate.passes(f"before {words}")
        if not self._gate.open:
            return self._refuse(name, receiver)
        self.begun += words is not None
        Writer.submit(self, transition, partial(self._hear, name, arguments, words, repeat, receiver))

    def _hear(
        self,
        name: str,
        arguments: list[Any],
        words: str | None,
        repeat: bool,
        receiver: Receiver,
        result: Any,
    ) -> None:
        self.ended += words is not None
        if not isinstance(result, BaseException):
            self._starts += self._started(name, arguments, result)
            if words and (not repeat or result[1]):
                self._gate.passes(f"after {words}")
        if self._gate.open:
            receiver(result)
        else:
            self._refuse(name, receiver)

    def _refuse(self, name: str, receiver: Receiver) -> None:
        if name in _LOST:
            receiver(_LOST[name])
        else:
            self._leave_unanswered(receiver)

    def _is_repeat(self, arguments: list[Any]) -> bool:
        local, token, _, _, step, *_ = arguments
        repeat = (local, token, step) in self._polled
        self._polled.add((local, token, step))
        return repeat

    def _started(self, name: str, arguments: list[Any], result: Any) -> Iterator[Start]:
        if name == "start_in_order":
            for packed, each in zip(arguments[0], result[1], strict=True):
                yield from self._started("start", unpack_raw(packed)[1:], each)
        elif name == "start" and result[0] not in (b"full", b"late"):
            created = result[0] != b"duplicate"
            local = result[1] if result[0] in (b"duplicate", b"gathered") else arguments[0]
            is_part = isinstance(arguments[6], dict) and b"size" in arguments[6]
            yield Start(
                unpack_message(self._cipher.open(arguments[2][4 * is_part :])),
                Address(self._partition, local.decode()),
                created,
            )
