"""The chaos run passes, and fails when it should."""

import json
import subprocess
import sys

import psutil
import pytest

from scripts.chaos import faults, fleet, logs, workload
from tests.support.stack import ROOT


def chaos(folder, *arguments):
    """Return the exit code and the verdict of a run, once sure that it has left nothing running."""
    command = [sys.executable, "-m", "scripts.chaos", "--folder", str(folder / "run"), *arguments]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=580)
    print(result.stdout, result.stderr)
    assert not [each for each in psutil.process_iter(["cwd"]) if str(folder) in (each.info["cwd"] or "")]
    verdict = json.loads((folder / "run" / "verdict.json").read_text())
    verdict["violations"] = {name: found for name, found in verdict["violations"].items() if found}
    return result.returncode, verdict


def passed(folder, *arguments):
    code, verdict = chaos(folder, *arguments)
    assert (code, verdict["violations"], verdict["problems"]) == (0, {}, [])
    return verdict


@pytest.mark.slow
@pytest.mark.alone
@pytest.mark.timeout(600)
def test_every_kind_of_fault_leaves_the_guarantees_standing(tmp_path):
    kinds = faults.kinds_for("single")
    verdict = passed(tmp_path, "--messages", "1000", "--faults", str(len(kinds)))
    assert set(verdict["faults"]) == set(kinds)
    assert verdict["counts"]["messages"] >= 1000
    for name in ("steps begun again", "steps that computed past a lease", "instances with several tasks"):
        assert verdict["counts"][name] > 0
    for name in ("retries", "cancels", "compensations begun", "pauses", "resumes", "purges"):
        assert verdict["counts"][name] > 0
    for name in (
        "attempts under a rate limit",
        "ticks",
        "deadlines passed",
        "batches",
        "debounces",
        "intake stops",
    ):
        assert verdict["counts"][name] > 0


@pytest.mark.slow
@pytest.mark.alone
@pytest.mark.timeout(600)
def test_failovers_lose_nothing(tmp_path):
    kinds = ["planned_failover", "kill_primary", "kill_worker"]
    verdict = passed(tmp_path, "--redis", "sentinel", "--messages", "800", "--faults", "3", "--only", *kinds)
    assert set(verdict["faults"]) == set(kinds)


@pytest.mark.slow
@pytest.mark.alone
@pytest.mark.timeout(600)
def test_deploys_through_every_release_repeat_no_step(tmp_path):
    counts = passed(tmp_path, "--messages", "1500", "--faults", "6", "--only", "deploy")["counts"]
    assert counts["instances whose code changed under them"] > 0
    assert counts["steps begun again"] == 0


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_confirming_before_the_checkpoint_is_caught_losing_a_message(tmp_path):
    code, verdict = chaos(
        tmp_path,
        *("--confirm", "before_checkpoint", "--only", "kill_before_checkpoint", "--faults", "1"),
        *("--messages", "100", "--patience", "8"),
    )
    assert code == 1
    assert "marked-0- had a publisher confirm, and no step of it began" in verdict["violations"]["lost"]
    assert set(verdict["violations"]) == {"lost"}
    assert "the operator still waits for the intakes" not in verdict["problems"]


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_running_without_duplicate_detection_is_caught_doubling(tmp_path):
    code, verdict = chaos(
        tmp_path, "--no-duplicate-detection", "--faults", "0", "--messages", "100", "--patience", "5"
    )
    starts = [
        each for each in workload.plan(1, 100) if each.kind not in ("answer", "unusable", *logs.GATHERED)
    ]
    keys = [each.key for each in starts]
    sent_after_a_purge = {each.key for each in starts if each.order and each.order.action != "pause"}
    doubled = {text.split()[0] for text in verdict["violations"]["doubled"]}
    assert code == 1
    duplicates = {key for key in keys if keys.count(key) > 1}
    assert duplicates <= {key for key in doubled if "/" not in key} <= duplicates | sent_after_a_purge
    assert "lost" not in verdict["violations"]


def test_every_error_of_a_worker_counts_but_the_planned_failure(tmp_path):
    errors = [
        ("failed", "failing", "failed: StepError: a planned failure of charge"),
        ("failed", "failing", "failed: TooManyRecoveries"),
        ("failed", "plain", "failed: StepError: a planned failure of work"),
        ("mismatch", "changing", "paused: the journal has another call"),
    ]
    entries = [
        dict(zip(("event", "process", "message"), each, strict=True), level="error") for each in errors
    ]
    log = tmp_path / "worker.log"
    log.write_text("".join(json.dumps(entry) + "\n" for entry in entries))
    assert fleet.errors_in(log) == [f"worker.log: {message}" for *_, message in errors[1:]]


def test_the_seed_decides_the_messages_and_the_faults():
    def planned(seed):
        chosen = faults.plan(seed, 30, 3, list(faults.KINDS))
        return workload.plan(seed, 500), [(each.name, each.seat, each.dice.random()) for each in chosen]

    assert planned(1) == planned(1)
    assert all(one != other for one, other in zip(planned(1), planned(2), strict=True))


def test_a_fifth_of_the_messages_are_duplicates():
    keys = [each.key for each in workload.plan(1, 1000) if each.kind != "answer"]
    assert (len(keys), len(set(keys))) == (1000, 800)
