"""New code that skips a step which has run, or ends above it, does not complete as if it had not."""

import re

import pytest

from tests.support.deploys import crash_in, go_on
from tests.support.journal import until

PAY = "ctx.step(pay, 'slow', key=False)"
LOOK = "ctx.step(crm.create)"
CHEAP_LOOK = "look = step(name='look', checkpoint=False)(lambda: 1)"
IN_TASK = f"async def one():;     GUARD;     await {PAY}; await asyncio.gather(one(), asyncio.sleep(0))"
SHAPES = {
    "plain": (f"GUARD; {PAY}", "if not body: return 'blocked'"),
    "after a step": (f"ctx.step(note, 'book'); GUARD; {PAY}", "if not body: return 'blocked'"),
    "new step": (f"GUARD; {PAY}", f"if {LOOK}: return 'blocked'"),
    "two new steps": (f"GUARD; {PAY}", f"if {LOOK} and ctx.step(billing.create, 1): return 'blocked'"),
    "new cheap step": (f"{CHEAP_LOOK}; GUARD; {PAY}", "if ctx.step(look): return 'blocked'"),
    "async": (f"GUARD; await {PAY}", f"if await {LOOK}: return 'blocked'"),
    "helper": (f"def one():;     {PAY}; GUARD; one()", "if not body: return 'blocked'"),
    "loop": (f"for item in 'a':;     GUARD;     {PAY}", "if not body: return 'blocked'"),
    "restart": (f"GUARD; {PAY}", "if not body: ctx.restart({'again': True})"),
    "above tasks": (f"GUARD; await asyncio.gather({PAY}, asyncio.sleep(0))", "if not body: return 'blocked'"),
    "in a task": (f"{IN_TASK}; await ctx.step(note, 'ship')", "if not body: return"),
    "new step in a task": (f"{IN_TASK}; await ctx.step(note, 'ship')", f"if await {LOOK}: return"),
}


def before_and_after(shape):
    lines, guard = SHAPES[shape]
    guard = guard.replace(": ", ":;     " + "    " * ("  GUARD" in lines), 1)
    return lines.replace("GUARD", "pass"), lines.replace("GUARD", guard)


@pytest.mark.parametrize("shape", SHAPES)
def test_it_pauses_above_a_step_in_flight_and_a_rollback_goes_on(stack, deploy, shape):
    before, after = before_and_after(shape)
    instance_id = crash_in(stack, deploy, before, 1)
    deploy(after, wait=False)
    assert re.search("without coming to|no longer comes to", stack.wait_status(instance_id, "paused").error)
    assert "ship" not in stack.journal.events()

    deploy(before)
    stack.client.resume(instance_id)
    stack.client.send_callback(instance_id, "go")
    stack.wait_status(instance_id, "completed")
    assert stack.journal.events().count("pay") == 2


@pytest.mark.parametrize("shape", [each for each in SHAPES if "a task" not in each and each != "restart"])
def test_it_pauses_above_a_recorded_step_and_one_resume_accepts_that(stack, deploy, shape):
    stack.journal.open("go")
    found = go_on(stack, deploy, *before_and_after(shape), "paused")
    assert "step pay#1" in found.error
    assert "has run already, but the code, which still has that call, no longer comes" in found.error

    stack.client.resume(found.id)
    assert stack.wait_status(found.id, "completed").result == "blocked"
    assert stack.journal.events().count("pay") == 1


@pytest.mark.parametrize("shape", ["plain", "new step", "restart", "in a task"])
def test_one_resume_accepts_it_after_a_crash_too(stack, deploy, shape):
    before, after = before_and_after(shape)
    instance_id = crash_in(stack, deploy, before, 1)
    deploy(after, wait=False)
    stack.wait_status(instance_id, "paused")
    stack.client.resume(instance_id)
    until(lambda: stack.client.get(instance_id).status in ("completed", "waiting"))
    assert stack.journal.events().count("pay") == (2 if shape == "restart" else 1)


@pytest.mark.parametrize("test", ["item == 'slow'", "ctx.step(look) and item == 'slow'"])
def test_so_it_does_in_a_later_round_of_a_loop(stack, deploy, test):
    lines = f"{CHEAP_LOOK}; for item in ('a', 'b', 'slow'):;     GUARD;     ctx.step(pay, item, key=False)"
    instance_id = crash_in(stack, deploy, lines.replace("GUARD", "pass"), 3)
    deploy(lines.replace("GUARD", f"if {test}:;         return 'blocked'"), wait=False)
    error = stack.wait_status(instance_id, "paused").error
    assert error.startswith("step pay#3 ")
    assert "may have run already, but the code, which still has that call, no longer comes to it" in error


def test_a_message_counts_too(stack, deploy):
    send = "ctx.publish('payout', 1)"
    found = go_on(stack, deploy, send, f"if not body: return; {send}", "paused")
    assert "ctx.publish#1 to payout has run already" in found.error


def test_under_a_patch_the_instance_keeps_its_way(stack, deploy):
    instance_id = crash_in(stack, deploy, PAY, 1)
    deploy(f"if ctx.patched('guard') and {LOOK}: return 'blocked'; {PAY}", wait=False)
    stack.client.send_callback(instance_id, "go")
    assert stack.wait_status(instance_id, "completed").result is None
    assert stack.journal.events() == ["pay", "pay"]


@pytest.mark.parametrize("key", [False, True])
def test_a_last_step_that_has_been_removed_is_no_reason_to_pause(stack, deploy, key):
    instance_id = crash_in(stack, deploy, f"{LOOK}; ctx.step(pay, 'slow', {key}); return 1", 1)
    deploy(f"{LOOK}; return 2", wait=False)
    assert stack.wait_status(instance_id, "completed").result == 2


@pytest.mark.parametrize(
    "lines",
    [
        f"if ON:;     {PAY}",
        f"def one():;     if not ON:;         return;     {PAY}; one()",
        f"is_on = ON; is_on and {PAY}",
        f"items = 'a' * ON; for item in items:;     {PAY}",
        f"if ON:;     await {PAY}",
    ],
)
def test_it_pauses_if_it_skips_a_recorded_step_on_its_way_to_a_recorded_wait(stack, deploy, lines):
    stack.journal.open("go")
    found = go_on(stack, deploy, lines.replace("ON", "True"), lines.replace("ON", "False"), "paused")
    assert "step pay#1 (tests.support.deploys:pay) has run already" in found.error
    stack.client.resume(found.id)
    stack.wait_status(found.id, "completed")


@pytest.mark.parametrize("above", ["pass", "await ctx.step(billing.create)"])
def test_it_pauses_if_the_return_cuts_off_a_task_and_names_its_effects(stack, deploy, above):
    stack.journal.open("go")
    task = f"async def one():;     await {LOOK};     await {PAY};     await ctx.step(note, 'ship')"
    lines = f"{task}; task = asyncio.create_task(one()); {above}; GUARD; await task"
    after = lines.replace("GUARD", "if not body:;     return")
    assert "note#1@one:1" in go_on(stack, deploy, lines.replace("GUARD", "pass"), after, "paused").error


@pytest.mark.parametrize("first", ["pass", LOOK])
@pytest.mark.parametrize("other", ["return 'by hand'", "ctx.step(note, 'by hand');     return 'by hand'"])
def test_a_run_that_acts_on_being_recovered_is_free_to_after_a_deploy_too(stack, deploy, first, other):
    lines = f"{first}; if ctx.recovered:;     {other}; {PAY}"
    instance_id = crash_in(stack, deploy, lines, 1)
    deploy(f"{lines}; pass", wait=False)
    assert stack.wait_status(instance_id, "completed").result == "by hand"


@pytest.mark.parametrize("then", ["ctx.step(note, 'charge')", "ctx.receive('approve')"])
def test_a_cancel_arrives_after_a_cheap_step_in_flight_though_the_file_has_changed(stack, deploy, then):
    look = "ctx.step(step(name='look', checkpoint=False)(lambda: pay('slow', key=False)))"
    lines = f"{LOOK}; ctx.add_compensation(note, 'release'); {look}; {then}"
    instance_id = crash_in(stack, deploy, lines, 1)
    stack.client.cancel(instance_id)
    deploy(f"{lines}; pass", wait=False)
    stack.wait_status(instance_id, "cancelled")
    assert stack.journal.events() == ["crm", "pay", "pay", "release"]
