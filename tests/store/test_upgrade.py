"""The first release's own workers and clients, before and beside this one's."""

import subprocess
import sys

import pytest

from tests.support.journal import until

BEFORE = {
    "completed": "completed",
    "failed": "failed",
    "handled": "failed",
    "parent": "failed",
    "running": "running",
    **dict.fromkeys(["waiting", "paused", "enqueued", "cancelling", "cancelled"], "waiting"),
}
EFFECTS = {
    "completed": ["reserve", "ship"],
    "failed": ["reserve", "charge", "set failed", "charge", "ship"],
    "handled": ["reserve", "card", "wallet", "mail", "mail", "ship"],
    "parent": ["reserve", "ship"],
    "child": ["label", "label"],
    "running": ["reserve", "reserve", "ship"],
    **{case: ["reserve", "ship"] for case in ("waiting", "paused", "enqueued", "created")},
    **{case: ["reserve", "refund"] for case in ("cancelling", "cancelled")},
}


def released_client(stack, code):
    program = f"""
from tests.apps.upgraded import app
from worker.model.limits import FORMAT_VERSION
assert FORMAT_VERSION == 1
client = app.client()
{code}"""
    done = subprocess.run(
        [sys.executable, "-c", program],
        env=stack.environment(released=True),
        cwd=stack.folder,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_instances_in_every_status_go_on_with_their_idempotency_keys(stack):
    client = stack.client
    stack.amqp.declare("news")
    old = stack.spawn("upgraded", released=True, lease=2)
    ids = {case: client.start("order", {"case": case, "key": case}).id for case in BEFORE}
    stack.amqp.publish("together", {"case": "together"}, message_id="m1")
    for case, status in BEFORE.items():
        stack.wait_status(ids[case], status)
    ids["created"] = client.start("order", {"case": "created", "key": "waiting"}).id
    client.pause(ids["paused"])
    for case in ("cancelling", "cancelled"):
        client.cancel(ids[case])
    stack.journal.wait("refund", 2)
    stack.wait_counts("order", cancelled=1, waiting=3, running=1, outboxes=0)
    until(lambda: len(stack.only("together").steps) == 3 and stack.journal.read("a 2"))
    old.kill()
    ids["together"] = stack.only("together").id
    client.send_callback(ids["enqueued"], "go")

    stack.journal.open("go", "mended")
    stack.spawn("upgraded")
    stack.wait_status(ids["enqueued"], "completed")
    for case in ("waiting", "paused", "cancelling", "together"):
        client.send_callback(ids[case], "go")
    client.resume(ids["paused"])
    for failed in client.list(status="failed"):
        client.retry(failed.id)
    stack.wait_counts("order", completed=9, cancelled=2, outboxes=0)

    assert {case: stack.journal.events(case=case) for case in EFFECTS} == EFFECTS
    assert stack.wait_status(ids["together"], "completed").result == ["a 2", "b 2", None]
    assert sorted(stack.journal.events(case="together")) == ["a 1", "a 2", "a 2", "b 1", "b 2"]
    steps = {(each["case"], each["event"], each["key"]) for each in stack.journal.read()}
    assert len(steps) == len({each[:2] for each in steps}) == len({each[2] for each in steps})
    assert [body for _, body in stack.amqp.take("news", 2)] == [b"failed", b"paid"]


@pytest.mark.slow
def test_an_instance_that_the_first_release_retried_does_not_inherit_its_handlers_send(stack):
    client = stack.client
    stack.amqp.declare("news")
    old = stack.spawn("upgraded", released=True, lease=2)
    waiting, unrun = ["before the send", "after the send", "far on"], ["not yet run", "by type"]
    cases = [*waiting, "in flight", "failed again", *unrun]
    ids = {case: client.start("retried", {"case": case}).id for case in cases}
    stack.wait_counts("retried", failed=7, outboxes=0)
    stack.journal.open("mended")
    for case in cases[:5]:
        client.retry(ids[case])
    stack.journal.wait("charge", 2, case="in flight")
    stack.wait_counts("retried", waiting=3, running=1, failed=3, outboxes=0)
    old.kill()
    for case in unrun:
        client.retry(ids[case])

    stack.journal.open("in flight", "upgraded")
    stack.spawn("upgraded")
    for case in waiting:
        client.send_callback(ids[case], "go")
    assert "worker resume" in stack.wait_status(ids["by type"], "paused").error
    client.resume(ids["by type"])
    client.retry(ids["failed again"])
    stack.wait_counts("retried", completed=7, outboxes=0)

    # The first release itself has passed over "paid" where it has gone on to a later send.
    sends = [
        f"{case}: {word}" for case in cases for word in ("failed", "shipped" if case == "far on" else "paid")
    ]
    news = stack.amqp.take("news", len(sends))
    assert sorted(body.decode() for _, body in news) == sorted(sends)
    assert len({properties.message_id for properties, _ in news}) == len(sends)
    assert sorted(each["case"] for each in stack.journal.read("unlock")) == sorted(cases)
    assert len({(each["case"], each["key"]) for each in stack.journal.read("charge")}) == len(cases)


@pytest.mark.slow
@pytest.mark.parametrize("retried_by", ["old", "new"])
@pytest.mark.parametrize(
    ("process", "body", "effects"),
    [
        ("batch", {"uuid": False}, ["ship a", "ship b"]),
        ("batch", {"uuid": True}, ["ship a", "ship b"]),
        ("group", {}, ["unlock a", "unlock b"]),
    ],
)
def test_what_ran_after_a_failure_of_the_first_release_is_done_once(
    stack, process, body, effects, retried_by
):
    old = stack.spawn("upgraded", released=True, lease=1)
    instance_id = stack.wait_status(stack.client.start(process, body).id, "failed").id
    old.stop()
    stack.journal.open("mended")
    if retried_by == "old":
        released_client(stack, f"client.retry({instance_id!r})")
    else:
        stack.client.retry(instance_id)
    stack.spawn("upgraded")
    if until(lambda: {stack.client.get(instance_id).status} & {"paused", "completed"}) == {"paused"}:
        stack.client.resume(instance_id)
    stack.wait_status(instance_id, "completed")
    assert sorted(stack.journal.events(case="stamp")) == effects


@pytest.mark.slow
def test_a_new_worker_stands_by_until_the_old_have_gone_and_none_comes_back(stack):
    def send(*numbers):
        stack.amqp.publish("orders", *[{"id": n, "seconds": {"charge": 0.05}} for n in numbers])

    old = stack.spawn("orders", released=True)
    new = stack.spawn("orders")
    (waits,) = until(lambda: new.logged("upgrade_waits"))
    assert f"-{old.pid}-" in waits["message"]
    send(*range(100))
    stack.journal.wait("mail", 20)
    assert {each["pid"] for each in stack.journal.read()} == {old.pid}
    send(*range(100, 300))
    assert old.stop() == 0
    until(lambda: new.logged("upgraded"))

    late = stack.spawn("orders", released=True, ready=False)
    until(lambda: "WRONGTYPE" in late.log)
    assert f"-{late.pid}-" in until(lambda: new.logged("upgrade_straggler"))[0]["message"]
    send(*range(300, 350))
    stack.wait_counts("fulfil", completed=350, started=350, failed=0)
    assert sorted(each["id"] for each in stack.journal.read("charge")) == list(range(350))
    assert late.pid not in {each["pid"] for each in stack.journal.read()}


@pytest.mark.parametrize("old_workers", [True, False])
def test_clients_of_either_release_work_with_workers_of_the_other(stack, old_workers):
    stack.amqp.declare("news")
    stack.spawn("upgraded", released=old_workers)
    code = """
import time
def reach(instance, status):
    deadline = time.monotonic() + 30
    while client.get(instance).status != status:
        assert time.monotonic() < deadline, client.get(instance)
        time.sleep(0.02)
cases = "failed", "waiting", "cancelled"
ids = {case: client.start("order", {"case": case, "key": case}).id for case in cases}
reach(ids["failed"], "failed"), reach(ids["waiting"], "waiting"), reach(ids["cancelled"], "waiting")
open(f"{folder}/gate-mended", "w").close()
client.retry(ids["failed"]), client.send_callback(ids["waiting"], "go"), client.cancel(ids["cancelled"])
reach(ids["failed"], "completed"), reach(ids["waiting"], "completed"), reach(ids["cancelled"], "cancelled")
client.purge(ids["waiting"])
assert len(client.list()) == 2 and len(client.stats()["workers"]) == 1
"""
    if old_workers:
        exec(code, {"client": stack.client, "folder": stack.folder})
        assert len(stack.journal.read("charge")) == 2
    else:
        released_client(stack, f"folder = {str(stack.folder)!r}{code}")
        assert stack.journal.events(case="failed") == EFFECTS["failed"]


@pytest.mark.slow
def test_a_patch_and_a_rerun_work_on_instances_of_the_first_release(stack):
    client = stack.client
    stack.amqp.declare("news")
    old = stack.spawn("upgraded", released=True, lease=2)
    before, after = (client.start("patched", {"wait": case}) for case in ("before", "after"))
    client.send_callback(after.id, "before")
    failed = stack.wait_status(client.start("order", {"case": "handled", "key": "a"}).id, "failed").id
    stack.journal.wait("old path")
    stack.wait_counts("patched", waiting=2)
    old.stop()

    stack.journal.open("mended")
    stack.spawn("upgraded")
    client.send_callback(before.id, "before")
    for each in (before, after):
        client.send_callback(each.id, "after")
    assert (before.result(30), after.result(30)) == (True, False)
    assert [stack.journal.events(case=case) for case in ("before", "after")] == [["new path"], ["old path"]]
    client.rerun(failed, "work#4").result(30)
    assert stack.journal.events(case="handled") == EFFECTS["handled"]
