"""What an entry says of its call."""

from typing import TYPE_CHECKING

from worker.store.records import Record

if TYPE_CHECKING:
    from worker.process.calls import Call

IN_FLIGHT = ("running", "started")


def is_loose(entry: Record) -> bool:
    """Whether it is still open that the retried run makes this call too."""
    return entry.tie is not None and entry.tie.kind != "kept"


def stands_apart(entry: Record) -> bool:
    """Whether an entry is outside the replay's order and numbering, so that only `Ties` can find it."""
    return entry.is_set_aside or entry.state == "allowed"


def has_had_effect(key: str, entry: Record) -> bool:
    """Whether a step or a send is done, and no retry has put it in doubt."""
    is_effect = not key.startswith(":") or key.startswith((":publish", ":reply", ":request", ":spawn"))
    return is_effect and entry.state == "done" and not is_loose(entry)


def may_have_had_effect(key: str, entry: Record) -> bool:
    """Like `has_had_effect`, but also if a crash has cut it short."""
    return has_had_effect(key, entry._replace(state="done") if entry.state in IN_FLIGHT else entry)


def has_arguments_of(entry: Record, call: "Call") -> bool:
    if entry.made is None:  # format 1 knew less
        return entry.arguments in (0, call.arguments)
    return (entry.arguments, entry.contents) == (call.arguments, call.contents)


def is_kept_elsewhere(entry: Record, task: str) -> bool:
    """Whether its call is now made by another task, as a retry has changed the tasks' numbers."""
    return entry.tie is not None and entry.tie.kind == "kept" and entry.tie.task != task
