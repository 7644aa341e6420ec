"""Generated processes on real workers, with kills, pauses, cancels and retries at generated points.

GENERATED_SEED and GENERATED_ROUNDS choose another run of the slow test.
"""

import json
import os
import time
from collections import Counter, defaultdict
from contextlib import suppress
from itertools import count

import pytest
from hypothesis import HealthCheck, Phase, given, seed, settings

from tests.process.generated import checker
from tests.process.generated.programs import HEAD, PLAIN, Program, programs, undoable_programs
from tests.support.journal import note
from worker import StatusError

AT_ONCE, KILLS, RETRIES = 40, 5, 3
IN_EVERY_ROUND = [
    (True, [("step", PLAIN | odd)])
    for odd in ({"causes": "cancel"}, {"fails": "always"}, {"causes": "crash"})
]


def generate(strategy, number, from_seed):
    """Each round runs many at once, as a worker takes long to start. So there is no shrinking."""
    found = []

    @seed(from_seed)
    @settings(
        max_examples=number,
        database=None,
        phases=[Phase.generate],
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(strategy)
    def collect(program):
        found.append(program)

    collect()
    return found


class Round:
    names = count()

    def __init__(self, stack, generated, released):
        self.stack, self.programs, self.retries, kills = stack, {}, Counter(), KILLS
        stack.settings["namespace"] = f"{stack.namespace}-{next(self.names)}"
        for number, (is_async, block) in enumerate(generated):
            program = Program(f"job{number}", is_async, crashes=min(kills, 1)).write(block)
            kills -= "crash'" in program.source
            self.programs[program.name] = program
        (stack.folder / "journal").unlink(missing_ok=True)
        self.module = stack.settings["namespace"].replace("-", "_")
        (stack.folder / f"{self.module}.py").write_text(
            "\n".join([HEAD, *(each.source for each in self.programs.values())])
        )
        self.options = {"released": released, "lease": 2, "max_recoveries": 50, "sweep_interval": 1}
        self.client, self.reached = stack.new_client(), set()

    def run(self, patience):
        self.workers = self.stack.spawn_many(1, f"{self.module}:app", **self.options)
        for number, name in enumerate(self.programs):
            if number % 2:
                self.client.start(name, {})
            else:  # only a message starts a compact instance
                self.stack.amqp.publish(name, {}, message_id=name)
        began = self.progressed = time.monotonic()
        callbacks = sorted(
            (
                (after, name, number)
                for name, each in self.programs.items()
                for number, after in each.callbacks.items()
            ),
            reverse=True,
        )
        while self.seconds_without_progress() < patience and (self.operate() or callbacks):
            while callbacks and callbacks[-1][0] < time.monotonic() - began:
                _, name, number = callbacks.pop()
                self.client.send_callback(name, "news", f"{number}:news", correlation_id=f"{name}/{number}")
            time.sleep(0.1)
        found = list(self.violations())
        for worker in self.workers:
            worker.kill()
        self.stack.amqp.delete(*(queue.name for queue in self.client.queues()))
        return found

    def seconds_without_progress(self):
        """Only what happens for the first time counts, so an instance that goes round in circles has none."""
        reached = {
            (each["instance"], each["event"], each.get("number")) for each in self.stack.journal.read()
        }
        if reached != self.reached:
            self.reached, self.progressed = reached, time.monotonic()
        return time.monotonic() - self.progressed

    def operate(self):
        """Do what an operator and a supervisor would. Returns whether anything is left to happen."""
        if not self.workers[-1].alive:
            self.workers.append(self.stack.spawn(f"{self.module}:app", ready=False, **self.options))
        instances = self.client.list(limit=10_000)
        self.ids = {each.process: each.id for each in instances if not each.parent}
        busy = len(self.ids) < len(self.programs)
        for each in instances:
            with suppress(StatusError):
                if each.status == "paused" and not each.error:
                    self.client.resume(each.id)
                elif each.status == "failed" and self.may_retry(each):
                    self.retries[each.id] += 1
                    self.stack.journal.open(f"retried-{each.id}")
                    note("retry", instance=each.id)
                    self.client.retry(each.id)
                elif each.status in (*checker.FINISHED, "paused"):
                    continue
            busy = True
        return busy or any(counts["outboxes"] for counts in self.client.stats()["processes"].values())

    def may_retry(self, instance):
        if instance.parent:
            return self.retries[instance.parent] > 0
        return self.retries[instance.id] < RETRIES and not self.programs[instance.process].undoable

    def violations(self):
        logs, messages, children = defaultdict(list), defaultdict(list), defaultdict(list)
        for entry in self.stack.journal.read():
            logs[entry["instance"]].append(entry)
        for properties, body in (*self.stack.amqp.take("left"), *self.stack.amqp.take("right")):
            instance, number = json.loads(body)
            messages[instance].append((number, properties.message_id))
        for each in self.client.list("child", limit=10_000):
            children[each.parent].append(self.client.get(each.id).input[1])
        self.statuses = Counter()
        for name, program in self.programs.items():
            if (instance := self.ids.get(name)) is None:
                yield ["it did not start"], program.source, []
                continue
            details = self.client.get(instance)
            self.statuses[details.status] += 1
            if found := list(
                dict.fromkeys(
                    checker.violations(
                        program, details, logs[instance], messages[instance], children[instance]
                    )
                )
            ):
                yield found, program.source, logs[instance]


def explore(stack, rounds, from_seed, *, strategy=programs, released=False, patience=60):
    """Return the violations, and how much of everything happened."""
    for queue in ("left", "right"):
        stack.amqp.declare(queue)
    found, seen, generated = [], Counter(), generate(strategy, rounds * AT_ONCE, from_seed)
    for first in range(rounds):
        this = Round(stack, [*generated[first::rounds], *IN_EVERY_ROUND], released)
        found += this.run(patience)
        seen += this.statuses + Counter(kills=len(this.workers) - 1, retries=this.retries.total())
    return found, seen


def report(found):
    def line(entry):
        return " ".join(
            str(value) for name, value in entry.items() if name not in ("at", "instance", "pid", "key")
        )

    return "\n\n".join("\n".join([*problems, source, *map(line, log)]) for problems, source, log in found)


def test_generated_processes_keep_the_rules_of_a_run(stack):
    found, seen = explore(stack, 1, from_seed=1)
    assert not found, report(found)
    assert {"completed", "failed", "cancelled", "kills", "retries"} <= set(seen)


@pytest.mark.slow
@pytest.mark.timeout(7200)
@pytest.mark.parametrize("strategy", [programs, undoable_programs], ids=["any", "undoable"])
def test_many_more_do(stack, strategy):
    rounds, from_seed = int(os.environ.get("GENERATED_ROUNDS", 4)), int(os.environ.get("GENERATED_SEED", 2))
    found, seen = explore(stack, rounds, from_seed, strategy=strategy)
    (stack.folder / "violations.txt").write_text(report(found))
    assert not found, f"{len(found)} of {rounds * AT_ONCE} broke a rule. The first:\n{report(found[:1])}"
    print(dict(seen))


@pytest.mark.slow
def test_they_find_faults_in_the_first_release(stack):
    found, _ = explore(stack, 2, from_seed=1, released=True, patience=10)
    problems = [problem for each, *_ in found for problem in each]
    print(len(found), problems)
    assert any("where one before it saw" in problem for problem in problems)
