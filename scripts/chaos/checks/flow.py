"""Rate limits, schedules, delays, deadlines, counts for each key, batches, debounces and a stopped intake."""

import math
from collections import Counter, defaultdict

from scripts.chaos import logs
from scripts.chaos.checks.evidence import Evidence, Findings, describe, kept

_SLACK = 0.1
"""How late the product says that an attempt may begin."""
_UNLOGGED = 3
"""Attempts that have begun, and whose worker stalls before their line is written."""


def check_flow(evidence: Evidence) -> Findings:
    for check in (_limit, _ticks, _delays, _counts_per_key, _batches, _debounces, _stops):
        yield from check(evidence)


def _limit(evidence: Evidence) -> Findings:
    attempts = sorted(
        (each for each in evidence.steps if each.name == logs.LIMITED_STEP), key=lambda each: each.time
    )
    least = math.inf
    for number, step in enumerate(attempts):
        ahead = number - step.time * logs.RATE
        least = min(least, ahead)
        if ahead - least + 1 > logs.BURST + _SLACK * logs.RATE + _UNLOGGED:
            yield "limit", f"{describe(step)} is {ahead - least + 1:.1f} attempts ahead of the rate"


def _ticks(evidence: Evidence) -> Findings:
    """A tick with two instances is found as for any key."""
    ticks = {
        int(key.removeprefix(logs.TICK)): each
        for key, each in evidence.by_key.items()
        if key.startswith(logs.TICK)
    }
    for number in range(min(ticks, default=0), max(ticks, default=-1) + 1):
        if number not in ticks:
            yield "schedule", f"tick {number} was missed"
        elif (step := ticks[number][0][0]).time < number * logs.TICK_EVERY:
            yield "schedule", f"{describe(step)} began before its time"


def _delays(evidence: Evidence) -> Findings:
    for key, sent in evidence.sent.items():
        for history in evidence.by_key.get(key, []) if sent.kind == "overdue" else ():
            if history[0].time < sent.time + logs.DEADLINE:
                yield "delays", f"{describe(history[0])} began before its deadline had passed"
            if (end := kept(history, logs.LAST_STEP)) and end.received != "deadline":
                yield "delays", f"{describe(end)} was cancelled for the reason {end.received}"
        for history in evidence.by_key.get(f"{key}/{logs.DELAYED_CHILD}", []):
            if history[0].time < sent.time + logs.CHILD_DELAY:
                yield "delays", f"{describe(history[0])} began before its delay was over"


def _counts_per_key(evidence: Evidence) -> Findings:
    changes = []
    for history in evidence.instances.values():
        if evidence.kind(history) == "keyed":
            own = [each for each in history if each.place not in evidence.late]
            changes += [(own[0].place, 1, own[0]), (own[-1].place + 0.5, -1, own[0])]
    running = Counter[str]()
    for _, change, step in sorted(changes):
        running[tenant := evidence.sent[step.key].parameter] += change
        if change > 0 and running[tenant] > logs.PER_KEY:
            yield "per key", f"{describe(step)} is one of {running[tenant]} at once for key {tenant}"


def _taken_by(evidence: Evidence, kind: str) -> list[str]:
    histories = (each for each in evidence.instances.values() if each[0].key.startswith(f"{kind}/"))
    return [key for each in histories if (end := kept(each, logs.LAST_STEP)) for key in end.received.split()]


def _batches(evidence: Evidence) -> Findings:
    taken = Counter(_taken_by(evidence, "batched"))
    for key, sent in evidence.sent.items():
        if sent.kind == "batched" and not int(sent.confirmed) <= taken[key] <= 1:
            yield "gathered", f"{key} is in {taken[key]} batches"


def _debounces(evidence: Evidence) -> Findings:
    taken, by_tenant = Counter(_taken_by(evidence, "debounced")), defaultdict(dict)
    for key, sent in evidence.sent.items():
        if sent.kind == "debounced":
            by_tenant[sent.parameter][key] = sent
            if taken[key] > 1:
                yield "gathered", f"{key} ran {taken[key]} times"
    for tenant, messages in by_tenant.items():
        # A copy with a publisher confirm is in the queue ahead of whatever was published after it.
        last = max((each.first_copy for each in messages.values() if each.confirmed), default=0)
        if last and not any(
            taken[key] and each.first_confirmed_copy >= last for key, each in messages.items()
        ):
            yield "gathered", f"the last message for key {tenant} never ran"


def _stops(evidence: Evidence) -> Findings:
    stopped: dict[str, float] = {}
    for event in evidence.events:
        if (event.what, event.details) == ("answered", ("stop_intake", "ok")):
            stopped[event.subject] = event.time
        elif (event.what, event.details) == ("asked", ("start_intake",)) and event.subject in stopped:
            since = stopped.pop(event.subject)
            for key, sent in evidence.sent.items():
                if sent.kind == event.subject and since < sent.time < event.time:
                    for history in evidence.by_key.get(key, []):
                        if history[0].time < event.time:
                            yield "intake", f"{describe(history[0])} began while its intake was stopped"
