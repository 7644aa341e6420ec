"""The verdict. It knows nothing of the product, and reads only the producer's log and the steps' log.

docs/chaos.md says why each check is sound, and what it cannot see.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from scripts.chaos.checks import causes, counts, flow, messages, operations, steps
from scripts.chaos.checks.evidence import Evidence
from scripts.chaos.logs import Event, Step

CHECKS = {
    "lost": "1. no message is lost",
    "doubled": "2. one instance per duplicate key",
    "repeated": "3. a checkpointed step never runs again",
    "stranded": "4. no instance or outbox is stranded",
    "unfenced": "5. a lost instance is left alone",
    "attempts": "6. an outage uses up no attempts",
    "unexplained": "every repeat has a fault behind it",
    "order": "serial order",
    "waits": "timers, callbacks and results",
    "tasks": "tasks end in one order on every run",
    "retry": "retry",
    "cancel": "cancel and compensation",
    "pause": "pause and resume",
    "purge": "purge",
    "limit": "a rate limit is never passed",
    "schedule": "no tick is missed",
    "delays": "delays and deadlines",
    "per key": "N at a time for each key",
    "gathered": "batches and debounces",
    "intake": "a stopped intake takes nothing",
}


@dataclass
class Verdict:
    violations: dict[str, list[str]] = field(default_factory=lambda: {name: [] for name in CHECKS})
    counts: dict[str, int] = field(default_factory=dict)
    faults: dict[str, int] = field(default_factory=dict)
    repeats: dict[str, int] = field(default_factory=dict)
    """How many steps ran again because of each kind of fault."""


def check(events: Sequence[Event], begun: Sequence[Step]) -> Verdict:
    evidence, verdict = Evidence(events, begun), Verdict()
    for name, text in _findings(evidence):
        verdict.violations[name].append(text)
    verdict.counts = counts.totals(evidence)
    verdict.faults = dict(Counter(fault.name for fault in evidence.faults))
    verdict.repeats = counts.repeats_by_fault(evidence)
    return verdict


def _findings(evidence: Evidence) -> Iterator[tuple[str, str]]:
    yield from messages.check_messages(evidence)
    yield from messages.check_serial_keys(evidence)
    yield from flow.check_flow(evidence)
    yield from steps.check_idempotency_keys(evidence.steps)
    for history in evidence.instances.values():
        yield from steps.check_repeats(history)
        yield from steps.check_outcomes(history)
        yield from steps.check_attempts(history)
        yield from steps.check_owners(history, evidence)
        yield from steps.check_task_order(history, evidence)
        yield from causes.check_causes(history, evidence)
        yield from messages.check_waits(history, evidence)
        yield from operations.check_retry(history, evidence)
        yield from operations.check_cancel(history, evidence)
        yield from operations.check_pause(history, evidence)
        yield from operations.check_purge(history, evidence)
