"""Reading all that is stored about one instance."""

import dataclasses
import math
from collections.abc import Iterator
from datetime import datetime
from typing import Any, Literal

from worker.codec import decode, is_sealed, key_id_of, read_any, unpack, unpack_message, unpack_raw
from worker.model.message import Message
from worker.model.views import (
    CallbackView,
    ChildView,
    Encrypted,
    Event,
    InstanceDetails,
    InstanceSummary,
    OutboxView,
    StepView,
    WaitView,
)
from worker.store.addresses import Address, box_prefix, correlation_of
from worker.store.listing import moment, summarize
from worker.store.records import (
    ABANDONED,
    ANSWER,
    CONFIRM,
    END,
    FIRST,
    LATE,
    PROGRESS,
    RESULT,
    SENDS,
    SENT,
    SHOWN,
    THROTTLED,
    TICKET,
    UNDOING,
    Blame,
    Failure,
    Record,
    State,
    pairs,
)
from worker.store.steps import read_steps
from worker.store.store import Store

_WAIT_KINDS: dict[str, Literal["timer", "callback", "answer", "child"]] = {
    ":sleep": "timer",
    ":back-off": "timer",
    ":receive": "callback",
    ANSWER: "answer",
    RESULT: "child",
}
_MESSAGES = (":publish#", ":reply#", ":request#")


async def ending(store: Store, address: Address) -> tuple[State, Record | None]:
    """Return an instance's state, and its result or error if it has ended."""
    tag = store.tag(address.partition)
    state, end = await store.link.read(tag, ("state", address.local), ("ending", address.local))
    return State(state), Record.read(end) if end else None


async def open_waits(store: Store, address: Address) -> list[WaitView]:
    tag = store.tag(address.partition)
    return list(_open_waits((await store.link.call(tag, ("HGETALL", f"{tag}:waits:{address.local}")))[0]))


async def details(store: Store, address: Address) -> InstanceDetails | None:
    tag, local = store.tag(address.partition), address.local
    mailbox = box_prefix(str(address))
    fields, payload, steps, history, still_open, outbox_error, unmatched = await store.link.read(
        tag,
        ("state", local),
        ("payload", local),
        ("steps", local),
        ("LRANGE", f"{tag}:history:{local}", 0, -1),
        ("HGETALL", f"{tag}:waits:{local}"),
        ("HGET", f"{tag}:outbox-errors", local),
        ("ZRANGEBYLEX", f"{tag}:mailbox", f"[{mailbox}", f"({mailbox}~", "LIMIT", 0, 1000),
    )
    if not fields or payload is None:
        return None
    state = State(fields)
    summary = summarize(address, state, store.cipher)
    records = {
        field: record._replace(value=store.cipher.open_if_possible(record.value))
        for field, record in sorted(read_steps(steps).items(), key=lambda item: item[1].started)
    }
    message, data = _message(store.cipher.open_if_possible(payload))
    end = records.get(END)
    waits = sorted([*_closed_waits(records), *_open_waits(still_open)], key=lambda wait: wait.opened)
    problem = unpack_raw(outbox_error)[1].decode() if outbox_error else None
    return InstanceDetails(
        **{field.name: getattr(summary, field.name) for field in dataclasses.fields(summary)},
        message=message,
        input=data,
        result=_value(end.value) if end and end.state == "completed" else None,
        traceback=_failure(end.value).traceback if end and end.state == "failed" else None,
        waiting_for=[
            *_its_start(state),
            *_waiting_for(summary, waits, records),
            *([f"its outbox: {problem}"] if problem else []),
        ],
        steps=list(_steps(records)),
        history=_history(state, history, records.get(CONFIRM)),
        waits=waits,
        callbacks=[*_handled_callbacks(records), *await _unmatched_callbacks(store, tag, unmatched)],
        outbox=list(_outbox(records, problem)),
        children=list(_children(records)),
        after_failure=_after_failure(state, records) if summary.status == "failed" else [],
        rerun_of=state.text("rerun_of"),
        rerun_as=state.text("rerun_as"),
        progress=_value(records[SHOWN].value) if SHOWN in records else None,
        due=_time(state, "due"),
        deadline=_time(state, "deadline_at"),
        scheduled_for=_time(state, "scheduled_for"),
        gathered=state.number("messages"),
    )


def _time(state: State, name: str) -> datetime | None:
    return moment(at) if (at := state.number(name)) else None


def _its_start(state: State) -> Iterator[str]:
    if due := _time(state, "due"):
        what = (
            f"further messages ({state.number('messages'):,} so far)" if state.text("group") else "its start"
        )
        yield f"{what}, until {due:%Y-%m-%d %H:%M:%S} UTC"


def _its_limit(wait: WaitView, records: dict[str, Record]) -> str | None:
    ticket = records.get(TICKET + wait.step.removeprefix(":back-off:").rpartition(":limit")[0])
    if ticket is None or is_sealed(ticket.value):
        return ticket and "its turn under a rate limit"
    name, key = unpack(ticket.value)
    return f"its turn under limit {name}" + (f" for key {key}" if key else "")


def _value(data: bytes) -> Any:
    return Encrypted(key_id_of(data)) if is_sealed(data) else decode(data)


def _failure(data: bytes) -> Failure:
    return Failure(str(_value(data)), "") if is_sealed(data) else Failure.read(data)


def _message(data: bytes) -> tuple[Message, Any]:
    if is_sealed(data):
        return Message(b""), _value(data)
    message = unpack_message(data)
    return message, read_any(message)


def _after_failure(state: State, records: dict[str, Record]) -> list[str]:
    if UNDOING in records:
        return []
    packed = state.raw("blame")
    blame = Blame.read(packed) if packed else Blame([], state.texts("failed_steps"), {})
    failures = [records[each] for each in (*blame.calls, *blame.waits) if each in records]
    since = min((each.ended for each in failures if each.state != "done"), default=math.inf)
    because = dict.fromkeys((*blame.handlers, *blame.cleanups))
    done = [
        key
        for key, record in records.items()
        if record.state == "done" and (key in because or record.is_set_aside or record.started > since)
    ]
    cut_off = [key for key in because if ABANDONED + key in records]  # these may have had their effect too
    effects = (
        key for key in dict.fromkeys(done + cut_off) if not key.startswith(":") or key.startswith(SENDS)
    )
    return [key.lstrip(":") for key in effects]


def _steps(records: dict[str, Record]) -> Iterator[StepView]:
    for name, record in records.items():
        if name.startswith(PROGRESS) and name.removeprefix(PROGRESS) not in records:
            name, record = name.removeprefix(PROGRESS), record._replace(state="running")
        if name.startswith(":") or record.state in ("forgotten", "allowed"):
            continue
        if record.state == "running" and ABANDONED + name in records:
            record = record._replace(state="abandoned")
        failure = _failure(record.value) if record.state in ("failed", "retrying") else None
        if TICKET + name in records and record.state in ("retrying", "running"):
            record = record._replace(state="throttled")
        failure = None if failure and failure.error_type == THROTTLED else failure
        progress = records.get(PROGRESS + name)
        yield StepView(
            name,
            record.state,
            moment(record.started),
            moment(record.ended),
            record.attempts,
            outcome=_value(record.value) if record.state == "done" else None,
            error=str(failure) if failure else None,
            traceback=failure.traceback if failure else None,
            progress=_value(progress.value) if progress else None,
            set_aside=record.is_set_aside,
        )


def _history(state: State, entries: list[bytes], confirm: Record | None) -> list[Event]:
    events = []
    if state.text("plain"):  # it has run once, and its state says all
        events.append(Event(moment(state.number("created")), "running", state.text("owner") or ""))
        if (status := state.text("status")) != "running":
            events.append(Event(moment(state.number("updated")), status or ""))
    for entry in entries:
        at, event, *detail = entry.decode(errors="replace").split(" ", 2)
        events.append(Event(moment(int(at)), event, *detail))
    if confirm:
        # Its time is by the worker's clock, so it only finds a place among the others.
        at_time = moment(confirm.ended)
        events.insert(sum(event.at <= at_time for event in events), Event(at_time, "confirmed"))
    return events


def _wait(step: str, opened: float, deadline: int, addresses: list[Any], record: Record | None) -> WaitView:
    kind = next(kind for prefix, kind in _WAIT_KINDS.items() if step.startswith(prefix))
    return WaitView(
        step=step,
        kind=kind,
        state=record.state if record else "pending",
        opened=moment(opened),
        deadline=moment(deadline) if deadline else None,
        closed=moment(record.ended) if record else None,
        names=[step.removeprefix(RESULT)] if kind == "child" else [name.decode() for *_, name in addresses],
        correlation_id=correlation_of(addresses[0][1]) if addresses else None,
    )


def _closed_waits(records: dict[str, Record]) -> Iterator[WaitView]:
    for step, record in records.items():
        if isinstance(record.detail, list) and not step.endswith((FIRST, LATE)):
            yield _wait(step, record.started, record.detail[1], record.detail[2], record)


def _open_waits(fields: list[bytes]) -> Iterator[WaitView]:
    for step, packed in pairs(fields):
        opened, deadline, _, addresses, *_ = unpack_raw(packed)
        yield _wait(step.decode(), opened, deadline, addresses, None)


def _waiting_for(
    summary: InstanceSummary, waits: list[WaitView], records: dict[str, Record]
) -> Iterator[str]:
    if summary.status == "created":
        yield f"its turn on serial key {summary.serial_key}" if summary.serial_key else "its turn"
    elif summary.status == "paused":
        yield (
            "its code to be mended, and then `worker resume`" if summary.error else "an operator to resume it"
        )
    for wait in waits:
        if wait.state == "pending":
            what = {
                "timer": _its_limit(wait, records) or "a timer",
                "callback": f"callback {' or '.join(wait.names)} with correlation id {wait.correlation_id}",
                "answer": "the answer to a request",
                "child": f"child {' '.join(wait.names)}",
            }[wait.kind]
            yield f"{what}, until {wait.deadline:%Y-%m-%d %H:%M:%S} UTC" if wait.deadline else what


def _callback(name: bytes, state: Literal["unmatched", "handled"], at: float, packed: bytes) -> CallbackView:
    message, data = _message(packed)
    return CallbackView(name.decode() or "(answer)", state, moment(at), message.message_id, data)


def _handled_callbacks(records: dict[str, Record]) -> Iterator[CallbackView]:
    for record in records.values():
        if record.state == "received":
            yield _callback(record.detail[0], "handled", record.ended, record.value)


async def _unmatched_callbacks(store: Store, tag: str, members: list[bytes]) -> list[CallbackView]:
    if not members:
        return []
    stored = await store.link.call(
        tag, *[("GET", f"{tag}:callback:{member[-16:].decode()}") for member in members]
    )
    callbacks = sorted(unpack_raw(packed) for packed in stored if packed)
    return [
        _callback(name, "unmatched", arrived, store.cipher.open_if_possible(message))
        for _, _, name, message, _, arrived, _ in callbacks
    ]


def _outbox(records: dict[str, Record], problem: str | None) -> Iterator[OutboxView]:
    for step, record in records.items():
        if step.startswith(_MESSAGES) and record.state == "done":
            message_id, exchange, routing_key = unpack(record.value)
            sent = records.get(SENT + message_id)
            yield OutboxView(
                message_id,
                exchange,
                routing_key,
                "pending" if sent is None else "sent" if sent.state == "sent" else "undeliverable",
                moment(record.ended),
                moment(sent.ended) if sent else None,
                None if sent else problem,
            )


def _children(records: dict[str, Record]) -> Iterator[ChildView]:
    for step, record in records.items():
        if step.startswith(":spawn:") and record.state == "done":
            child = record.value.decode()
            report = records.get(RESULT + child)
            if report and report.state != "interrupted":
                yield ChildView(child, moment(record.ended), report.state, moment(report.ended))
            else:
                yield ChildView(child, moment(record.ended), "unfinished", None)
