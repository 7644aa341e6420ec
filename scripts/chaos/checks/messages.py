"""Each message has one instance, which gets what is meant for it, in its turn, and comes to its end."""

from collections import defaultdict
from itertools import pairwise

from scripts.chaos.checks.evidence import Evidence, Findings, describe
from scripts.chaos.logs import GATHERED, LAST_STEP, TICK, Step

# Redis keeps deadlines in whole milliseconds.
_TIMER_TOLERANCE = 0.002
_OF_NO_ONE_MESSAGE = (TICK, *(f"{kind}/" for kind in GATHERED))


def check_messages(evidence: Evidence) -> Findings:
    children = {child for key in evidence.sent for child in evidence.children(key)}
    for key, sent in evidence.sent.items():
        if sent.kind == "unusable":
            if sent.confirmed and key not in evidence.dead:
                yield "lost", f"{key} is unusable, and did not reach the dead queue"
        elif key in evidence.dead:
            yield "lost", f"{key} is usable, and went to the dead queue"
        elif sent.confirmed and key not in evidence.by_key and sent.kind not in GATHERED:
            yield "lost", f"{key} had a publisher confirm, and no step of it began"
        elif sent.kind == "parent" and evidence.results(key):
            yield from _check_receipts(key, evidence)
    for key, histories in evidence.by_key.items():
        if key not in evidence.sent and key not in children and not key.startswith(_OF_NO_ONE_MESSAGE):
            yield "doubled", f"{key} was never sent, and has an instance"
        if len(histories) > 1:
            yield "doubled", f"{key} has instances {', '.join(each[0].instance for each in histories)}"
        for history in histories:
            # The operator purges some failed instances in place of retrying them.
            given_up = evidence.kind(history) == "failing" and evidence.operations(history, "found", "failed")
            if not given_up and all(step.name != LAST_STEP for step in history):
                yield "stranded", f"{describe(history[-1])} is as far as its instance came"


def _check_receipts(key: str, evidence: Evidence) -> Findings:
    receipts, results = evidence.receipts[key], evidence.results(key)
    if not receipts:
        yield "stranded", f"{key} reached its last step, and its receipt never came"
    elif len(receipts) > len(results) or any(outcome not in results for _, outcome in receipts):
        yield "repeated", f"{key} returned {results}, and its receipts are {sorted(receipts)}"


def check_waits(history: list[Step], evidence: Evidence) -> Findings:
    key = history[0].key
    sent = evidence.sent.get(key)
    for step in history:
        if sent is None or step.name != LAST_STEP:
            continue
        if sent.kind in ("timer", "changing", "changing_tasks"):
            began = next((first.time for first in history if first.outcome in step.seen), 0)
            if step.time < began + float(sent.parameter) - _TIMER_TOLERANCE:
                yield (
                    "waits",
                    f"{describe(step)} began {step.time - began:.3f} s into {sent.parameter} s of sleep",
                )
        elif sent.kind == "callback" and step.received != evidence.answers.get(key):
            yield "waits", f"{describe(step)} received {step.received}, which is not its callback"
        elif sent.kind == "parent":
            received, wanted = step.received.split(), list(map(evidence.results, evidence.children(key)))
            if len(received) != len(wanted) or not all(map(list.__contains__, wanted, received)):
                yield "waits", f"{describe(step)} received {received}, and its children returned {wanted}"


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
                yield "order", f"{describe(step)} overlaps {before.key}, which has the same serial key"
            elif step.token <= before.token:
                yield "order", f"{describe(step)} has no higher a fencing token than {before.key} before it"
            # A copy with a publisher confirm is in the queue ahead of whatever was published after it.
            elif evidence.sent[step.key].first_confirmed_copy < evidence.sent[newest.key].first_copy:
                yield "order", f"{describe(step)} ran after {newest.key}, which was behind it in the queue"
            begun.add(step.instance)
            newest = max(newest, step, key=lambda each: evidence.sent[each.key].first_copy)
