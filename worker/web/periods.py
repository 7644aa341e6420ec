"""Reading an instance's records as what happened when: periods that last, and moments that do not."""

from collections.abc import Iterator
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

from worker.model.views import FINISHED, STATUSES, Event, InstanceDetails, WaitView
from worker.web.wording import clock

_STEP_KINDS = {"done": "step", "failed": "failed", "retrying": "failed", "interrupted": "idle"}
_EVENTS = {
    "confirmed": ("confirm", "confirm"),
    "orphaned": ("crash", "crash"),
    "retried": ("retry", "operator"),
    "restarted": ("restart", "operator"),
    "cancel_requested": ("cancel", "operator"),
    "pause_requested": ("pause", "operator"),
}


class Period(NamedTuple):
    name: str
    family: str
    """The name under which it shares a row with others."""
    kind: str
    start: datetime
    end: datetime
    about: str


class Moment(NamedTuple):
    name: str
    kind: str
    at: datetime
    about: str


def ownership(instance: InstanceDetails, now: datetime) -> Iterator[Period]:
    """Yield who had the instance, and the times when nobody did."""
    changes = [each for each in instance.history if each.event in (*STATUSES, "orphaned")]
    for event, following in pairwise([*changes, Event(now, "now")]):
        start, end = event.at, max(event.at, following.at)
        if event.event == "running":
            last = _last_record(instance, start, end) if following.event == "orphaned" else end
            yield Period(event.detail, event.detail, "running", start, last, "running")
            if last < end:
                about = "nothing more was stored, and the worker was lost at some time in here"
                yield Period(event.detail, event.detail, "silent", last, end, about)
        elif event.event != "orphaned" and (event.event not in FINISHED or following.event != "now"):
            kind = {"waiting": "wait", "failed": "failed"}.get(event.event, "idle")
            yield Period("no worker", "no worker", kind, start, end, f"{event.event} {event.detail}".strip())


def work(instance: InstanceDetails, now: datetime) -> Iterator[Period]:
    for step in instance.steps:
        about = step.state if step.attempts < 2 else f"{step.state} after {step.attempts} attempts"
        family = step.name.rpartition("#")[0]
        kind = _STEP_KINDS.get(step.state, "running")
        yield Period(step.name.removesuffix("#1"), family, kind, step.started, step.ended, about)
    for wait in instance.waits:
        until = f", until {clock(wait.deadline)} UTC" if wait.deadline and not wait.closed else ""
        name = _wait_name(wait)
        yield Period(name, name, "wait", wait.opened, wait.closed or now, wait.state + until)
    for message in instance.outbox:
        name = f"publish {message.exchange or message.routing_key}"
        kind = "failed" if message.problem or message.state == "undeliverable" else "send"
        yield Period(name, "publish", kind, message.stored, message.sent or now, message.state)
    end = instance.updated if instance.status in FINISHED else now
    for child in instance.children:
        name = f"child {_process_of(child.id)}"
        kind = "failed" if child.status == "failed" else "send"
        yield Period(name, name, kind, child.spawned, child.ended or end, child.status)


def moments(instance: InstanceDetails) -> Iterator[Moment]:
    orphaned = False
    for event in instance.history:
        if event.event in _EVENTS:
            about = (
                f"worker {event.detail} was found to be gone" if event.event == "orphaned" else event.event
            )
            yield Moment(*_EVENTS[event.event], event.at, about)
        elif event.event == "running" and orphaned:
            yield Moment("takeover", "takeover", event.at, f"taken over by worker {event.detail}")
        elif event.event in FINISHED:
            yield Moment(event.event, event.event, event.at, event.event)
        orphaned = event.event == "orphaned" or (orphaned and event.event != "running")


def _last_record(instance: InstanceDetails, start: datetime, end: datetime) -> datetime:
    return max((step.ended for step in instance.steps if start <= step.ended <= end), default=start)


def _wait_name(wait: WaitView) -> str:
    if wait.kind == "callback":
        return f"callback {' or '.join(wait.names)}"
    if wait.kind == "child":
        return f"result of {_process_of(wait.names[0])}"
    return "back-off" if wait.step.startswith(":back-off") else wait.kind


def _process_of(instance_id: str) -> str:
    return instance_id.rsplit("-", 2)[0]
