"""Calls and transitions in the words of a failure report."""

from typing import Any

from worker.store.records import (
    ABANDONED,
    ACCEPTED,
    ANSWER,
    CONFIRM,
    DOUBT,
    PATCH,
    PROGRESS,
    REHEARSE,
    RESULT,
    SHOWN,
    TICKET,
    UNDOING,
    WAIT_CALL,
    Record,
    pairs,
)

_TRANSITIONS = {
    "start": "the first checkpoint of {}",
    "start_in_order": "the first checkpoint of {}",
    "claim": "the claim that resumes {}",
    "suspend": "the checkpoint that leaves {} waiting",
    "reject": "the write rejecting a message for {}",
    "restart": "the restart of {}",
    "finish": "the last checkpoint of {}",
    "sent": "the write that marks the outbox of {} as sent",
    "callback": "the write that stores a callback for {}",
    "deliver": "the write that stores an answer for {}",
}
_ARRIVALS = {
    "start": "the first checkpoint of child {}",
    "deliver": "the write that gives {} a child's result",
}


def call_words(key: str) -> str:
    """Name a call, without the ids that differ from one run of a scenario to the next."""
    key = key.removeprefix(ABANDONED).removeprefix(WAIT_CALL)
    if key.startswith((PATCH, UNDOING, REHEARSE, DOUBT, ACCEPTED, SHOWN)):
        return "the start of the compensations" if key == UNDOING else f"the note {key[1:]}"
    if key.startswith(RESULT):
        return "the wait for a child"
    if key.startswith(ANSWER):
        return "the wait for an answer"
    if key.startswith(PROGRESS):
        return f"the progress of step {key.removeprefix(PROGRESS)}"
    if key.startswith(TICKET):
        return f"the place in line of step {key.removeprefix(TICKET)}"
    if key.startswith(":back-off:"):
        return f"the back-off of step {key.removeprefix(':back-off:').rpartition(':')[0]}"
    if key.startswith(":"):
        method, _, count = key[1:].rpartition("#")
        method, _, argument = method.partition(":")
        return f"ctx.{method}({argument})#{count}" if argument else f"ctx.{method}#{count}"
    return f"step {key}"


def transition_words(process: str, name: str, arguments: list[Any], inner: str) -> str | None:
    """Name a transition. None: it changes no instance, so a crash around it shows nothing new."""
    if name == "checkpoint":
        written = [(key.decode(), data) for key, data in pairs(arguments[2]) if key != CONFIRM.encode()]
        if not written:
            return None
        key, data = written[-1]
        kind = "write that begins" if data and Record.read(data).state == "running" else "checkpoint of"
        return f"the {kind} {call_words(key)} in {process}"
    if name == "poll":
        return f"the checkpoint of {call_words(arguments[4].decode())} in {process}"
    if name == "arrive":
        return _ARRIVALS.get(inner, "the write that passes a callback between partitions of {}").format(
            process
        )
    return _TRANSITIONS[name].format(process) if name in _TRANSITIONS else None
