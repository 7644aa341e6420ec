"""Messages for instances that already exist, or soon will: callbacks, and answers to requests."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from worker.broker.interface import Delivery, Queue
from worker.codec import body_reader, pack_message, read_any
from worker.model.errors import StoreError, UnusableMessageError
from worker.model.key_rules import compile_key
from worker.model.limits import MAX_BODY_BYTES
from worker.model.message import Message
from worker.process.callbacks import store_callback
from worker.process.policy import Callback, Policy
from worker.process.sends import read_answer_id
from worker.runtime.core import Core, log
from worker.runtime.execution.places import outwait_shortage
from worker.runtime.inbound.subscription import Subscription, bury
from worker.store import transitions

_read_data = body_reader(Any)
_BYTES_TO_HOLD_ONE = 4096
_TRIES_A_SECOND = 1000


class _Inbox:
    """Stores a queue's messages, in order for each correlation id, and only then confirms them.

    A full Redis turns away a callback that nothing waits for yet. Such callbacks are held, and the consumer
    is widened by as many, as one behind them may end a wait and so help Redis to drain.
    """

    def __init__(self, core: Core, policy: Policy, queue: Queue, correlate: Callable[[Message], str]) -> None:
        self.subscription = Subscription(core, queue, core.prefetch(), self._receive)
        self._core = core
        self._policy = policy
        self._correlate = correlate
        self._lines: dict[str, deque[Delivery]] = {}
        self._held = self._held_bytes = 0

    async def _store(self, correlation: str, message: Message) -> bool:
        """Return whether the message is now in Redis."""
        raise NotImplementedError

    def _check_fits(self, message: Message) -> None:
        """Raise `UnusableMessageError` if no instance could take it."""

    def _receive(self, delivery: Delivery) -> None:
        try:
            _check_readable(delivery)
            correlation = self._correlate(delivery.message)
            self._check_fits(delivery.message)
        except UnusableMessageError as error:
            return bury(self._core, self._policy.name, self.subscription.queue, delivery, str(error))
        except MemoryError:
            return self._core.work.start(self._receive_later(delivery))
        finally:
            delivery.message.data = None  # only the body is stored
        self._held += 1
        self._held_bytes += len(delivery.message.body) + _BYTES_TO_HOLD_ONE
        if correlation not in self._lines:
            self._lines[correlation] = deque()
            self._core.work.start(self._drain(correlation))
        self._lines[correlation].append(delivery)

    async def _receive_later(self, delivery: Delivery) -> None:
        await outwait_shortage()
        if delivery.alive and not self._core.stopping:
            self._receive(delivery)

    async def _drain(self, correlation: str) -> None:
        line = self._lines[correlation]
        try:
            while line:
                await self._take(correlation, line[0])
                self._held -= 1
                self._held_bytes -= len(line.popleft().message.body) + _BYTES_TO_HOLD_ONE
        finally:
            del self._lines[correlation]

    async def _take(self, correlation: str, delivery: Delivery) -> None:
        core = self._core
        while delivery.alive and not core.stopping:
            try:
                if await self._store(correlation, delivery.message):
                    return delivery.confirm()
                await self._make_way()
            except UnusableMessageError as error:
                return bury(core, self._policy.name, self.subscription.queue, delivery, str(error))
            except StoreError as error:
                log.error(
                    "cannot store a message, and will try again: %s", error, extra={"event": "store_error"}
                )
            for _ in range(1 + len(self._lines) // _TRIES_A_SECOND):
                await asyncio.sleep(not core.stopping)

    async def _make_way(self) -> None:
        if self._held_bytes < self._core.settings.max_running_bytes:
            await self.subscription.window.widen_past(self._held)
        else:
            self._core.warn_once(
                f"Redis is full, and the early callbacks of queue {self.subscription.queue.name} fill "
                "max_running_bytes, so those behind them wait: raise Redis's maxmemory",
                "callbacks_blocked",
            )


class Callbacks(_Inbox):
    def __init__(self, core: Core, policy: Policy, callback: Callback) -> None:
        correlate = compile_key(callback.correlation_id, "correlation_id")
        super().__init__(core, policy, policy.callback_queue(callback), correlate)
        self._name = callback.name
        versions = core.catalog.versions_of(policy.name).values()
        types = [
            each.expect for one in versions for each in one.policy.callbacks if each.queue == callback.queue
        ]
        # Instances of an older version may expect another type.
        self._readers = [] if None in types else [body_reader(each) for each in types]

    def _check_fits(self, message: Message) -> None:
        for read in self._readers[:-1]:
            with suppress(UnusableMessageError):
                read(message)
                return
        if self._readers:
            self._readers[-1](message)

    async def _store(self, correlation: str, message: Message) -> bool:
        store, queue = self._core.store, self.subscription.queue
        _, answer = await store_callback(store, self._policy, self._name, correlation, message, queue)
        return answer != "full"


class Answers(_Inbox):
    def __init__(self, core: Core, policy: Policy) -> None:
        super().__init__(core, policy, policy.replies_queue, lambda message: message.correlation_id or "")

    async def _store(self, correlation: str, message: Message) -> bool:
        found = read_answer_id(correlation)
        if found is None or found[0].partition not in self._policy.all_partitions:
            raise UnusableMessageError(
                "its correlation_id is not that of a request: copy it from the request"
            )
        address, step = found
        deliver = transitions.deliver(address.local, step, self._core.cipher.seal(pack_message(message)))
        answer = await self._core.store.writer(address.partition).write(deliver)
        if answer in (b"late", b"gone"):
            raise UnusableMessageError(f"instance {address} had stopped waiting for this answer")
        return True


def _check_readable(delivery: Delivery) -> None:
    message = delivery.message
    if delivery.defect:
        raise UnusableMessageError(delivery.defect)
    declared = (message.content_type or "").lower()
    # Any text or bytes will do, and so will no body. But what claims to be data must be data.
    if len(message.body) > MAX_BODY_BYTES or (message.body and ("json" in declared or "msgpack" in declared)):
        _read_data(message)
    else:
        read_any(message)
