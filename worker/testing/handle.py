"""An instance, as a test sees it."""

from typing import Any, Generic, TypeVar, cast

from worker.client import Handle
from worker.codec import read_any
from worker.model.errors import InstanceFailedError
from worker.model.message import Message
from worker.model.views import FINISHED, InstanceDetails, Status
from worker.store.addresses import Address
from worker.testing.errors import KitError
from worker.testing.queues import copy_of
from worker.testing.world import World, describe

R = TypeVar("R")


class KitHandle(Generic[R]):
    """From `Kit.send` or `Kit.instances`. If a message started no instance, using it raises `KitError`."""

    def __init__(
        self, world: World, found: Address | str, *, created: bool, reply_to: str | None = None
    ) -> None:
        self.created = created
        """False if the message started no instance. For a duplicate, the handle is the original's."""
        self._world = world
        self._found = found
        self._reply_to = reply_to

    def __repr__(self) -> str:
        return f"<KitHandle {self._found}>"

    @property
    def id(self) -> str:
        return str(self._address)

    def status(self) -> Status:
        return self.details().status

    def details(self) -> InstanceDetails:
        """Return all that is stored about the instance: its steps, waits, history and children."""
        self._world.settle()
        return self._world.client.get(self.id)

    def result(self) -> R:
        """Return the instance's result, or raise `InstanceFailedError`.

        Raises `KitError` at once if it waits for something that only the test can bring about.
        """
        __tracebackhide__ = True
        world, address = self._world, self._address

        def ended() -> InstanceDetails | None:
            found = world.client.get(self.id)
            return found if found.status in FINISHED else None

        found = world.until(ended, f"instance {address} has no result")
        if found.status != "completed":
            error = InstanceFailedError(found.id, found.status, found.error)
            if found.traceback:
                error.add_note(found.traceback)
            raise error
        result_type = world.catalog.latest[found.process].result_type
        return cast(R, Handle[Any](world.client._session, address, self.created, result_type).result(0))

    def wait_until_waiting(self, callback: str | None = None) -> None:
        """Return once the instance waits, for the callback of this name if one is given."""
        __tracebackhide__ = True
        what = f"waiting for callback {callback}" if callback else "waiting"

        def waiting() -> InstanceDetails | None:
            found = self._world.client.get(self.id)
            if found.status in FINISHED:
                raise KitError(f"{describe(found)}, so it will never be {what}")
            names = {name for wait in found.waits if wait.state == "pending" for name in wait.names}
            return found if found.status == "waiting" and callback in (None, *names) else None

        self._world.until(waiting, f"instance {self.id} is not {what}")

    def skip_timer(self) -> None:
        """End the instance's next timer now.

        That is a sleep, a long back-off, a wait's timeout, a rate limit, a delayed start, the wait of a
        batch or a debounce, or the deadline.
        """
        __tracebackhide__ = True
        world, address = self._world, self._address
        world.settle()
        if not world.skip_timer(address):
            raise KitError(f"there is no timer to skip: {describe(self.details())}")
        world.settle()

    def cancel(self) -> None:
        """Cancel the instance as an operator would, and let it compensate."""
        self._world.settle()
        self._world.client.cancel(self.id)
        self._world.settle()

    def replies(self) -> list[Message]:
        """Return what was published to the `reply_to` of the message, each `message_id` once."""
        self._world.settle()
        sent = self._world.queues.published
        return decoded([each for each in sent if not each.exchange and each.routing_key == self._reply_to])

    @property
    def _address(self) -> Address:
        __tracebackhide__ = True
        if isinstance(self._found, str):
            raise KitError(f"the message started no instance: {self._found}")
        return self._found


def decoded(messages: list[Message], *, repeats: bool = False) -> list[Message]:
    """Return copies with `.data` set. A repeat is the same message published again after a crash."""
    seen, copies = set(), []
    for message in messages:
        identity = message.message_id, message.exchange, message.routing_key, message.body
        if repeats or message.message_id is None or identity not in seen:
            seen.add(identity)
            copies.append(copy_of(message))
            read_any(copies[-1])
    return copies
