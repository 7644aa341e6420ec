"""The person at the controls, who retries, cancels, pauses, resumes and purges while the faults go on."""

import heapq
import threading
import time
from collections.abc import Callable, Generator
from functools import partial
from itertools import count, cycle
from pathlib import Path
from typing import TypeVar

from scripts.chaos import logs
from scripts.chaos.workload import Planned
from worker import Client, InstanceDetails, NotFoundError, StatusError, UnavailableError

T = TypeVar("T")
Waiting = Generator[float, None, T]
"""Work that yields the seconds to wait before it goes on."""

_POLL = 0.25
_STOPPED_IN_TURN, _STOPPED_FOR = ("awaiting", "serial", "batched", "limited", "ticking"), 1.0
_FINISHED = ("completed", "failed", "cancelled")


class Operator:
    """Sees each chosen instance through, on one thread, and logs all that it asks and is told."""

    def __init__(
        self, client: Client, log: logs.Log, folder: Path, send: Callable[[list[Planned]], None]
    ) -> None:
        self.errors: list[str] = []
        self.busy_with: set[str] = set()
        self._client, self._log, self._folder, self._send = client, log, folder, send
        self._known: set[str] = set()
        self._sent_again: set[str] = set()
        self._due: list[tuple[float, int, str, Waiting[None]]] = []
        self._turns = count()
        self._is_winding_up = False
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="operator", daemon=True)
        self._thread.start()

    def take_on(self, message: Planned, instance: str) -> None:
        """Carry out a message's order, now that its instance has begun."""
        if message.order and instance not in self._known:
            self._known.add(instance)
            self.busy_with.add(instance)
            self._schedule(message.order.after, instance, self._carry_out(message, instance))

    def keep_stopping_intakes(self) -> None:
        """Until `wind_up`."""
        self.busy_with.add("the intakes")
        self._schedule(0, "the intakes", self._stop_intakes())

    def wind_up(self) -> None:
        self._is_winding_up = True

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _schedule(self, delay: float, instance: str, work: Waiting[None]) -> None:
        with self._lock:
            heapq.heappush(self._due, (time.monotonic() + delay, next(self._turns), instance, work))

    def _run(self) -> None:
        while not self._closing.is_set():
            with self._lock:
                job = heapq.heappop(self._due) if self._due and self._due[0][0] <= time.monotonic() else None
            if job is None:
                self._closing.wait(0.01)
                continue
            *_, instance, work = job
            try:
                self._schedule(next(work), instance, work)
            except StopIteration:
                self.busy_with.discard(instance)
            except Exception as error:
                self.errors.append(f"the operator, at {instance}: {error!r}")
                self.busy_with.discard(instance)

    def _carry_out(self, message: Planned, instance: str) -> Waiting[None]:
        assert message.order
        if message.order.action == "pause":
            yield from self._pause(instance, message.order.hold)
            return
        if message.order.action == "cancel":
            yield from self._ask("cancel", instance)
        details = yield from self._until(instance, *_FINISHED)
        if message.order.action == "retry":
            # By the history, since an answer can be lost. More retries than planned would hide a fault.
            while details and details.status == "failed" and _retries(details) < int(str(message.parameter)):
                logs.write_retries(self._folder, instance, _retries(details) + 1)
                yield from self._ask("retry", instance, again=False)
                details = yield from self._until(instance, *_FINISHED)
        self._note(instance, details)
        while (yield from self._ask("purge", instance)) == "refused":  # the checker judges each refusal
            yield _POLL
        self._note(instance, (yield from self._get(instance)))
        if message.key not in self._sent_again:  # its duplicate key must have outlived the purge
            self._sent_again.add(message.key)
            self._send([message])

    def _stop_intakes(self) -> Waiting[None]:
        for process in cycle(_STOPPED_IN_TURN):
            yield from self._ask("stop_intake", process)
            yield _STOPPED_FOR
            yield from self._ask("start_intake", process)
            yield _STOPPED_FOR
            if self._is_winding_up:
                break
        yield from self._ask("stop_intake", "ticking")  # so that the run can end

    def _pause(self, instance: str, hold: float) -> Waiting[None]:
        if (yield from self._ask("pause", instance)) != "ok":
            return  # it has ended
        details = yield from self._until(instance, "paused", *_FINISHED)
        self._note(instance, details)
        if details and details.status == "paused":
            yield from self._ask("purge", instance)  # which must be refused
            yield hold
            yield from self._ask("resume", instance)

    def _ask(self, action: str, instance: str, *, again: bool = True) -> Waiting[str]:
        while True:
            self._log.write("asked", instance, action)
            answer = _answer(partial(getattr(self._client, action), instance))
            self._log.write("answered", instance, action, answer)
            if answer != "unknown" or not again:
                return answer
            yield _POLL

    def _get(self, instance: str) -> Waiting[InstanceDetails | None]:
        while True:
            try:
                return self._client.get(instance)
            except NotFoundError:
                return None
            except UnavailableError:
                yield _POLL

    def _until(self, instance: str, *statuses: str) -> Waiting[InstanceDetails | None]:
        while (details := (yield from self._get(instance))) and details.status not in statuses:
            yield _POLL
        return details

    def _note(self, instance: str, details: InstanceDetails | None) -> None:
        aside = [step.name.partition("#")[0] for step in details.steps if step.set_aside] if details else []
        self._log.write("found", instance, details.status if details else logs.MISSING, " ".join(aside))


def _answer(operation: Callable[[], None]) -> str:
    try:
        operation()
    except StatusError:
        return "refused"
    except NotFoundError:
        return logs.MISSING
    except UnavailableError:
        return "unknown"
    return "ok"


def _retries(details: InstanceDetails) -> int:
    return sum(event.event == "retried" for event in details.history)
