"""A started instance, as its caller sees it."""

import asyncio
import time
from functools import partial
from typing import Any, Generic, TypeVar, cast

from worker.client.session import Servers, Session
from worker.codec import decode
from worker.model.durations import Duration
from worker.model.errors import InstanceFailedError, NotFoundError, ResultTimeoutError, UnavailableError
from worker.model.views import Status
from worker.process.waits import duration
from worker.store.addresses import Address
from worker.store.details import ending
from worker.store.listing import error_of
from worker.store.records import Record, State

R = TypeVar("R")


def missing(address: Address) -> NotFoundError:
    return NotFoundError(
        f"there is no instance {address}: it may have expired, have gone under max_completed, "
        "or be in another namespace"
    )


class Handle(Generic[R]):
    def __init__(self, session: Session, address: Address, created: bool, result_type: Any) -> None:
        self.id = str(address)
        self.created = created
        """False if the duplicate key was already taken. The handle is then the original's."""
        self._session = session
        self._address = address
        self._result_type = result_type

    def __repr__(self) -> str:
        return f"<Handle {self.id} created={self.created}>"

    def status(self) -> Status:
        return cast(Status, self._session.run(self._read)[0].text("status"))

    def result(self, timeout: Duration | None = None) -> R:
        """Wait for the instance's result. Raises `InstanceFailedError`, or `ResultTimeoutError`."""
        return self._session.run(partial(self._wait, timeout=timeout))

    async def result_async(self, timeout: Duration | None = None) -> R:
        return await self._session.run_async(partial(self._wait, timeout=timeout))

    async def _read(self, servers: Servers) -> tuple[State, Record | None]:
        state, end = await ending(servers.store, self._address)
        if not state:
            raise missing(self._address)
        return state, end

    async def _wait(self, servers: Servers, timeout: Duration | None) -> R:
        deadline = time.monotonic() + (float("inf") if timeout is None else duration(timeout, "timeout"))
        pause = 0.005
        while True:
            try:
                state, end = await self._read(servers)
            except UnavailableError:
                if time.monotonic() >= deadline:
                    raise
            else:
                if end is not None and end.state == "completed":
                    return cast(R, decode(servers.store.cipher.open(end.value), self._result_type))
                if end is not None:
                    raise InstanceFailedError(self.id, end.state, error_of(state, servers.store.cipher))
                if time.monotonic() >= deadline:
                    raise ResultTimeoutError(
                        f"instance {self.id} is still {state.text('status')}, and carries on"
                    )
            await asyncio.sleep(min(pause, max(deadline - time.monotonic(), 0)))
            pause = min(pause * 1.3, 0.25)


class AsyncHandle(Generic[R]):
    """`Handle`'s methods, awaited."""

    def __init__(self, blocking: Handle[R]) -> None:
        self.id, self.created = blocking.id, blocking.created
        self.blocking = blocking

    def __repr__(self) -> str:
        return f"<AsyncHandle {self.id} created={self.created}>"

    async def status(self) -> Status:
        state, _ = await self.blocking._session.run_async(self.blocking._read)
        return cast(Status, state.text("status"))

    async def result(self, timeout: Duration | None = None) -> R:
        """Wait for the instance's result. Raises `InstanceFailedError`, or `ResultTimeoutError`."""
        return await self.blocking.result_async(timeout)
