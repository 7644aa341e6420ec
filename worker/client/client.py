"""`Client`: all that can be done from outside a worker. The command line and the web page use only this."""

import builtins
import uuid
from collections.abc import Awaitable, Callable, Collection, Coroutine, Iterable, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar, Unpack, overload

from worker.client import doctor, inspection, queues, starts
from worker.client.handle import Handle, missing
from worker.client.session import Servers, Session
from worker.model.durations import Duration
from worker.model.errors import NotFoundError, StatusError, UsageError
from worker.model.settings import Settings, load_settings
from worker.model.views import (
    DeadMessage,
    Finding,
    InstanceDetails,
    InstanceSummary,
    QueueView,
    SerialKeyView,
)
from worker.process.definition import Catalog, message_with
from worker.process.sends import Properties, outgoing_message
from worker.process.waits import duration
from worker.store import listing, transitions
from worker.store.addresses import Address
from worker.store.presence import nudge

if TYPE_CHECKING:
    from worker.process.transactions import Row

R = TypeVar("R")

_RULES = {
    "retry": "only a failed instance can be retried",
    "cancel": "it has already ended",
    "pause": "it has already ended",
    "resume": "it has already ended",
    "purge": "cancel it first",
}


class Client:
    """Safe to share between threads. It connects at its first use, and needs RabbitMQ only for queues.

    Settings come from the keyword arguments, then WORKER_* variables, then `config` or ./worker.toml.
    """

    def __init__(self, config: str | Path | Settings | None = None, **settings: Any) -> None:
        self.settings = config if isinstance(config, Settings) else load_settings(config, **settings)
        self._session = Session(self.settings)
        self._catalog: Catalog | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections. A later call opens them again."""
        self._session.close()

    @overload
    def start(
        self,
        process: Callable[[Any, Any], Awaitable[R]],
        payload: object,
        duplicate_key: object = None,
        *,
        headers: Mapping[str, object] | None = None,
        timeout: Duration = 30,
    ) -> Handle[R]: ...
    @overload
    def start(
        self,
        process: Callable[[Any, Any], R] | str,
        payload: object,
        duplicate_key: object = None,
        *,
        headers: Mapping[str, object] | None = None,
        timeout: Duration = 30,
    ) -> Handle[R]: ...
    def start(
        self,
        process: Callable[..., Any] | str,
        payload: object,
        duplicate_key: object = None,
        *,
        headers: Mapping[str, object] | None = None,
        timeout: Duration = 30,
    ) -> Handle[Any]:
        """Return once exactly one instance exists for the key, and will be run.

        The key defaults to the process's key rule, and then to a new one. Lost replies and outages are
        retried for `timeout`. After that it raises `UnavailableError` if nothing was started, and
        `StartUnknownError` if it cannot know; calling again with the same key is then safe.
        """
        return self._session.run(self._starter(process, payload, duplicate_key, headers, timeout))

    async def start_async(
        self,
        process: Callable[..., Any] | str,
        payload: object,
        duplicate_key: object = None,
        *,
        headers: Mapping[str, object] | None = None,
        timeout: Duration = 30,
    ) -> Handle[Any]:
        """`start`, without blocking the caller's event loop."""
        return await self._session.run_async(self._starter(process, payload, duplicate_key, headers, timeout))

    def get(self, instance_id: str) -> InstanceDetails:
        """Return all that is stored about an instance, or raise `NotFoundError`."""
        return self._session.run(partial(inspection.get, address=Address.parse(instance_id)))

    def list(
        self,
        process: str | None = None,
        status: str | Sequence[str] | None = None,
        *,
        limit: int = 100,
        after: str | None = None,
    ) -> builtins.list[InstanceSummary]:
        """Return instances, newest first. For the next page, give the last one's id as `after`."""
        return self.find({}, process, status, limit=limit, after=after)

    def find(
        self,
        where: Mapping[str, object],
        process: str | None = None,
        status: str | Sequence[str] | None = None,
        *,
        limit: int = 100,
        after: str | None = None,
    ) -> builtins.list[InstanceSummary]:
        """Like `list`, for the instances that have all these search attributes, ignoring letter case."""
        return self._session.run(
            lambda servers: inspection.find(servers, where, process, status, limit, after)
        )

    def stats(self) -> dict[str, Any]:
        """Return {"processes": {name: {status or total: count}}, "workers": [...]}."""
        return self._session.run(inspection.stats)

    def serial_keys(self, process: str | None = None, *, limit: int = 100) -> builtins.list[SerialKeyView]:
        """Return the serial keys in use, who has their turn, and how many instances wait behind."""
        return self._session.run(partial(inspection.serial_keys, process=process, limit=limit))

    def send_callback(
        self,
        target: str,
        name: str,
        payload: object = None,
        *,
        correlation_id: object = None,
        message_id: str | None = None,
    ) -> bool:
        """Store a callback for an instance id, or for a process's name and a correlation id.

        Returns False if one with this `message_id` was stored before, so with an id it is safe to repeat.
        """
        message = message_with(payload)
        message.message_id = message_id
        return self._session.run(
            lambda servers: starts.send_callback(servers, target, name, message, correlation_id)
        )

    def retry(self, instance_id: str) -> None:
        """Run a failed instance again from the step that failed it. Checkpointed steps do not repeat."""
        self._operate("retry", instance_id)

    def cancel(self, instance_id: str) -> None:
        """Raise `InstanceCancelledError` in the process at its next step or wait, so that it can
        compensate."""
        self._operate("cancel", instance_id)

    def pause(self, instance_id: str) -> None:
        """Stop an instance before its next step. A serial one keeps its turn."""
        self._operate("pause", instance_id)

    def resume(self, instance_id: str) -> None:
        self._operate("resume", instance_id)

    def purge(self, instance_id: str, *, force: bool = False) -> None:
        """Delete a finished instance. One with unsent outbox messages needs `force`, which drops them."""
        self._operate("purge", instance_id, force)

    def send(self, queue: str, payloads: Iterable[object], **properties: Unpack[Properties]) -> int:
        """Publish persistent messages to an existing queue, each with a new `message_id`.

        Returns how many.
        """
        if isinstance(payloads, str | bytes | Mapping):
            raise UsageError("send takes a list of payloads: put a single one in a list")
        messages = [
            outgoing_message(queue, payload, "", {"message_id": str(uuid.uuid4()), **properties})
            for payload in payloads
        ]
        self._session.run(partial(queues.send, queue=queue, messages=messages))
        return len(messages)

    def queues(self) -> builtins.list[QueueView]:
        """Return the depth of each queue that a process consumes, and of their dead queues."""
        return self._session.run(queues.depths)

    def dead_messages(self, queue: str | None = None, *, limit: int = 100) -> builtins.list[DeadMessage]:
        """Return the oldest messages in a queue's dead queue, or in all of them. They stay there."""
        return self._session.run(partial(queues.dead_messages, queue=queue, limit=limit))

    def dead_message(self, dead_id: str, queue: str | None = None) -> DeadMessage:
        found = self._session.run(partial(queues.dead_messages, queue=queue, limit=1, wanted=dead_id))
        if not found:
            raise NotFoundError(f"no dead message has the id {dead_id!r}: `worker dead list` shows the ids")
        return found[0]

    def replay_dead(self, queue: str | None = None, ids: Collection[str] | None = None) -> int:
        """Send dead messages, all or those with these ids, back to where they came from. Returns how many."""
        return self._session.run(partial(queues.replay, queue=queue, ids=ids))

    def doctor(self) -> builtins.list[Finding]:
        """Check the servers, queues and settings. A server that cannot be used is a finding, not an error."""
        return self._session.run(doctor.examine)

    def prune_transactions(self, engine: Any, older_than: Duration = "1d") -> int:
        """Delete old rows of `ctx.transaction`'s table that no instance can need again. Returns how many."""
        from worker.process.transactions import prune  # SQLAlchemy is an extra

        def unneeded(rows: "builtins.list[Row]") -> "builtins.list[Row]":
            addresses = [Address.parse(instance_id) for instance_id in {row.instance_id for row in rows}]
            stored = self._session.run(lambda servers: listing.summaries(servers.store, addresses))
            # A failed instance can be retried, so it needs its rows for as long as it is kept.
            live = {
                each.id: each.restarts for each in stored if each.status not in ("completed", "cancelled")
            }
            return [
                row for row in rows if row.instance_id not in live or row.restarts < live[row.instance_id]
            ]

        before = datetime.now(UTC) - timedelta(seconds=duration(older_than, "older_than"))
        return prune(engine, self.settings.namespace, before, unneeded)

    def _starter(
        self,
        process: Callable[..., Any] | str,
        payload: object,
        duplicate_key: object,
        headers: Mapping[str, object] | None,
        timeout: Duration,
    ) -> Callable[[Servers], Coroutine[Any, Any, Handle[Any]]]:
        if self._catalog is None and not isinstance(process, str):
            raise UsageError("only app.client() knows a process by its function: give the process's name")
        known = self._catalog.find(process) if self._catalog else None
        start = starts.Start(known or str(process), payload, duplicate_key, dict(headers or {}))
        limit = duration(timeout, "timeout")

        async def run(servers: Servers) -> Handle[Any]:
            return Handle(
                self._session, *await start.run(servers, limit), known.result_type if known else Any
            )

        return run

    def _operate(self, action: str, instance_id: str, force: bool = False) -> None:
        address = Address.parse(instance_id)

        async def operate(servers: Servers) -> Any:
            (policy,) = await servers.policies(address.partition.process)
            by_action: dict[str, Callable[[str], bytes]] = {
                "retry": transitions.retry,
                "cancel": partial(transitions.cancel, retention=policy.retention("cancelled")),
                "pause": transitions.pause,
                "resume": transitions.resume,
                "purge": partial(transitions.purge, force=force),
            }
            result = await servers.store.writer(address.partition).write(by_action[action](address.local))
            await nudge(servers.store, address.partition)
            return result

        match self._session.run(operate):
            case b"missing":
                raise missing(address)
            case [_, b"unsent"]:
                raise StatusError(
                    f"instance {address} has unsent outbox messages: force the purge to drop them"
                )
            case [_, status]:
                raise StatusError(
                    f"cannot {action} instance {address}, which is {status.decode()}: {_RULES[action]}"
                )
