"""Sending a partition's outboxes: each in order, and each item at least once."""

from worker.broker.dead_letters import dead_copy
from worker.broker.interface import DIRECT_REPLY_TO, NoQueueError, Queue, publish_to
from worker.codec import unpack_message
from worker.model.errors import UnavailableError, WorkerError
from worker.model.message import Message
from worker.process.policy import Policy
from worker.runtime.core import Core, log
from worker.store import transitions
from worker.store.addresses import Address, Partition
from worker.store.records import SENT, Outgoing, Record, read_outbox_item

MAX_OUTBOXES = 256


class Outboxes:
    def __init__(self, core: Core, policy: Policy, partition: Partition) -> None:
        self._core = core
        self._policy = policy
        self._partition = partition
        self._sending: dict[str, int] = {}
        """An outbox can begin anew before its last sender has heard that it was empty."""

    @property
    def room(self) -> int:
        return max(MAX_OUTBOXES - len(self._sending), 0) if self._core.broker.can_publish else 0

    def send(self, outbox: str, items: list[bytes], taken_at: int) -> None:
        """For one that a sweep has found, which may be only slow."""
        if outbox not in self._sending:
            self.send_new(outbox, items, taken_at)

    def send_new(self, outbox: str, items: list[bytes], taken_at: int) -> None:
        self._sending[outbox] = self._sending.get(outbox, 0) + 1
        self._core.sending.start(self._drain(outbox, items, taken_at))

    async def _drain(self, outbox: str, items: list[bytes], taken_at: int) -> None:
        writer = self._core.store.writer(self._partition)
        try:
            while items:
                sent, arrived = await self._send_items(outbox, items, taken_at)
                _, items, taken_at = await writer.write(sent)
                for target, number in arrived.items():
                    departed = transitions.departed(f"{self._partition}:{outbox}", number)
                    self._core.store.writer(Partition.parse(target)).submit(departed, lambda _: None)
        finally:
            if others := self._sending.pop(outbox) - 1:
                self._sending[outbox] = others

    async def _send_items(
        self, outbox: str, items: list[bytes], taken_at: int
    ) -> tuple[bytes, dict[str, bytes]]:
        """Send until one fails. Returns the transition that says so, and each target's last number."""
        arrived: dict[str, bytes] = {}
        through, problem = b"0", None
        steps: list[str | bytes] = []
        for number, item in map(read_outbox_item, items):
            try:
                state = await self._send(outbox, number, item, taken_at)
            except WorkerError as error:
                problem = str(error)
                if not isinstance(error, UnavailableError):
                    log.warning(
                        "an outbox message is kept and will be tried again: %s",
                        error,
                        extra=self._about(outbox, "unroutable"),
                    )
                break
            through = number
            if item.kind == "transition":
                arrived[item.target] = number
            elif item.kind in ("publish", "reply"):
                steps += (SENT + item.label, Record.instant(state).packed())
        return transitions.sent(outbox, through, steps, problem), arrived

    async def _send(self, outbox: str, number: bytes, item: Outgoing, taken_at: int) -> str:
        core = self._core
        if item.kind == "transition":
            arrive = transitions.arrive(f"{self._partition}:{outbox}", number, item.payload, taken_at)
            if await core.store.writer(Partition.parse(item.target)).write(arrive) == b"late":
                raise WorkerError(
                    "it was minutes on its way, or the clocks of Redis's shards differ by as much"
                )
            return "sent"
        message = unpack_message(core.cipher.open(item.payload))
        if item.kind in ("unclaimed", "unfit"):
            unclaimed = f"no instance claimed callback {item.label} within keep_callbacks"
            reason = unclaimed if item.kind == "unclaimed" else item.label
            await publish_to(
                core.broker,
                Queue(item.target, self._policy.queue_type),
                dead_copy(message, item.target, reason, core.broker.header_room),
            )
            core.count(self._policy.name, "dead")
            log.warning("a message went to %s: %s", item.target, reason, extra={"event": "dead"})
        elif item.kind == "publish":
            await core.broker.publish(message)
        elif not await self._reply(message):
            log.warning(
                "a reply is undeliverable, as its requester has gone",
                extra=self._about(outbox, "undeliverable"),
            )
            return "undeliverable"
        return "sent"

    async def _reply(self, message: Message) -> bool:
        broker, direct = self._core.broker, message.routing_key.startswith(DIRECT_REPLY_TO)
        # For direct reply-to, `mandatory` says nothing, but asking for the name as a queue does.
        if not message.routing_key or (direct and not message.routing_key.isascii()):
            return False
        if direct and await broker.depth(message.routing_key) is None:
            return False
        try:
            await broker.publish(message, mandatory=not direct)
        except NoQueueError:
            return False
        return True

    def _about(self, outbox: str, event: str) -> dict[str, str]:
        return {
            "event": event,
            "instance_id": str(Address(self._partition, outbox)),
            "process_name": self._policy.name,
        }
