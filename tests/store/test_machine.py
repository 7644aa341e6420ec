"""Random transitions from several senders, on real Redis, against a model. Any batch may arrive twice."""

import time
from collections import Counter

import pytest
import redis
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from tests.store import snapshot as stored
from tests.store.model import Wait
from tests.store.rig import HOUR, LOG, PARTITIONS, WORKERS, StoreRig, as_log
from worker.servers import RedisServer
from worker.store import transitions
from worker.store.addresses import Partition, box
from worker.store.records import Blame, Outgoing, Record, read_outbox_item
from worker.store.transitions import Retention

NOTHING = ([], [])

picks = st.integers(0, 11)
workers = st.sampled_from(WORKERS)
partitions = st.sampled_from([0, 0, 1])
flags = st.booleans()
boxes = st.tuples(st.integers(0, 1), st.sampled_from(["yes", "no"]))
starts = st.fixed_dictionaries(
    {
        "partition": partitions,
        "key": st.sampled_from([None, "k1", "k2", "k3"]),
        "serial": st.sampled_from([None, None, "s1", "s1", "s2"]),
        "priority": st.sampled_from([0, 0, 5, -1]),
        "search": st.sampled_from([[], ["colour=red"], ["colour=red", "size=big one"]]),
    }
)


def some(condition):
    return precondition(lambda self: self.model.where(condition))


def is_running(instance):
    return instance.status == "running"


def runs_on_a_log(instance):
    return is_running(instance) and instance.writes_log


def can_run(instance):
    return instance.status in ("running", "enqueued")


def wants_a_callback(instance):
    return any(wait.boxes for wait in instance.waits.values())


class StoreMachine(StoreRig):
    @initialize(data=st.data(), max_running=st.sampled_from([None, None, 1, 2]))
    def begin(self, data, max_running):
        self.data, self.model.max_running = data, max_running
        for _ in range(4):
            self.start(data.draw(starts), data.draw(workers), run=True, compact=data.draw(flags))

    @rule(options=starts, worker=workers, run=flags, compact=flags)
    def start(self, options, worker, run, compact):
        instance, new = self.plan(options)
        run = run and not self.model.takes_turns(instance)
        start = transitions.start(new, "run" if run else "enqueue", log=LOG if run and compact else None)
        result = self.write(worker, instance.partition, start)
        if original := self.model.start(instance, worker if run else None):
            assert result[:2] == [b"duplicate", original.encode()]
            self.seen["duplicate"] += 1
            return
        assert result[0].decode() == instance.status
        if run:
            self.grant(instance, worker, result[1])
            instance.writes_log = compact

    @some(lambda each: each.status == "enqueued")
    @rule(worker=workers)
    def claim_all(self, worker):
        for instance in self.model.where(lambda each: each.status == "enqueued"):
            self.claim_one(instance, worker)

    @some(lambda _: True)
    @rule(number=picks, worker=workers)
    def claim(self, number, worker):
        self.claim_one(self.pick(number), worker)

    def claim_one(self, instance, worker):
        result = self.write(worker, instance.partition, transitions.claim(instance.id, 1, None))
        if instance.status == "enqueued":
            assert result[0] == b"claimed"
            self.grant(instance, worker, result[1][1])
            self.model.claim(instance)
            if instance.blamed is not None:  # as a retried run does first
                assert self.as_owner(instance, transitions.forget, [], instance.blamed) == b"ok"
                self.model.forget(instance)
        else:
            assert result == b"stale"

    def running(self, number):
        """Return a running instance, claiming one if need be, so that few rules are wasted."""
        instance = self.pick(number, can_run)
        if not is_running(instance):
            self.claim_one(instance, WORKERS[number % len(WORKERS)])
        return instance

    @some(can_run)
    @rule(number=picks, publish=flags, advanced=flags)
    def checkpoint(self, number, publish, advanced):
        instance = self.running(number)
        answer = self.as_owner(instance, transitions.checkpoint, self.changes(instance, publish), advanced)
        assert answer == instance.request
        instance.crashes *= not advanced

    @some(runs_on_a_log)
    @rule(number=picks, key_ttl=st.sampled_from([0, HOUR, -1]))
    def complete_a_log(self, number, key_ttl):
        instance = self.pick(number, runs_on_a_log)
        assert (
            self.as_owner(instance, transitions.checkpoint, self.changes(instance), True) == instance.request
        )
        self.finish_one(instance, "completed", key_ttl, hold=False, publish=False)

    @some(can_run)
    @rule(number=picks, options=starts)
    def spawn(self, number, options):
        parent = self.running(number)
        child, new = self.plan(options | {"key": None}, parent)
        item = Outgoing("transition", "", str(new.address.partition), transitions.start(new, "child"))
        assert self.as_owner(parent, transitions.checkpoint, ([], [item]), False) == parent.request
        self.unborn[child.id] = child

    @precondition(lambda self: self.grants)
    @rule(number=st.integers(0, 50), other=st.none() | workers)
    def write_with_any_token(self, number, other):
        instance, worker, token = self.grants[number % len(self.grants)]
        if (other or worker, token) != (instance.owner, instance.token):
            self.is_fenced_off(instance, other or worker, token)

    @some(is_running)
    @rule(number=picks, worker=workers)
    def take_over(self, number, worker):
        instance = self.pick(number, is_running)
        before = instance.owner, instance.token
        self.revoke(number, "bob" if instance.owner == "ann" else "ann", sweep=True)
        self.claim_one(instance, worker)
        self.is_fenced_off(instance, *before)

    def is_fenced_off(self, instance, worker, token):
        changes = (["late", Record.instant("done").packed()], [Outgoing("publish", "late", "", b"")])
        owned, before = (instance.id, token, changes), self.look()
        # Only the run that has started an instance writes entries for a log, and not after its ending.
        first = next(grant[1:] for grant in self.grants if grant[0] is instance)
        may_log = (worker, token) == first and not instance.writes_log
        logged = (instance.id, token, as_log(changes[0])) if may_log else owned
        for transition in (
            transitions.checkpoint(*logged, True),
            transitions.finish(*logged, "completed", b"", Retention("0", "0", False)),
            transitions.checkpoint(*owned, True),
            transitions.poll(*owned, "late wait", -1, [], True),
            transitions.suspend(*owned, [], True),
            transitions.release(*owned),
            transitions.restart(*owned, b"late"),
            transitions.finish(*owned, "completed", b"", Retention("0", "0", False)),
            transitions.abandon(*owned, "late wait"),
            transitions.forget(instance.id, token, changes[0], []),
            transitions.claim_key(instance.id, token, "late key", "0"),
        ):
            assert self.write(worker, instance.partition, transition) in (
                b"lost",
                [b"lost"],
                [b"lost", False, -1],
            )
        assert self.look() == before
        self.seen["same worker, old token"] += worker == instance.owner

    @some(can_run)
    @rule(
        number=picks,
        wanted=st.lists(boxes, max_size=2, unique=True),
        timeout=st.sampled_from([-1, -1, HOUR, 1, 0]),
        suspend=flags,
    )
    def wait(self, number, wanted, timeout, suspend):
        instance = self.running(number)
        step = f"wait#{next(self.numbers)}"
        addresses = [(str(home), box(f"c{home}", name), name) for home, name in wanted]
        instance.waits[step] = Wait(wanted, short=timeout in (0, 1))
        self.poll(instance, step, timeout, addresses)
        if timeout == 0:
            self.expect_timed_out(instance, step)
        self.let_the_clock_tick()
        if suspend:
            self.suspend_one(instance, [step])

    @some(lambda each: can_run(each) and each.waits)
    @rule(number=picks, suspend=flags)
    def wait_again(self, number, suspend):
        instance = self.pick(number, lambda each: can_run(each) and each.waits)
        if not is_running(instance):
            self.claim_one(instance, "ann")
        if not (steps := list(instance.waits)):
            return  # the claim has closed its timers
        short = instance.waits[steps[0]].short
        self.poll(instance, steps[0], HOUR, [])
        if short:
            self.expect_timed_out(instance, steps[0])
        if suspend:
            self.suspend_one(instance, steps)

    def expect_timed_out(self, instance, step):
        if wait := instance.waits.get(step):
            assert any(home != instance.partition for home, _ in wait.boxes)
            wait.closing = True

    def poll(self, instance, step, timeout, addresses):
        answer, record, _ = self.as_owner(instance, transitions.poll, NOTHING, step, timeout, addresses, True)
        assert answer == instance.request
        if instance.cancel:
            self.model.close_wait(instance, step, "interrupted")
        self.notice_closed_waits()
        assert (Record.read(record).state if record else None) == instance.steps.get(step)

    def suspend_one(self, instance, steps):
        assert self.as_owner(instance, transitions.suspend, self.changes(instance), steps, True) == b"ok"
        self.model.suspend(instance, steps, True)

    @rule(place=boxes, message_id=st.sampled_from([None, None, "m1", "m2"]), worker=workers)
    def callback(self, place, message_id, worker):
        home, name = place
        message = f"callback {next(self.numbers)}".encode()
        transition = transitions.callback(box(f"c{home}", name), name, message, message_id, "dead", HOUR)
        repeated = message_id and (place, message_id) in self.callback_ids
        assert self.write(worker, home, transition) == (b"duplicate" if repeated else b"stored")
        if not repeated:
            self.callback_ids.add((place, message_id))
            self.callbacks[message] = place
        self.notice_closed_waits()

    @some(wants_a_callback)
    @rule(number=picks, worker=workers, copies=st.integers(1, 2))
    def awaited_callback(self, number, worker, copies):
        wanted = [
            place for wait in self.pick(number, wants_a_callback).waits.values() for place in wait.boxes
        ]
        for copy in range(copies):
            self.callback(wanted[copy % len(wanted)], None, worker)

    @some(lambda _: True)
    @rule(number=picks, worker=workers)
    def deliver(self, number, worker):
        instance = self.pick(number)
        step = next((step for step, wait in instance.waits.items() if not wait.boxes), "answer")
        result = self.write(worker, instance.partition, transitions.deliver(instance.id, step, b"answer"))
        if step in instance.steps:
            assert result == b"duplicate"
        elif instance.status in ("completed", "cancelled"):
            assert result == b"gone"
        else:
            late = step in instance.waits and instance.waits[step].short
            assert result == (b"late" if late else b"stored")
            self.model.close_wait(instance, step, "timeout" if late else "received")

    @some(lambda each: each.blamed)
    @rule(number=picks, worker=workers)
    def answer_late(self, number, worker):
        instance = self.pick(number, lambda each: each.blamed)
        (step,) = instance.blamed
        result = self.write(worker, instance.partition, transitions.deliver(instance.id, step, b"answer"))
        assert result == (b"duplicate" if f"{step}:late" in instance.steps else b"stored")
        instance.steps[f"{step}:late"] = "received"

    @some(lambda each: can_run(each) and each.waits)
    @rule(number=picks)
    def abandon(self, number):
        instance = self.pick(number, lambda each: can_run(each) and each.waits)
        step = next(iter(instance.waits))
        if not is_running(instance):
            self.claim_one(instance, "bob")
        assert self.as_owner(instance, transitions.abandon, NOTHING, step) == b"ok"
        instance.waits.pop(step, None)

    @some(is_running)
    @rule(number=picks)
    def reconcile(self, number):
        instance = self.pick(number, is_running)
        same_owner = self.model.where(
            lambda each: (each.owner, each.partition) == (instance.owner, instance.partition)
        )
        known = [each.id for each in same_owner if each is not instance]
        assert self.write(instance.owner, instance.partition, transitions.reconcile(known)) == [b"ok", 1]
        self.model.go_on(instance)

    @some(lambda each: is_running(each) and not each.key)
    @rule(number=picks, key=st.sampled_from(["k1", "k4"]))
    def claim_key(self, number, key):
        instance = self.pick(number, lambda each: is_running(each) and not each.key)
        result = self.as_owner(instance, transitions.claim_key, key, "0")
        holder = self.model.keys.setdefault((instance.partition, key), instance.id)
        if holder == instance.id:
            assert result == [b"ok"]
            instance.key = key
        else:
            assert result == [b"duplicate", holder.encode()]
            self.model.count(instance.partition, "duplicates")

    @rule(
        partition=partitions, worker=workers, key=st.sampled_from(["k1", "k2"]), digest=st.sampled_from("01")
    )
    def find_own(self, partition, worker, key, digest):
        result = self.write(worker, partition, transitions.find_own(key, digest, None))
        if digest == "0" and (holder := self.model.keys.get((partition, key))):
            assert result[:2] == [b"duplicate", holder.encode()]
            self.model.count(partition, "duplicates")
        else:
            assert result == [b"none"]

    @some(can_run)
    @rule(number=picks, restart=flags)
    def give_up(self, number, restart):
        instance = self.running(number)
        changes = self.changes(instance, publish=restart)
        if restart:
            instance.payload = f"payload {next(self.numbers)}".encode()
            assert self.as_owner(instance, transitions.restart, changes, instance.payload) == b"ok"
            instance.steps, instance.waits, instance.crashes = {}, {}, 0
        else:
            assert self.as_owner(instance, transitions.release, changes) == b"ok"
        self.model.go_on(instance)

    @some(can_run)
    @rule(
        number=picks,
        status=st.sampled_from(["completed", "failed", "failed", "cancelled"]),
        key_ttl=st.sampled_from([0, HOUR, -1]),
        hold=flags,
        publish=flags,
    )
    def finish(self, number, status, key_ttl, hold, publish):
        self.finish_one(self.running(number), status, key_ttl, hold, publish)

    def finish_one(self, instance, status, key_ttl, hold, publish):
        changes = self.changes(instance, publish)
        timeouts = [step for step, state in instance.steps.items() if state == "timeout"]
        if status == "failed":
            instance.blamed = timeouts[-1:]
        ending = (status, b"", Retention(str(HOUR), str(key_ttl), hold), "", Blame(timeouts[-1:], [], {}))
        assert self.as_owner(instance, transitions.finish, changes, *ending) == b"ok"
        self.model.finish(instance, status, key_ttl != 0, hold)

    @some(is_running)
    @rule(number=picks, worker=workers, sweep=flags)
    def revoke(self, number, worker, sweep):
        instance = self.pick(number, is_running)
        self.write(worker, instance.partition, transitions.revoke(instance.owner))
        # Any batch renews its sender's lease, and so does the repeat of one that ended it.
        if worker != instance.owner or not self.sent_twice:
            self.model.revoked.add((instance.owner, instance.partition))
        if sweep:
            self.sweep(worker, instance.partition, True)

    @rule(worker=workers, partition=partitions, can_publish=flags)
    def sweep(self, worker, partition, can_publish):
        room = 200 * can_publish
        _, orphans, resumes, outboxes, *_ = self.write(worker, partition, transitions.sweep(room, room))
        assert sorted(orphans) == sorted(
            each.id.encode() for each in self.model.sweep(partition, can_publish)
        )
        enqueued = self.model.where(lambda each: each.partition == partition and each.status == "enqueued")
        named = {local.decode() for local, *_ in resumes}
        # Whether an instance is named again depends on the time.
        assert {each.id for each in enqueued if can_publish and not each.asked_for} <= named
        assert named <= {each.id for each in enqueued}
        for instance in enqueued:
            instance.asked_for |= can_publish
        self.taken += [(partition, outbox.decode(), items) for outbox, items, _ in outboxes]
        self.seen["orphan"] += len(orphans)

    @precondition(lambda self: any(snapshot["outboxes"] for snapshot in self.now))
    @rule(number=picks, worker=workers, limit=st.sampled_from([64, 64, 1, 0]), report=flags)
    def send_an_outbox(self, number, worker, limit, report):
        found = [(home, name) for home in range(PARTITIONS) for name in sorted(self.now[home]["outboxes"])]
        partition, outbox = found[number % len(found)]
        _, items, _ = self.write(worker, partition, transitions.sent(outbox, b"0", [], None))
        self.taken.append((partition, outbox, items))
        self.send(worker, partition, outbox, items[:limit], report, "stuck" if items[limit:] else None)

    @precondition(lambda self: any(snapshot["outboxes"] for snapshot in self.now))
    @rule(worker=workers)
    def send_every_outbox(self, worker):
        while any(snapshot["outboxes"] for snapshot in self.now):
            self.send_an_outbox(0, worker, 64, report=True)
            self.look()

    @precondition(lambda self: self.taken)
    @rule(number=picks, worker=workers)
    def send_what_was_taken_earlier(self, number, worker):
        self.send(worker, *self.taken[number % len(self.taken)], report=True, problem=None)

    def send(self, worker, partition, outbox, items, report, problem):
        through, labels = b"0", []
        for through, item in map(read_outbox_item, items):
            labels.append(item.label)
            if item.kind == "transition":
                self.arrive(worker, partition, outbox, through, item)
        if report:
            self.write(worker, partition, transitions.sent(outbox, through, [], problem))
            self.unsent[outbox] = [label for label in self.unsent.get(outbox, []) if label not in labels]

    def arrive(self, worker, partition, outbox, number, item):
        before, target = self.look(), Partition.parse(item.target).number
        arrival = transitions.arrive(
            f"p:{partition}:{outbox}", number, item.payload, round(time.time() * 1000)
        )
        assert self.write(worker, target, arrival) == b"ok"
        if number in self.arrived[partition]:
            assert self.look() == before
            self.seen["arrived twice"] += 1
            return
        self.arrived[partition].add(number)
        name, *arguments = stored.unpack(item.payload)
        self.seen[f"arrived {name.decode()}"] += 1
        if name == b"start":
            self.model.start(self.unborn.pop(arguments[0].decode()), None)
        elif name == b"deliver":
            local, step, status = (each.decode() for each in arguments[:3])
            if parent := self.model.instances.get(local):
                self.model.hear_of_child(parent, step, status)
        self.notice_closed_waits()

    @some(lambda _: True)
    @rule(number=picks, action=st.sampled_from(["pause", "resume", "cancel", "retry"]), key_outlives=flags)
    def operate(self, number, action, key_outlives):
        self.operate_on(self.pick(number), action, key_outlives)

    @some(lambda each: not each.finished)
    @rule(number=picks)
    def pause(self, number):
        self.operate_on(self.pick(number, lambda each: not each.finished), "pause")

    @some(lambda each: each.status in ("failed", "paused"))
    @rule(number=picks)
    def revive(self, number):
        instance = self.pick(number, lambda each: each.status in ("failed", "paused"))
        self.operate_on(instance, "retry" if instance.finished else "resume")

    def operate_on(self, instance, action, key_outlives=True):
        retention = [Retention(str(HOUR), str(HOUR * key_outlives), False)] if action == "cancel" else []
        transition = getattr(transitions, action)(instance.id, *retention)
        result = self.write("operator", instance.partition, transition)
        allowed = getattr(self.model, action)(instance, *[key_outlives for _ in retention])
        assert result == (b"ok" if allowed else [b"refused", instance.status.encode()])
        self.seen[action] += allowed

    @some(lambda each: each.finished)
    @rule(number=picks, force=flags, any_status=flags)
    def purge(self, number, force, any_status):
        instance = self.pick(number, lambda each: each.finished or any_status)
        unsent = self.now[instance.partition][f"outbox:{instance.id}"]
        purge = transitions.purge(instance.id, force, Retention(str(HOUR), str(HOUR), False))
        result = self.write("operator", instance.partition, purge)
        if force and instance.cancel and not instance.finished:
            self.model.finish(instance, "cancelled", True, False)
        if not instance.finished or (unsent and not force):
            assert result == [b"refused", b"unsent" if instance.finished else instance.status.encode()]
            return
        assert result == b"ok"
        self.model.purge(instance)
        self.unsent.pop(instance.id, None)
        self.seen["purge"] += 1

    @rule(back=st.integers(1, 12))
    def an_old_batch_arrives(self, back):
        command, reply = self.link.batches[-min(back, len(self.link.batches))]
        tag, sender, number = command[3:6]
        superseded = any(old[3:5] == (tag, sender) and old[5] > number for old, _ in self.link.batches)
        before = self.look()
        if superseded:
            with pytest.raises(redis.ResponseError, match="STALE"):
                self.redis.execute_command(*command)
        else:
            assert self.redis.execute_command(*command) == reply
            self.model.revoked.discard((sender, int(tag[-2])))
        assert self.look() == before
        self.seen["stale batch" if superseded else "repeated batch"] += 1


def explore(examples):
    seen = Counter()
    with RedisServer(options={"appendonly": "no"}) as server:
        run_state_machine_as_test(
            lambda: StoreMachine(server.url, seen),
            settings=settings(
                max_examples=examples,
                stateful_step_count=60,
                derandomize=True,
                database=None,
                phases=[Phase.generate],  # shrinking would outlast the test's timeout
                deadline=None,
                suppress_health_check=list(HealthCheck),
            ),
        )
    return seen


def test_the_store_agrees_with_its_model_whatever_is_sent_twice():
    seen = explore(80)
    assert {"waiting", "failed", "orphan", "duplicate", "stale batch", "wait received"} <= set(+seen)


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_it_still_agrees_in_the_rare_corners():
    seen = explore(600)
    rare = {"arrived keep", "arrived deliver", "arrived twice", "same worker, old token", "retry", "purge"}
    rare |= {"checkpoint of a log", "finish of a log", "log entries after unfolding", "outbox sent at once"}
    assert rare <= set(+seen)
