"""How much a run did, so that a pass can be weighed."""

from bisect import bisect_left
from collections import Counter

from scripts.chaos.checks.causes import cause, repeats
from scripts.chaos.checks.evidence import Evidence
from scripts.chaos.logs import INTERRUPTED, LIMITED_STEP, TICK, UNDO

_FLOWING_WITHIN = 0.5


def totals(evidence: Evidence) -> dict[str, int]:
    times = sorted(step.time for step in evidence.steps if not step.key.startswith(TICK))
    confirmed = [event for event in evidence.events if event.what == "confirmed"]
    histories = evidence.instances.values()
    done = Counter(event.details for event in evidence.events if event.what == "answered")
    return {
        "messages": sum(event.subject in evidence.copies for event in confirmed),
        "distinct messages": len(evidence.sent),
        "callbacks": sum(event.subject not in evidence.copies for event in confirmed),
        "instances": len(histories),
        "instances with several tasks": sum(evidence.kind(each).endswith("tasks") for each in histories),
        "instances whose code changed under them": sum(
            evidence.kind(each).startswith("changing")
            and len({evidence.releases.get(step.pid) for step in each}) > 1
            for each in histories
        ),
        "steps begun": len(evidence.steps),
        "steps begun again": sum(1 for each in histories for _ in repeats(each)),
        "steps in flight at a freeze": len(evidence.late),
        "steps that computed past a lease": len(evidence.long_steps),
        "at-most-once steps given up": sum(INTERRUPTED in each[-1].seen for each in histories),
        "retries": done["retry", "ok"],
        "cancels": done["cancel", "ok"],
        "compensations begun": sum(step.name.startswith(UNDO) for step in evidence.steps),
        "pauses": done["pause", "ok"],
        "resumes": done["resume", "ok"],
        "purges": done["purge", "ok"],
        "attempts under a rate limit": sum(step.name == LIMITED_STEP for step in evidence.steps),
        "ticks": sum(key.startswith(TICK) for key in evidence.by_key),
        "deadlines passed": sum(evidence.kind(each) == "overdue" for each in histories),
        "batches": sum(key.startswith("batched/") for key in evidence.by_key),
        "debounces": sum(key.startswith("debounced/") for key in evidence.by_key),
        "intake stops": done["stop_intake", "ok"],
        "faults": len(evidence.faults),
        "faults while steps ran": sum(
            bisect_left(times, fault.began - _FLOWING_WITHIN) < bisect_left(times, fault.began)
            for fault in evidence.faults
        ),
    }


def repeats_by_fault(evidence: Evidence) -> dict[str, int]:
    causes = (cause(*pair, evidence) for each in evidence.instances.values() for pair in repeats(each))
    return dict(Counter(fault.name for fault in causes if fault))
