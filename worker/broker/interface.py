"""What the rest of the package needs from RabbitMQ. Everything here belongs to one event loop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from worker.model.errors import WorkerError
from worker.model.message import Message
from worker.model.settings import Binding, QueueType

DIRECT_REPLY_TO = "amq.rabbitmq.reply-to"

Kind = Literal["classic", "quorum", "stream", "unknown"]
"""The type of a queue that exists."""


class UnroutableError(WorkerError):
    """RabbitMQ answered, and the message is in no queue."""


class NoQueueError(UnroutableError):
    """No queue is bound to the message's routing key."""


@dataclass(frozen=True, slots=True)
class Queue:
    """How to declare a queue if it is missing. One that exists is used as it is."""

    name: str
    type: QueueType = "classic"
    single_active_consumer: bool = False
    bindings: tuple[Binding, ...] = ()

    @property
    def dead(self) -> "Queue":
        return Queue(f"{self.name}.dead", self.type)


class Depth(NamedTuple):
    messages: int
    consumers: int


class Delivery(Protocol):
    message: Message
    defect: str | None
    """Why the message could not be read whole, if it could not."""

    @property
    def alive(self) -> bool:
        """False once its channel has closed, when RabbitMQ has taken the message back."""

    def confirm(self) -> None:
        """Acknowledge it, once. It does nothing if the delivery is not alive."""

    async def confirm_surely(self) -> bool:
        """Acknowledge it, and return whether RabbitMQ is known to have read that."""

    def give_back(self) -> None:
        """Return it to its queue, unconfirmed."""


class Consumer(Protocol):
    """One consumer on a channel of its own."""

    async def ended(self) -> None:
        """Wait until RabbitMQ cancels the consumer, or its channel closes."""

    async def widen(self) -> None:
        """Let it hold as many more unconfirmed deliveries as it could at first. It undoes a cancel."""

    async def cancel(self) -> None:
        """Stop deliveries. Those already made can still be confirmed."""

    async def close(self) -> None:
        """Send the last acknowledgements, and give back what is unconfirmed."""


class Broker(Protocol):
    """A call raises `UnavailableError` when RabbitMQ is away, and may be made again."""

    @property
    def connected_since(self) -> float | None:
        """When the consuming connection opened, by the monotonic clock."""

    @property
    def can_publish(self) -> bool: ...

    @property
    def header_room(self) -> int:
        """The bytes that a message's headers may take."""

    async def connect(self) -> None:
        """Connect, or raise an error that names the cause. From then on it reconnects by itself."""

    async def declare(self, queue: Queue) -> None: ...

    async def depth(self, name: str) -> Depth | None: ...

    async def kind(self, name: str) -> Kind | None: ...

    async def check_access(self, consumed: Sequence[Queue], filled: Sequence[Queue]) -> None:
        """Raise `SettingsError` unless these queues can be declared where missing, and used so."""

    async def consume(self, queue: Queue, prefetch: int, receive: Callable[[Delivery], None]) -> Consumer: ...

    async def publish(self, message: Message, *, mandatory: bool = True) -> None:
        """Send to the message's exchange and routing key, and wait for the publisher confirm."""

    async def hold_presence(self, name: str) -> None:
        """Own an exclusive queue, which RabbitMQ deletes when the consuming connection closes."""

    async def is_present(self, name: str) -> bool: ...

    async def close(self) -> None: ...


async def publish_to(broker: Broker, queue: Queue, message: Message) -> None:
    """Publish a message whose routing key is this queue, declaring the queue if it is missing."""
    try:
        await broker.publish(message)
    except NoQueueError:
        await broker.declare(queue)
        await broker.publish(message)
