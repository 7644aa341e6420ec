"""The verdict. It knows nothing of the product, and reads only the producer's log and the steps' log.

docs/chaos.md says why each check is sound, and what it cannot see.
"""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from scripts.chaos.logs import AT_MOST_ONCE_STEP, FAILED, INTERRUPTED, LAST_STEP, Event, Step

CHECKS = {
    "lost": "1. no message is lost",
    "doubled": "2. one instance per duplicate key",
    "repeated": "3. a checkpointed step never runs again",
    "stranded": "4. no instance or outbox is stranded",
    "unfenced": "5. a lost instance is left alone",
    "attempts": "6. an outage uses up no attempts",
    "order": "serial order",
    "waits": "timers, callbacks and results",
}

# Redis keeps deadlines in whole milliseconds.
_TIMER_TOLERANCE = 0.002
_FLOWING_WITHIN = 0.5

Findings = Iterator[tuple[str, str]]


@dataclass
class Sent:
    """All copies of one message. Copies are numbered in the order in which they were published."""

    kind: str
    parameter: str
    first_copy: int
    first_confirmed_copy: float = math.inf

    @property
    def confirmed(self) -> bool:
        return self.first_confirmed_copy < math.inf


@dataclass
class Verdict:
    violations: dict[str, list[str]] = field(default_factory=lambda: {name: [] for name in CHECKS})
    counts: dict[str, int] = field(default_factory=dict)
    faults: dict[str, int] = field(default_factory=dict)


def check(events: Sequence[Event], steps: Sequence[Step]) -> Verdict:
    evidence, verdict = Evidence(events, steps), Verdict()
    findings = [check_messages(evidence), check_idempotency_keys(steps), check_serial_keys(evidence)]
    for history in evidence.instances.values():
        findings += [check_repeats(history), check_outcomes(history), check_attempts(history)]
        findings += [check_owners(history, evidence), check_waits(history, evidence)]
        _gather(findings, verdict)
    _gather(findings, verdict)
    verdict.counts = evidence.counts()
    verdict.faults = dict(Counter(event.subject for event in events if event.what == "fault"))
    return verdict


def _gather(findings: list[Findings], verdict: Verdict) -> None:
    while findings:
        for name, text in findings.pop():
            verdict.violations[name].append(text)


class Evidence:
    """The two logs, arranged for looking things up."""

    def __init__(self, events: Sequence[Event], steps: Sequence[Step]) -> None:
        self.events, self.steps = events, steps
        self.sent: dict[str, Sent] = {}
        self.answers: dict[str, str] = {}
        self.receipts: dict[str, set[tuple[str, ...]]] = defaultdict(set)
        self.dead: set[str] = set()
        self.freezes: dict[int, list[list[float]]] = defaultdict(list)
        self._copies: dict[str, Sent] = {}
        for event in events:
            self._note(event)
        self.instances: dict[str, list[Step]] = defaultdict(list)
        self.by_key: dict[str, list[list[Step]]] = defaultdict(list)
        self.late: set[int] = set()
        """The places of steps that began after a later owner had begun one."""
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
                sent = self.sent.setdefault(key, Sent(kind, parameter, int(event.subject)))
                self._copies[event.subject] = sent
        elif event.what == "confirmed" and event.subject in self._copies:
            sent = self._copies[event.subject]
            sent.first_confirmed_copy = min(sent.first_confirmed_copy, int(event.subject))
        elif event.what == "receipt":
            self.receipts[event.subject].add(event.details)
        elif event.what == "dead":
            self.dead.add(event.subject)
        elif (event.what, event.subject) == ("fault", "freeze_worker"):
            self.freezes[int(event.details[0])].append([event.time, math.inf])
        elif (event.what, event.subject) == ("healed", "freeze_worker"):
            self.freezes[int(event.details[0])][-1][1] = event.time

    def children(self, key: str) -> list[str]:
        sent = self.sent.get(key)
        return [f"{key}/{n}" for n in range(int(sent.parameter))] if sent and sent.kind == "parent" else []

    def results(self, key: str) -> list[str]:
        """Return the outcome of the last step of each instance that has this key."""
        ends = [_kept(history, LAST_STEP) for history in self.by_key.get(key, [])]
        return [end.outcome for end in ends if end]

    def counts(self) -> dict[str, int]:
        times = sorted(step.time for step in self.steps)
        faults = [event.time for event in self.events if event.what == "fault"]
        confirmed = [event for event in self.events if event.what == "confirmed"]
        histories = self.instances.values()
        return {
            "messages": sum(event.subject in self._copies for event in confirmed),
            "distinct messages": len(self.sent),
            "callbacks": sum(event.subject not in self._copies for event in confirmed),
            "instances": len(self.instances),
            "steps begun": len(self.steps),
            "steps begun again": len(self.steps) - sum(len(set(map(_position, each))) for each in histories),
            "steps in flight at a freeze": len(self.late),
            "at-most-once steps given up": sum(INTERRUPTED in each[-1].seen for each in histories),
            "faults": len(faults),
            "faults while steps ran": sum(
                bisect_left(times, at - _FLOWING_WITHIN) < bisect_left(times, at) for at in faults
            ),
        }


def check_messages(evidence: Evidence) -> Findings:
    children = {child for key in evidence.sent for child in evidence.children(key)}
    for key, sent in evidence.sent.items():
        if sent.kind == "unusable":
            if sent.confirmed and key not in evidence.dead:
                yield "lost", f"{key} is unusable, and did not reach the dead queue"
        elif key in evidence.dead:
            yield "lost", f"{key} is usable, and went to the dead queue"
        elif sent.confirmed and key not in evidence.by_key:
            yield "lost", f"{key} had a publisher confirm, and no step of it began"
        elif sent.kind == "parent" and evidence.results(key):
            yield from _check_receipts(key, evidence)
    for key, histories in evidence.by_key.items():
        if key not in evidence.sent and key not in children:
            yield "doubled", f"{key} was never sent, and has an instance"
        if len(histories) > 1:
            yield "doubled", f"{key} has instances {', '.join(each[0].instance for each in histories)}"
        for history in histories:
            if all(step.name != LAST_STEP for step in history):
                yield "stranded", f"{_name(history[-1])} is as far as its instance came"


def _check_receipts(key: str, evidence: Evidence) -> Findings:
    receipts, results = evidence.receipts[key], evidence.results(key)
    if not receipts:
        yield "stranded", f"{key} reached its last step, and its receipt never came"
    elif len(receipts) > len(results) or any(outcome not in results for _, outcome in receipts):
        yield "repeated", f"{key} returned {results}, and its receipts are {sorted(receipts)}"


def check_repeats(history: list[Step]) -> Findings:
    """Going on proves that what came before is checkpointed, for this owner and for all later ones."""
    for number, step in enumerate(history):
        for earlier in history[:number]:
            gone_past = earlier.token <= step.token and _position(earlier) > _position(step)
            same_run = earlier.token == step.token and _position(earlier) == _position(step)
            if gone_past or same_run or earlier.name == step.name == AT_MOST_ONCE_STEP:
                yield "repeated", f"{_name(step)} began after line {earlier.place}, step {earlier.name}"
                break


def check_outcomes(history: list[Step]) -> Findings:
    for number in range(max(len(step.seen) for step in history)):
        witnesses = [step for step in history if len(step.seen) > number]
        runs = [step for step in history if len(step.seen) == number]
        seen = {step.seen[number] for step in witnesses}
        source = next((run for run in runs if run.outcome in seen), None)
        if len(seen) > 1:
            yield "repeated", f"{_name(witnesses[-1])}: step {number + 1} has outcomes {sorted(seen)}"
        elif seen == {INTERRUPTED}:
            # Giving up needs a new owner, whether or not the step had begun.
            if witnesses[0].token <= max(step.token for step in history if len(step.seen) <= number):
                yield "attempts", f"{_name(witnesses[0])}: a step was given up with no change of owner"
        elif source is None:
            yield "repeated", f"{_name(witnesses[0])} saw {seen.pop()}, which no step of it returned"
        elif any(run.token > source.token for run in runs):
            # The later owner ran the step, so it had found no outcome when it claimed the instance.
            yield "unfenced", f"{_name(source)}: its outcome was kept, though a later owner ran the step"


def check_attempts(history: list[Step]) -> Findings:
    failed = set()
    for step in history:
        if step.attempt != 1 and (step.name, step.attempt - 1) not in failed:
            yield "attempts", f"{_name(step)} is attempt {step.attempt}, and the one before had not failed"
        if step.outcome == FAILED:
            failed.add((step.name, step.attempt))


def check_idempotency_keys(steps: Sequence[Step]) -> Findings:
    keys: dict[tuple[str, str], str] = {}
    users: dict[str, Step] = {}
    for step in steps:
        if keys.setdefault((step.instance, step.name), step.idempotency_key) != step.idempotency_key:
            yield "repeated", f"{_name(step)} has another idempotency key than before"
        user = users.setdefault(step.idempotency_key, step)
        if (user.key, user.name) != (step.key, step.name):
            yield "repeated", f"{_name(step)} has the idempotency key of line {user.place}"


def check_owners(history: list[Step], evidence: Evidence) -> Findings:
    """The one excuse is a freeze between the worker's look at its lease and the step's first line."""
    owners: dict[int, int] = {}
    excused = set()
    for step in history:
        if owners.setdefault(step.token, step.pid) != step.pid:
            yield "unfenced", f"{_name(step)} has a fencing token that another worker has too"
        if step.place not in evidence.late:
            continue
        takeover = next(other for other in history if other.token > step.token)
        since = max((own.time for own in history if own.token == step.token and own < takeover), default=0)
        # A step's time is read just before its line is written, so a freeze can come between the two.
        was_frozen = any(
            began < takeover.time and ended > since for began, ended in evidence.freezes.get(step.pid, [])
        )
        if step.token in excused or not was_frozen:
            yield "unfenced", f"{_name(step)} began after a later owner's step in line {takeover.place}"
        excused.add(step.token)


def check_waits(history: list[Step], evidence: Evidence) -> Findings:
    key = history[0].key
    sent = evidence.sent.get(key)
    for step in history:
        if sent is None or step.name != LAST_STEP:
            continue
        if sent.kind == "timer":
            began = next((first.time for first in history if first.outcome in step.seen), 0)
            if step.time < began + float(sent.parameter) - _TIMER_TOLERANCE:
                yield (
                    "waits",
                    f"{_name(step)} began {step.time - began:.3f} s into {sent.parameter} s of sleep",
                )
        elif sent.kind == "callback" and step.received != evidence.answers.get(key):
            yield "waits", f"{_name(step)} received {step.received}, which is not its callback"
        elif sent.kind == "parent":
            received, wanted = step.received.split(), list(map(evidence.results, evidence.children(key)))
            if len(received) != len(wanted) or not all(map(list.__contains__, wanted, received)):
                yield "waits", f"{_name(step)} received {received}, and its children returned {wanted}"


def check_serial_keys(evidence: Evidence) -> Findings:
    lines: dict[str, list[Step]] = defaultdict(list)
    for step in evidence.steps:
        sent = evidence.sent.get(step.key)
        if sent and sent.kind == "serial" and step.place not in evidence.late:
            lines[sent.parameter].append(step)
    for line in lines.values():
        begun, newest = {line[0].instance}, line[0]
        for before, step in pairwise(line):
            if step.instance == before.instance:
                continue
            if before.name != LAST_STEP or step.instance in begun:
                yield "order", f"{_name(step)} overlaps {before.key}, which has the same serial key"
            elif step.token <= before.token:
                yield "order", f"{_name(step)} has no higher a fencing token than {before.key} before it"
            # A copy with a publisher confirm is in the queue ahead of whatever was published after it.
            elif evidence.sent[step.key].first_confirmed_copy < evidence.sent[newest.key].first_copy:
                yield "order", f"{_name(step)} ran after {newest.key}, which was behind it in the queue"
            begun.add(step.instance)
            newest = max(newest, step, key=lambda each: evidence.sent[each.key].first_copy)


def _kept(history: list[Step], name: str) -> Step | None:
    """Return the run of a step whose outcome must be the stored one: that of the last owner to run it."""
    runs = [step for step in history if step.name == name]
    return max(runs, key=lambda step: (step.token, step.place), default=None)


def _position(step: Step) -> tuple[int, int]:
    return len(step.seen), step.attempt


def _name(step: Step) -> str:
    return f"{step.key} step {step.name} (line {step.place}, {step.instance})"
