"""A step that leaves no entry was in flight at a crash, and a deploy has put other calls above it."""

import pytest

from tests.support.deploys import crash_in, deployer
from tests.support.journal import until

PAY = "ctx.step(pay, 'slow', key=False); ctx.add_compensation(note, 'refund'); ctx.step(note, 'ship')"
BOOK = "ctx.step(note, 'book'); ctx.add_compensation(note, 'release')"
NEW_CALLS = ["ctx.sleep(60)", "ctx.receive('approve')", "ctx.publish('audit', 1)", "ctx.spawn('job', {})"]
BROKEN = "ctx.step(step(name='check', retry=Retry(attempts=1))(lambda: 1 / 0))"
IN_FLIGHT = "may have been in flight when its worker died"


@pytest.fixture
def deploy(stack, monkeypatch):
    return deployer(stack, monkeypatch)


def awaited(lines):
    return lines.replace("ctx.", "await ctx.").replace("await ctx.add_", "ctx.add_")


def under_a_patch(line):
    return f"if ctx.patched('new'):;     {line}"


def waits_for(stack, instance_id, name):
    until(lambda: name in "".join(stack.wait_status(instance_id, "waiting").waiting_for))


@pytest.mark.parametrize("style", [str, awaited], ids=["def", "async"])
@pytest.mark.parametrize("new", NEW_CALLS)
def test_a_cancel_does_not_arrive_at_a_new_wait_or_send(stack, deploy, new, style):
    instance_id = crash_in(stack, deploy, style(PAY), 1)
    stack.client.cancel(instance_id)
    deploy(style(f"{new}; {PAY}"), wait=False)
    assert IN_FLIGHT in stack.wait_status(instance_id, "paused").error
    deploy(style(f"{under_a_patch(new)}; {PAY}"))
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "cancelled")
    assert stack.journal.events() == ["pay", "pay", "refund"]


@pytest.mark.parametrize("is_mended", [True, False])
@pytest.mark.parametrize("first", [BOOK, "pass"])
def test_nor_does_one_that_comes_while_the_new_wait_is_open(stack, deploy, first, is_mended):
    instance_id = crash_in(stack, deploy, f"{first}; {PAY}", 1)
    deploy(f"{first}; ctx.receive('approve'); {PAY}", wait=False)
    waits_for(stack, instance_id, "approve")
    stack.client.cancel(instance_id)
    assert IN_FLIGHT in stack.wait_status(instance_id, "paused").error
    if is_mended:
        deploy(f"{first}; {under_a_patch(NEW_CALLS[1])}; {PAY}")
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "cancelled")
    events = [each for each in stack.journal.events() if each not in ("book", "release")]
    assert events == (["pay", "pay", "refund"] if is_mended else ["pay"])


def test_a_removed_step_does_not_let_the_later_ones_run_after_the_cancel(stack, deploy):
    instance_id = crash_in(stack, deploy, f"ctx.step(crm.create); {PAY}", 1)
    stack.client.cancel(instance_id)
    deploy(PAY, wait=False)
    assert "a cancel would arrive at step note" in stack.wait_status(instance_id, "paused").error
    assert stack.journal.events() == ["crm", "pay", "pay"]


@pytest.mark.parametrize("first", [BOOK, "pass"])
@pytest.mark.parametrize("new", NEW_CALLS[1:3])
def test_a_resume_with_the_same_code_lets_the_cancel_arrive(stack, deploy, first, new):
    instance_id = crash_in(stack, deploy, f"{first}; {PAY}", 1)
    stack.client.cancel(instance_id)
    deploy(f"{first}; {new}; {PAY}", wait=False)
    stack.wait_status(instance_id, "paused")
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "cancelled")
    assert stack.journal.events() == (["book", "pay", "release"] if first == BOOK else ["pay"])


@pytest.mark.parametrize("call", NEW_CALLS[1:3])
def test_a_cancel_arrives_at_a_call_that_the_dead_worker_had(stack, deploy, call):
    lines = f"body and pay('slow', key=False); {call}; ctx.step(note, 'ship')"
    worker = deploy(lines)
    first = stack.client.start("job", {}).id
    stack.client.send_callback(first, "approve")
    waits_for(stack, first, "go")
    instance_id = stack.client.start("job", {"is_slow": True}).id
    stack.journal.wait("pay")
    worker.stop(grace=0)
    stack.journal.open("go")
    stack.client.cancel(instance_id)
    deploy(f"{lines}; ctx.step(note, 'added')", wait=False)
    stack.wait_status(instance_id, "cancelled")
    assert stack.journal.events() == ["ship", "pay", "pay"]


def test_a_cancel_arrives_as_usual_once_the_step_has_run_again(stack, deploy):
    instance_id = crash_in(stack, deploy, PAY, 1)
    deploy(f"ctx.sleep(0.01); {PAY}", wait=False)
    waits_for(stack, instance_id, "go")
    stack.client.cancel(instance_id)
    stack.wait_status(instance_id, "cancelled")
    assert stack.journal.events() == ["pay", "pay", "ship", "refund"]


@pytest.mark.parametrize("new", [BROKEN, "ctx.receive('approve', timeout=0.01)", "body['new']"])
def test_a_new_line_that_fails_does_not_end_the_instance_half_undone(stack, deploy, new):
    instance_id = crash_in(stack, deploy, f"{BOOK}; {PAY}", 1)
    deploy(f"{BOOK}; {new}; {PAY}", wait=False)
    assert IN_FLIGHT in stack.wait_status(instance_id, "paused").error
    assert stack.journal.events() == ["book", "pay"]
    deploy(f"{BOOK}; {PAY}")
    stack.client.resume(instance_id)
    waits_for(stack, instance_id, "go")
    assert stack.journal.events() == ["book", "pay", "pay", "ship"]


def test_a_resume_with_the_same_code_lets_it_fail(stack, deploy):
    instance_id = crash_in(stack, deploy, f"{BOOK}; {PAY}", 1)
    deploy(f"{BOOK}; ctx.receive('approve', timeout=0.01); {PAY}", wait=False)
    stack.wait_status(instance_id, "paused")
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "failed")
    assert stack.journal.events() == ["book", "pay", "release"]
