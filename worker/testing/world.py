"""One empty namespace with its queues, and the workers that follow one another there."""

import time
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any, NoReturn, TypeVar

from worker.app import App
from worker.client.session import Servers
from worker.codec import unpack
from worker.model.errors import NotFoundError, UsageError
from worker.model.settings import Settings
from worker.model.views import FINISHED, STATUSES, InstanceDetails
from worker.process.policy import Policy
from worker.store import listing, rate_limits, schedules
from worker.store.addresses import Address, Partition
from worker.store.presence import nudge
from worker.store.records import TICKET
from worker.store.steps import open_steps
from worker.store.transitions import skip_lease, skip_timer
from worker.testing.errors import KitError
from worker.testing.gate import Boundary, Gate, Route
from worker.testing.life import POLL, Life
from worker.testing.queues import Queues
from worker.testing.watcher import Paths
from worker.testing.writes import Start

T = TypeVar("T")

_ALL = 1_000_000
_SHOWN = 10
_UNFINISHED = [status for status in STATUSES if status not in FINISHED]


class World:
    def __init__(self, app: App, settings: Settings, timeout: float, crash_at: Boundary | None) -> None:
        self.timeout = timeout
        self.route = Route(crash_at)
        self.queues = Queues()
        self.paths = Paths()
        self.starts: list[Start] = []
        self.sent = 0
        self.catalog = app._catalog(settings)
        self.policies = [process.policy for process in self.catalog.latest.values()]
        # The app's own client would read the variables and worker.toml, and so could reach production.
        self.client = app._default_client = app.client(settings)
        self._app = app
        self._settings = settings
        self._partitions = [partition for policy in self.policies for partition in policy.all_partitions]
        try:
            self.client._session.run(_without_rabbit)
            self._life: Life | None = self._start_worker()
        except BaseException:
            self.client.close()
            raise

    def close(self) -> None:
        life, self._life = self._life, None
        if life is not None:
            life.end()
        self.client.close()

    def write(self, partition: Partition, transition: bytes) -> Any:
        async def write(servers: Servers) -> Any:
            result = await servers.store.writer(partition).write(transition)
            await nudge(servers.store, partition)
            return result

        return self.client._session.run(write)

    def skip_timer(self, address: Address) -> bool:
        """Returns False if the instance has none."""

        async def make_room(servers: Servers) -> None:
            ((_, _, steps),) = await servers.store.read_many(address.partition, [address.local])
            for field, record in open_steps(steps, servers.store.cipher).items():
                if field.startswith(TICKET):
                    name, key = unpack(record.value)
                    await servers.store.limit_writer(name).write(rate_limits.skip(key))

        self.client._session.run(make_room)
        retention = self.catalog.latest[address.partition.process].policy.retention("cancelled")
        return bool(self.write(address.partition, skip_timer(address.local, retention)) == b"ok")

    def tick(self, policy: Policy) -> Address | str:
        """Start a schedule's next tick now. Returns its instance, or why it has none."""
        partition = policy.all_partitions[0]
        stored = self.client._session.run(lambda servers: schedules.read(servers.store, policy.name))
        if stored.schedule is None:
            raise UsageError(f"process {policy.name} has no schedule")
        if policy.name in self.stopped():
            return "its intake is stopped"
        after, tag = next(stored.schedule.ticks_after(stored.next)), partition.tag(policy.namespace)
        transition, (local,) = schedules.tick(stored, tag, [stored.next], after, policy.max_backlog)
        is_started = self.write(partition, transition)[1] == [b"start"]
        return Address(partition, local) if is_started else "the instance of the last tick is unfinished"

    def stopped(self) -> set[str]:
        """Return the processes whose intake is stopped."""
        return {name for name, counts in self.client.stats()["processes"].items() if counts["intake_stopped"]}

    def settle(self) -> None:
        """Return once nothing more happens without a message or a timer. A crashed worker is replaced."""
        deadline = time.monotonic() + self.timeout
        while not self._is_settled():
            if not self._living().gate.open:
                self._recover()
            elif time.monotonic() > deadline:
                raise KitError(f"the app is still busy after {self.timeout:g} s:\n{self._report()}")
            else:
                time.sleep(POLL)

    def until(self, read: Callable[[], T | None], wanted: str) -> T:
        """Return what `read` finds, skipping rate limits and waiting for timers that are due in time."""
        deadline = time.monotonic() + self.timeout
        while True:
            self.settle()
            work = self._living().work_done()
            if (found := read()) is not None:
                return found
            unfinished = list(self._unfinished())
            if (throttled := next(filter(_is_throttled, unfinished), None)) and time.monotonic() < deadline:
                self.skip_timer(Address.parse(throttled.id))
                continue
            timers = [seconds for each in unfinished for seconds in _timers(each)]
            soon = min(timers, default=float("inf"))
            if time.monotonic() + soon < deadline:
                time.sleep(min(max(soon, POLL), 0.05))
            # A timer may have fired between those two reads.
            elif time.monotonic() > deadline or (self._is_settled() and work == self._living().work_done()):
                hint = "\nskip_timer() ends a timer early." if timers else ""
                raise KitError(f"{wanted}, and nothing is under way to change that:\n{self._report()}{hint}")

    def ids(self, process: str | None = None, statuses: Sequence[str] | None = None) -> list[str]:
        """Oldest first."""
        return [each.id for each in reversed(self.client.list(process, statuses, limit=_ALL))]

    def _living(self) -> Life:
        if self._life is None:
            raise UsageError("this belongs to a kit that has closed, or to an earlier run of a crash test")
        return self._life

    def _start_worker(self) -> Life:
        life = Life(
            self._settings,
            self.catalog,
            self._app._hooks,
            gate=Gate(self.route),
            queues=self.queues,
            paths=self.paths,
            starts=self.starts,
        )
        life.worker.start()
        return life

    def _recover(self) -> None:
        dead = self._living()
        dead.end()
        self._life = None
        for partition in self._partitions:
            self.write(partition, skip_lease(dead.worker.id))
        self._life = self._start_worker()

    def _is_settled(self) -> bool:
        # Redis is read one partition at a time, so the worker must be idle before, during and after.
        life = self._living()
        work = life.work_done()
        if work is None or self._backlogs() or self.client._session.run(self._has_work):
            return False
        return not self._backlogs() and life.work_done() == work and life.gate.open

    async def _has_work(self, servers: Servers) -> bool:
        for partition in self._partitions:
            counts = await listing.counts(servers.store, partition)
            if counts["running"] or counts["enqueued"] or counts["outboxes"]:
                return True
        return False

    def _backlogs(self) -> list[str]:
        depths = {name: self.queues.depth(name) for name in self.queues.names()}
        dead = {f"{name}.dead" for name in depths} | {each.intake_queue.dead.name for each in self.policies}
        waiting = [name for name, depth in depths.items() if depth and depth[0] and name not in dead]
        stopped = {self.catalog.latest[name].policy.queue for name in self.stopped()} if waiting else set()
        return [name for name in waiting if name not in stopped]

    def _unfinished(self) -> Iterator[InstanceDetails]:
        for instance_id in self.ids(statuses=_UNFINISHED):
            try:
                yield self.client.get(instance_id)
            except NotFoundError:
                continue

    def _report(self) -> str:
        steps = [(instance.id, step) for instance, step in self._living().watcher.steps.copy()]
        lines = [f"instance {instance_id} is in step {step}" for instance_id, step in sorted(steps)]
        lines += [describe(each) for each in self._unfinished() if each.id not in dict(steps)]
        lines += [f"queue {name} has messages that are not taken" for name in self._backlogs()]
        if len(lines) > _SHOWN:
            lines[_SHOWN:] = [f"and {len(lines) - _SHOWN} more"]
        return "\n".join(f"  {line}" for line in lines or ["a hook, or code before a first checkpoint, runs"])


async def _without_rabbit(servers: Servers) -> None:
    async def refuse() -> NoReturn:
        raise UsageError("the test kit has no RabbitMQ: use kit.send, kit.published or kit.dead_messages")

    servers.broker = refuse  # type: ignore[method-assign]


def describe(instance: InstanceDetails) -> str:
    text = f"instance {instance.id} is {instance.status}"
    if instance.waiting_for:
        text += (" for " if instance.status == "waiting" else ", and waits for ") + "; ".join(
            instance.waiting_for
        )
    if instance.deadline and instance.status not in FINISHED:
        text += f"; its deadline is at {instance.deadline:%Y-%m-%d %H:%M:%S} UTC"
    errors = [f"step {step.name} raised {step.error}" for step in instance.steps if step.state == "retrying"]
    return "; ".join([text, *errors, *([instance.error] if instance.error else [])])


def _is_throttled(instance: InstanceDetails) -> bool:
    """Whether its next timer is a rate limit's."""
    pending = [
        (each.deadline, each.step) for each in instance.waits if each.state == "pending" and each.deadline
    ]
    first = min([*pending, *([(instance.deadline, "")] if instance.deadline else [])], default=(None, ""))[1]
    return (
        instance.status == "waiting" and first.rpartition(":")[2].startswith("limit") and "back-off" in first
    )


def _timers(instance: InstanceDetails) -> Iterator[float]:
    for alarm in filter(None, (instance.due, instance.deadline)):
        if (left := (alarm - datetime.now(UTC)).total_seconds()) > -1:
            yield left
    for wait in instance.waits:
        if wait.state == "pending" and wait.deadline:
            yield (wait.deadline - datetime.now(UTC)).total_seconds()
