"""Workers that die, freeze, lose a connection or are stopped. Every kill and cut is real."""

import signal
import time
from collections import Counter

import msgpack
import pytest

from tests.apps.orders import STEPS
from tests.support.journal import until
from tests.support.stack import BASIC_ACK, has_outcome, transition


@pytest.mark.slow
def test_a_step_longer_than_heartbeat_and_lease_runs_once(stack):
    rabbit = stack.proxy(stack.rabbit, record=True)
    workers = stack.spawn_many(2, "orders", amqp_url=rabbit.address + "?heartbeat=2", lease=2)
    connections = rabbit.accepted
    # One sleeps on a thread; the other blocks the loop of async processes.
    stack.amqp.publish("orders", {"id": "thread", "seconds": {"reserve": 10}})
    stack.amqp.publish("blocking", {"id": "loop", "seconds": {"reserve": 10}})

    for process in ("fulfil", "blocking"):
        counts = stack.wait_counts(process, completed=1)
        assert (counts["recoveries"], counts["duplicates"]) == (0, 0)
    assert len(stack.journal.read("reserve")) == 2
    assert rabbit.recorded.count(BASIC_ACK) == 2
    assert rabbit.accepted == connections
    assert not any(worker.logged("rabbitmq_down") for worker in workers)


@pytest.mark.slow
def test_a_dropped_reply_to_each_transition_changes_nothing(stack):
    redis = stack.proxy(stack.redis_server)
    first = stack.spawn("orders", redis_url=redis.address, lease=15)
    traps = []
    for number, name in enumerate(("start", "checkpoint", "finish")):
        traps.append(redis.on(transition(name), "drop_reply"))
        stack.amqp.publish("orders", {"id": number})
        stack.wait_counts("fulfil", completed=number + 1)
    traps += [
        redis.on(transition("claim"), "drop_reply"),
        redis.on(transition("sweep"), "drop_reply", times=20),
    ]
    stack.client.start("fulfil", {"id": 3}).result(30)
    stack.amqp.publish("orders", {"id": 4, "block": "charge"})
    stack.journal.wait("charge", id=4)
    traps.append(redis.on(transition("release"), "drop_reply"))
    first.signal(signal.SIGTERM)
    until(lambda: first.logged("stopping"))
    stack.journal.open("go")
    assert first.process.wait(30) == 0
    stack.spawn("orders", redis_url=redis.address, lease=15)  # what has been handed over needs a claim

    counts = stack.wait_counts("fulfil", completed=5)
    assert all(trap.fired for trap in traps)
    assert (counts["started"], counts["duplicates"], counts["recoveries"]) == (5, 0, 0)
    assert Counter(stack.journal.events()) == dict.fromkeys(STEPS, 5)
    assert not first.logged("lost")


@pytest.mark.slow
def test_a_tag_from_a_closed_channel_is_never_sent(stack):
    rabbit = stack.proxy(stack.rabbit, record=True)
    worker = stack.spawn("orders", amqp_url=rabbit.address, confirm="on_completion")
    stack.amqp.publish("orders", {"id": "old", "block": "reserve", "gate": "old"})
    stack.journal.wait("reserve")
    rabbit.refuse()
    # Someone else takes the redelivery, so that tag 1 on the new channel is another message.
    stack.amqp.take("orders", 1)
    stack.amqp.publish("orders", {"id": "new", "block": "reserve", "gate": "new"})
    rabbit.accept()
    stack.journal.wait("reserve", id="new")

    stack.journal.open("old")
    stack.wait_counts("fulfil", completed=1)
    assert stack.unconfirmed("orders") == 1
    assert BASIC_ACK not in rabbit.recorded
    stack.journal.open("new")
    stack.wait_counts("fulfil", completed=2, recoveries=0)
    assert Counter(stack.journal.events()) == dict.fromkeys(STEPS, 2)
    assert worker.stop() == 0
    assert stack.amqp.depth("orders") == (0, 0)


def test_a_frozen_worker_that_was_replaced_writes_nothing_and_starts_no_step(stack):
    first = stack.spawn("orders", lease=2)
    stack.amqp.publish("orders", {"id": 1, "block": "charge"})
    stack.journal.wait("charge")
    first.freeze()
    stack.journal.open("go")
    second = stack.spawn("orders", lease=2)
    stack.wait_counts("fulfil", completed=1)
    before = stack.only()

    first.signal(signal.SIGCONT)
    until(lambda: first.logged("lost"))
    assert stack.only() == before
    assert before.result["pids"] == [first.pid, second.pid, second.pid]
    assert stack.journal.events(pid=first.pid) == ["reserve", "charge"]
    # It is a worker like any other again.
    second.stop()
    stack.amqp.publish("orders", {"id": 2})
    stack.wait_counts("fulfil", completed=2)


@pytest.mark.slow
@pytest.mark.parametrize(("write", "its_steps"), [(has_outcome, ["reserve"]), (transition("checkpoint"), [])])
def test_a_worker_frozen_with_a_checkpoints_answer_in_hand_starts_no_step(stack, write, its_steps):
    redis = stack.proxy(stack.redis_server)
    first = stack.spawn("orders", lease=2, redis_url=redis.address + "?socket_timeout=60")
    answer = redis.on(write, "hold_reply")
    stack.amqp.publish("orders", {"id": 1})
    answer.wait()
    first.freeze()
    answer.release()
    stack.spawn("orders", lease=2)
    stack.wait_counts("fulfil", completed=1)
    first.signal(signal.SIGCONT)
    until(lambda: first.logged("lost"))
    assert stack.journal.events() == list(STEPS)
    assert stack.journal.events(pid=first.pid) == its_steps


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["sweeper killed", "resume queue purged"])
def test_50_orphans_finish_although_their_resume_messages_are_lost(stack, fault):
    first = stack.spawn("orders", threads=50)
    stack.amqp.publish("orders", *[{"id": n, "block": "charge"} for n in range(50)])
    stack.journal.wait("charge", 50)
    first.kill()
    stack.journal.open("go")

    rabbit = stack.proxy(stack.rabbit)
    publish = rabbit.on(b"fulfil-0-", "hold")
    resume_queue = f"{stack.namespace}.resume.fulfil.v1"
    if fault == "sweeper killed":
        sweeper = stack.spawn("orders", amqp_url=rabbit.address)
        publish.wait()
    else:
        sweeper = stack.spawn("sweep")
        until(lambda: stack.amqp.depth(resume_queue)[0] >= 50)
    sweeper.kill()
    assert stack.counts("fulfil")["enqueued"] == 50
    stack.amqp.take(resume_queue)

    stack.spawn("orders")
    stack.wait_counts("fulfil", completed=50)
    assert Counter(stack.journal.events()) == {"reserve": 50, "charge": 100, "mail": 50}


def test_sigterm_ends_running_steps_and_hands_everything_over_at_once(stack):
    first = stack.spawn("orders", concurrency=5, prefetch=10, lease=600)
    stack.amqp.publish("orders", *[{"id": n, "block": "charge"} for n in range(20)])
    stack.journal.wait("charge", 5)
    first.signal(signal.SIGTERM)
    until(lambda: stack.amqp.depth("orders")[1] == 0)
    stack.journal.open("go")
    assert first.process.wait(30) == 0
    assert Counter(stack.journal.events()) == {"reserve": 5, "charge": 5}
    assert stack.counts("fulfil")["enqueued"] == 5
    assert stack.amqp.depth("orders") == (15, 0)
    assert stack.client.stats()["workers"] == []

    stack.spawn("orders", lease=600)
    assert stack.wait_counts("fulfil", completed=20)["recoveries"] == 0
    assert Counter(stack.journal.events()) == dict.fromkeys(STEPS, 20)


@pytest.mark.parametrize(("signals", "grace", "code"), [(2, 600, 128 + signal.SIGTERM), (1, 0.5, 0)])
def test_a_second_signal_or_the_end_of_the_grace_stops_a_worker_in_mid_step(stack, signals, grace, code):
    first = stack.spawn("orders", shutdown_grace=grace)
    stack.amqp.publish("orders", {"id": 1, "block": "charge"})
    stack.journal.wait("charge")
    for _ in range(signals):
        first.signal(signal.SIGTERM)
        until(lambda: first.logged("stopping"))
    assert first.process.wait(30) == code
    stack.journal.open("go")
    stack.spawn("orders")
    stack.wait_counts("fulfil", completed=1)
    assert stack.journal.events() == ["reserve", "charge", "charge", "mail"]


@pytest.mark.slow
@pytest.mark.parametrize("first_checkpoint", ["on_start", "manual"])
def test_a_message_that_kills_its_worker_fails_alone(stack, first_checkpoint):
    settings = {"max_recoveries": 3, "lease": 1, "process__fulfil__first_checkpoint": first_checkpoint}
    worker = stack.spawn("orders", **settings)
    # The neighbours are in their first step, with no progress made, whenever it strikes.
    neighbours = [{"id": n, "seconds": {"reserve": 0.3}} for n in range(6)]
    stack.amqp.publish("orders", *neighbours[:3], {"id": "poison", "crash": "reserve"}, *neighbours[3:])

    def supervise():
        nonlocal worker
        if not worker.alive:
            worker = stack.spawn("orders", ready=False, **settings)
        counts = stack.counts("fulfil")
        return counts["completed"] + counts["failed"] == 7

    until(supervise, timeout=100)
    (failed,) = stack.client.list(status="failed")
    assert failed.duplicate_key == "poison"
    assert failed.error.startswith("TooManyRecoveries: its worker died 4 times in a row")
    assert len(stack.journal.read(id="poison")) == 4


@pytest.mark.slow
def test_attempts_are_counted_across_workers_and_restarts(stack):
    workers = {worker.pid: worker for worker in stack.spawn_many(2, "orders")}
    stack.amqp.publish("hopeless", {})
    until(lambda: [each.attempts for each in stack.only().steps] == [2])
    workers[stack.journal.read("attempt")[0]["pid"]].kill()

    stack.wait_counts("hopeless", failed=1)
    assert [entry["attempt"] for entry in stack.journal.read("attempt")] == [1, 2, 3, 4]
    assert len({entry["pid"] for entry in stack.journal.read("attempt")}) == 2


def crash_in(stack, queue, event, **order):
    first = stack.spawn("orders")
    stack.amqp.publish(queue, {"id": 1, **order})
    stack.journal.wait(event)
    first.kill()
    stack.journal.open("go")
    stack.spawn("orders")
    stack.wait_counts(queue, completed=1)


def test_a_resumed_run_sees_the_same_values_and_types(stack):
    crash_in(stack, "typed", "charge", block="charge")
    expected = (
        "({1: 2}, (1, (2,)), Decimal('1.10'), {b'x'}, 1180591620717411303424, "
        "datetime.datetime(2026, 1, 2, 0, 0, tzinfo=datetime.timezone.utc))"
    )
    assert [entry["value"] for entry in stack.journal.read("saw")] == [expected, expected]
    assert len(stack.journal.read("awkward")) == 1


@pytest.mark.slow
def test_an_at_most_once_step_is_not_repeated_after_a_crash(stack):
    crash_in(stack, "once", "charge", block="charge")
    assert stack.journal.events() == ["charge", "mail"]
    assert "may or may not have taken effect" in stack.only().result


@pytest.mark.slow
def test_a_step_goes_on_from_its_saved_progress(stack):
    crash_in(stack, "resumable", "halfway")
    assert [entry["row"] for entry in stack.journal.read("row")] == [1, 2, 3, 4, 5]


@pytest.mark.slow
def test_a_killed_workers_instances_run_elsewhere_without_waiting_for_its_lease(stack):
    # With this lease, only the takeover can explain a resume. The benchmark measures how long it takes.
    first = stack.spawn("orders", lease=600)
    stack.amqp.publish("orders", *[{"id": n, "block": "charge"} for n in range(10)])
    stack.journal.wait("charge", 10)
    second = stack.spawn("orders", lease=600)
    first.kill()
    stack.journal.wait("charge", 10, pid=second.pid)
    assert len(second.logged("takeover")) == 1


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["no Redis", "no RabbitMQ", "frozen"])
def test_a_worker_that_is_slow_or_lost_one_server_keeps_its_instances(stack, trouble):
    rabbit, redis = stack.proxy(stack.rabbit), stack.proxy(stack.redis_server)
    first = stack.spawn("orders", lease=600, amqp_url=rabbit.address, redis_url=redis.address)
    stack.amqp.publish("orders", {"id": 1, "block": "charge"})
    stack.journal.wait("charge")
    second = stack.spawn("orders", lease=600)
    {"no Redis": redis.refuse, "no RabbitMQ": rabbit.refuse, "frozen": first.freeze}[trouble]()
    time.sleep(2.5)  # several times what a takeover needs; there is no event for its not happening

    redis.accept()
    rabbit.accept()
    first.signal(signal.SIGCONT)
    stack.journal.open("go")
    assert stack.wait_counts("fulfil", completed=1)["recoveries"] == 0
    assert stack.only().result["pids"] == [first.pid] * 3
    assert not second.logged("takeover")


@pytest.mark.slow
def test_a_takeover_that_reaches_redis_late_spares_a_worker_that_has_come_back(stack):
    rabbit, redis, slow = stack.proxy(stack.rabbit), *(stack.proxy(stack.redis_server) for _ in range(2))
    first = stack.spawn("busy", lease=600, amqp_url=rabbit.address, redis_url=redis.address)
    stack.spawn("busy", lease=600, redis_url=slow.address + "?socket_timeout=60")
    (name,) = [each["id"] for each in stack.client.stats()["workers"] if each["pid"] == first.pid]
    leases = f"{{{stack.namespace}:job:0}}:worker-leases"
    # A lease's end follows the name as a 64-bit number, once the takeover has seen one.
    takeover = transition("revoke_unless_renewed") + msgpack.packb(name) + b"\xcf"
    late = slow.on(takeover, "hold", times=None)
    rabbit.refuse()
    redis.refuse()
    late.wait(count=2)  # each of the app's processes has a lease, and a write of its own
    seen = stack.redis().zscore(leases, name)
    assert seen > 0

    rabbit.accept()
    redis.accept()
    until(lambda: stack.redis().zscore(leases, name) > seen, "a renewal")
    first.freeze()  # or its next renewal would hide a revoked lease
    receipt = f"{{{stack.namespace}:job:0}}:receipt:"
    (watcher,) = [key for key in stack.redis().keys(receipt + "*-*-*") if name.encode() not in key]
    number = stack.redis().hget(watcher, "number")
    late.release()
    until(lambda: stack.redis().hget(watcher, "number") != number, "the takeover to arrive")
    assert stack.redis().zscore(leases, name) > seen


def test_a_worker_that_is_slow_to_stop_does_not_list_itself_again(stack):
    redis = stack.proxy(stack.redis_server)
    worker = stack.spawn("busy", redis_url=redis.address)
    sweep = redis.on(transition("sweep"), "hold")
    sweep.wait()
    worker.signal(signal.SIGTERM)  # its last sweep waits behind that one, for longer than an announcement
    until(lambda: not stack.client.stats()["workers"], "it to unlist itself")
    until(lambda: not worker.alive)
    assert stack.client.stats()["workers"] == []


@pytest.mark.slow
def test_a_suspect_does_not_wait_for_its_own_redelivery(stack):
    settings = {"lease": 1, "max_recoveries": 2}
    worker = stack.spawn("orders", **settings)
    stack.amqp.publish("risky", {"id": 1})
    until(lambda: not worker.alive)
    stack.journal.open("mended")
    stack.spawn("orders", **settings)
    stack.wait_counts("risky", completed=1, started=1)
