"""The two logs, arranged for looking things up."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from scripts.chaos.logs import LAST_STEP, Event, Step

Findings = Iterator[tuple[str, str]]

FAILOVERS = frozenset({"kill_primary", "planned_failover"})

_LONG_STEP = 1.0


@dataclass
class Sent:
    """All copies of one message. Copies are numbered in the order in which they were published."""

    kind: str
    parameter: str
    first_copy: int
    time: float
    first_confirmed_copy: float = math.inf

    @property
    def confirmed(self) -> bool:
        return self.first_confirmed_copy < math.inf


@dataclass
class Span:
    """A fault, from when it struck until it was undone. `pid` is 0 if it hit a server."""

    name: str
    pid: int
    began: float
    ended: float = math.inf


class Evidence:
    def __init__(self, events: Sequence[Event], steps: Sequence[Step]) -> None:
        self.events, self.steps = events, steps
        self.sent: dict[str, Sent] = {}
        self.answers: dict[str, str] = {}
        self.receipts: dict[str, set[tuple[str, ...]]] = defaultdict(set)
        self.dead: set[str] = set()
        self.faults: list[Span] = []
        self.releases: dict[int, str] = {}
        self._operations: dict[str, list[Event]] = defaultdict(list)
        self.copies: dict[str, Sent] = {}
        for event in events:
            self._note(event)
        self.instances: dict[str, list[Step]] = defaultdict(list)
        self.by_key: dict[str, list[list[Step]]] = defaultdict(list)
        self.late: set[int] = set()
        """The places of steps that began after a later owner had begun one."""
        self.long_steps = [step for step in steps if step.lasts >= _LONG_STEP]
        tokens: dict[str, int] = {}
        for step in steps:
            if step.instance not in self.instances:
                self.by_key[step.key].append(self.instances[step.instance])
            self.instances[step.instance].append(step)
            tokens[step.instance] = max(step.token, tokens.get(step.instance, 0))
            if step.token < tokens[step.instance]:
                self.late.add(step.place)

    def _note(self, event: Event) -> None:
        if event.what == "sent":
            key, kind, parameter = event.details
            if kind == "answer":
                self.answers[key] = parameter
            else:
                sent = self.sent.setdefault(key, Sent(kind, parameter, int(event.subject), event.time))
                self.copies[event.subject] = sent
        elif event.what == "confirmed" and event.subject in self.copies:
            sent = self.copies[event.subject]
            sent.first_confirmed_copy = min(sent.first_confirmed_copy, int(event.subject))
        elif event.what == "receipt":
            self.receipts[event.subject].add(event.details)
        elif event.what == "dead":
            self.dead.add(event.subject)
        elif event.what == "fault":
            self.faults.append(Span(event.subject, int(event.details[0]), event.time))
        elif event.what == "healed":
            which = event.subject, int(event.details[0])
            next(each for each in reversed(self.faults) if (each.name, each.pid) == which).ended = event.time
        elif event.what == "launched":
            self.releases[int(event.subject)] = event.details[0]
        elif event.what in ("asked", "answered", "found"):
            self._operations[event.subject].append(event)

    def children(self, key: str) -> list[str]:
        sent = self.sent.get(key)
        return [f"{key}/{n}" for n in range(int(sent.parameter))] if sent and sent.kind == "parent" else []

    def results(self, key: str) -> list[str]:
        """Return the outcome of the last step of each instance that has this key."""
        ends = [kept(history, LAST_STEP) for history in self.by_key.get(key, [])]
        return [end.outcome for end in ends if end]

    def kind(self, history: list[Step]) -> str:
        sent = self.sent.get(history[0].key)
        return sent.kind if sent else ""

    def was_frozen(self, pid: int, since: float, until: float) -> bool:
        return any(
            (fault.name, fault.pid) == ("freeze_worker", pid) and fault.began < until and fault.ended > since
            for fault in self.faults
        )

    def failed_over(self, since: float, until: float) -> bool:
        return any(
            each.name in FAILOVERS and each.began < until and each.ended > since for each in self.faults
        )

    def operations(self, history: list[Step], what: str, *details: str) -> list[Event]:
        """Return the operator's entries about an instance whose details begin with `details`."""
        events = self._operations.get(history[0].instance, [])
        return [each for each in events if each.what == what and each.details[: len(details)] == details]


def kept(history: list[Step], name: str) -> Step | None:
    """Return the run of a step whose outcome must be the stored one: that of the last owner to run it."""
    runs = [step for step in history if step.name == name]
    return max(runs, key=lambda step: (step.token, step.place), default=None)


def describe(step: Step) -> str:
    return f"{step.key} step {step.name} (line {step.place}, {step.instance})"
