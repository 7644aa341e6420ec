"""`ctx.patched` keeps the instances that had passed a point on the old path."""

import pytest

from tests.support.deploys import crash_in, hand_over_after, paid
from tests.support.journal import until
from worker import App, InstanceFailedError

OLD, NEW = "ctx.step(note, 'old')", "ctx.step(step(name='new')(note), 'new')"
PATCHED = f"{NEW} if ctx.patched('p') else {OLD}"
FIRST = "ctx.receive('first')"


def waiting_for(stack, name, instance_id=None):
    instance_id = instance_id or stack.client.start("job", {}).id
    until(lambda: f"callback {name}" in str(stack.wait_status(instance_id, "waiting").waiting_for))
    return instance_id


def send(stack, instance_id, name):
    stack.client.send_callback(instance_id, name)
    return (
        stack.wait_status(instance_id, "completed") if name == "go" else waiting_for(stack, "go", instance_id)
    )


@pytest.mark.parametrize("above", ["pass", "ctx.step(billing.create)"])
def test_it_is_false_only_for_an_instance_that_had_passed_the_point(stack, deploy, above):
    deploy(f"{FIRST}; {OLD}")
    before, after = waiting_for(stack, "first"), send(stack, waiting_for(stack, "first"), "first")
    deploy(f"{FIRST}; {above}; {PATCHED}; got = ctx.patched('p')")
    assert send(stack, after, "go").result is False
    assert send(stack, send(stack, before, "first"), "go").result is True
    assert [each for each in stack.journal.events() if each != "billing"] == ["old", "new"]


def test_the_answer_stays_for_a_later_point_with_the_same_name(stack, deploy):
    deploy(f"{OLD}; {FIRST}")
    instance_id = waiting_for(stack, "first")
    deploy(f"{PATCHED}; {FIRST}; got = ctx.patched('p'), ctx.patched('other')")
    assert send(stack, send(stack, instance_id, "first"), "go").result == (False, True)


def test_a_step_in_flight_at_a_crash_has_passed_the_point(stack, deploy):
    instance_id = crash_in(stack, deploy, "ctx.step(pay, 'slow')", 1)
    deploy(f"{NEW} if ctx.patched('p') else ctx.step(pay, 'slow')", wait=False)
    waiting_for(stack, "go", instance_id)
    assert (paid(stack), stack.journal.read("new")) == (["slow 0"] * 2, [])


def test_each_task_is_judged_by_how_far_it_had_come(stack, deploy):
    def lines(patch):
        return (
            "async def leg(name):;     await ctx.receive(name);     "
            + (
                "await (ctx.step(billing.create) if await ctx.patched(name) else ctx.step(note, name))"
                if patch
                else "await ctx.step(note, name)"
            )
            + "; await asyncio.gather(leg('a'), leg('b'))"
        )

    deploy(lines(False))
    instance_id = waiting_for(stack, "a")
    stack.client.send_callback(instance_id, "a")
    stack.journal.wait("a")
    deploy(lines(True))
    send(stack, send(stack, instance_id, "b"), "go")
    assert stack.journal.events() == ["a", "billing"]


def test_old_code_leaves_a_patched_instance_to_a_worker_that_has_the_patch(stack, deploy, caplog):
    deploy(f"{PATCHED}; {FIRST}")
    instance_id = waiting_for(stack, "first")
    deploy(f"{OLD}; {FIRST}")
    stack.client.send_callback(instance_id, "first")
    until(lambda: "left to other workers" in caplog.text)
    deploy(f"{PATCHED}; {FIRST}", wait=False)
    send(stack, waiting_for(stack, "go", instance_id), "go")
    assert stack.journal.events() == ["new"]


def test_after_a_rollback_that_lasts_it_pauses(stack, deploy, monkeypatch):
    monkeypatch.setattr("worker.process.journal.patches._DEPLOY_LASTS", 0.5)
    deploy(PATCHED)
    instance_id = waiting_for(stack, "go")
    deploy(OLD)
    stack.client.send_callback(instance_id, "go")
    assert "Deploy the code that has the patch" in stack.wait_status(instance_id, "paused").error
    assert stack.journal.events() == ["new"]


def test_a_patch_can_be_cleaned_out(stack, deploy):
    tail = "ctx.step(pay, 'slow'); ctx.step(pay, 'last')"
    instance_id = hand_over_after(stack, deploy, f"{PATCHED}; {tail}")
    deploy(f"{NEW}; {tail}", wait=False)
    stack.client.resume(instance_id)
    send(stack, waiting_for(stack, "go", instance_id), "go")
    assert stack.journal.events() == ["new", "pay", "pay"]


@pytest.mark.parametrize("name", ["", 3, "a\nb", "x" * 201])
def test_a_wrong_name_is_refused(stack, name):
    app = App()
    app.process(name="job")(lambda ctx, body: ctx.patched(name))
    stack.embed(app)
    with pytest.raises(InstanceFailedError, match="takes a name"):
        stack.client.start("job", {}).result(timeout=30)


def test_old_code_does_not_end_an_instance_without_the_compensation_of_its_new_path(stack, deploy, caplog):
    new = f"if ctx.patched('p'):;     {NEW};     ctx.add_compensation(note, 'refund'); {OLD}"
    deploy(new)
    instance_id = waiting_for(stack, "go")
    deploy(OLD)
    stack.client.cancel(instance_id)
    until(lambda: "left to other workers" in caplog.text)
    deploy(new, wait=False)
    stack.wait_status(instance_id, "cancelled")
    assert stack.journal.events() == ["new", "old", "refund"]


@pytest.mark.parametrize(("between", "ran"), [(OLD, "old"), (NEW, "new")], ids=["old code", "cleaned out"])
def test_an_instance_stays_on_the_path_that_code_without_the_patch_has_taken(stack, deploy, between, ran):
    patched = f"got = ctx.patched('p'); {FIRST}; {NEW} if got else {OLD}"
    deploy(patched)
    instance_id = waiting_for(stack, "first")
    deploy(f"{FIRST}; {between}")
    send(stack, instance_id, "first")
    deploy(patched)
    assert (send(stack, instance_id, "go").result, stack.journal.events()) == (ran == "new", [ran])


def test_old_code_leaves_it_too_where_the_paths_differ_only_in_their_arguments(stack, deploy, caplog):
    patched = f"for to in 'b' if ctx.patched('p') else 'a':;     ctx.step(pay, to); {FIRST}"
    deploy(patched)
    instance_id = waiting_for(stack, "first")
    deploy(f"for to in 'a':;     ctx.step(pay, to); {FIRST}")
    stack.client.send_callback(instance_id, "first")
    until(lambda: "left to other workers" in caplog.text)
    deploy(patched, wait=False)
    waiting_for(stack, "go", instance_id)
    assert paid(stack) == ["b 0"]


def test_a_crash_in_the_first_step_of_the_new_path_does_not_let_old_code_take_the_other(
    stack, deploy, caplog
):
    patched = f"ctx.step(pay, 'slow', key=False) if ctx.patched('p') else {OLD}"
    instance_id = crash_in(stack, deploy, patched, 1)
    deploy(OLD, wait=False)
    until(lambda: "left to other workers" in caplog.text or stack.journal.read("old"))
    deploy(patched, wait=False)
    waiting_for(stack, "go", instance_id)
    assert stack.journal.events() == ["pay", "pay"]


@pytest.mark.parametrize("first", ["ctx.step(note, 'first')", "pass"])
def test_a_step_that_was_in_flight_when_the_patch_came_keeps_its_path(stack, deploy, first):
    old = "ctx.step(pay, 'slow', key=False)"
    instance_id = crash_in(stack, deploy, f"{first}; {old}", 1)
    deploy(f"{first}; {NEW} if ctx.patched('p') else {old}", wait=False)
    waiting_for(stack, "go", instance_id)
    assert [each for each in stack.journal.events() if each != "first"] == ["pay", "pay"]


@pytest.mark.parametrize("first", ["ctx.step(note, 'first')", "pass"])
def test_a_crash_just_above_a_patch_that_the_code_had_does_not_keep_the_old_path(stack, deploy, first):
    patched = f"{first}; pay('slow', key=False); {PATCHED}"
    instance_id = crash_in(stack, deploy, patched, 1)
    deploy(f"{patched}; ctx.step(note, 'added')", wait=False)
    waiting_for(stack, "go", instance_id)
    assert stack.journal.events()[-2:] == ["new", "added"]
    until(lambda: len(stack.redis().keys(f"{{{stack.namespace}:job:0}}:marks:*")) == 1)


SLOW = "ctx.step(pay, 'slow', key=False)"
UNDER_A_PATCH = f"if ctx.patched('p'):;     {NEW}; else:;     {SLOW}"
HELPER = "has = lambda name: ctx.patched(name); has('first')"
ELSEWHERE = f"if body:;     if ctx.patched('p'):;         {OLD}"


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (SLOW, f"ctx.step(billing.create); {UNDER_A_PATCH}"),
        (SLOW, f"ctx.sleep(0.01); ctx.step(billing.create); ctx.sleep(0.01); {UNDER_A_PATCH}"),
        ("ctx.step(pay, 'slow')", f"ctx.sleep(0.01); {UNDER_A_PATCH.replace(', key=False', '')}"),
        (f"{ELSEWHERE}; {SLOW}", f"{ELSEWHERE}; {UNDER_A_PATCH}"),
        (f"{HELPER}; {SLOW}", f"{HELPER}; {UNDER_A_PATCH.replace('ctx.patched', 'has')}"),
    ],
    ids=["a new step", "new waits", "a new wait, and a key", "the same line elsewhere", "through a helper"],
)
def test_the_step_in_flight_keeps_its_path_whatever_else_is_above_the_patch(stack, deploy, before, after):
    instance_id = crash_in(stack, deploy, before, 1)
    deploy(f"{after}; got = ctx.patched('below')", wait=False)
    assert send(stack, waiting_for(stack, "go", instance_id), "go").result is True
    assert [each for each in stack.journal.events() if each != "billing"] == ["pay", "pay"]
    assert not stack.redis().hget(f"{{{stack.namespace}:job:0}}:steps:{instance_id[-28:]}", ":doubt")


@pytest.mark.parametrize("asked", ["ctx.patched('p')", "(is_new := ctx.patched('p'))"])
def test_a_patch_that_the_dead_worker_had_met_is_true_after_a_deploy(stack, deploy, asked):
    lines = "body and pay('slow', key=False); if {}:;     " + f"{NEW}; else:;     {OLD}"
    worker = deploy(lines.format("ctx.patched('p')"))
    waiting_for(stack, "go")
    instance_id = stack.client.start("job", {"is_slow": True}).id
    stack.journal.wait("pay")
    worker.stop(grace=0)
    stack.journal.open("go")
    deploy(lines.format(asked) + "; pass", wait=False)
    waiting_for(stack, "go", instance_id)
    assert stack.journal.events() == ["new", "pay", "pay", "new"]


def test_a_crash_in_code_from_which_the_patch_was_cleaned_out_does_not_run_both_paths(stack, deploy):
    instance_id = crash_in(stack, deploy, SLOW, 1)
    deploy(f"if ctx.patched('p'):;     {SLOW}; else:;     {OLD}", wait=False)
    assert "may have been on the patch's new path" in stack.wait_status(instance_id, "paused").error
    stack.client.resume(instance_id)
    waiting_for(stack, "go", instance_id)
    assert stack.journal.events() == ["pay", "pay"]


def test_a_cancel_comes_after_the_step_in_flight_though_a_deploy_has_put_one_above_it(stack, deploy):
    lines = f"{SLOW}; ctx.add_compensation(note, 'refund'); ctx.step(note, 'ship')"
    instance_id = crash_in(stack, deploy, lines, 1)
    stack.client.cancel(instance_id)
    deploy(f"ctx.step(billing.create); {lines}", wait=False)
    stack.wait_status(instance_id, "cancelled")
    assert stack.journal.events() == ["pay", "billing", "pay", "refund"]


@pytest.mark.parametrize("above", ["pass", FIRST], ids=["no call since the patch", "a call since the patch"])
def test_a_crash_in_the_step_of_old_code_does_not_let_new_code_take_the_other_path(stack, deploy, above):
    old = "ctx.step(pay, 'slow', key=False)"
    start = "ctx.step(step(name='held')(lambda: note('held') or pass_gate('start')))"
    patched = f"{start}; got = ctx.patched('p'); {above}; {NEW} if got else {old}"
    deploy(patched)
    instance_id = stack.client.start("job", {}).id
    if above == FIRST:
        stack.journal.open("start")
        waiting_for(stack, "first", instance_id)
    else:  # the answer is stored as the instance is handed over
        stack.journal.wait("held")
        stack.client.pause(instance_id)
        stack.journal.open("start")
        stack.wait_status(instance_id, "paused")
    worker = deploy(f"{start}; {above}; {old}")
    stack.client.send_callback(instance_id, "first") if above == FIRST else stack.client.resume(instance_id)
    stack.journal.wait("pay")
    worker.stop(grace=0)
    stack.journal.open("go")
    deploy(patched, wait=False)
    waiting_for(stack, "go", instance_id)
    assert stack.journal.events() == ["held", "pay", "pay"]


@pytest.mark.parametrize("wait", ["", "await "], ids=["def", "async def"])
def test_code_in_which_a_flag_hides_the_patch_is_old_code(stack, deploy, monkeypatch, caplog, wait):
    lines = f"import os; if os.environ['FLAG'] and {wait}ctx.patched('p'):"
    lines += f";     {wait}{NEW}; else:;     {wait}{OLD}"
    monkeypatch.setenv("FLAG", "on")
    deploy(lines)
    instance_id = waiting_for(stack, "go")
    monkeypatch.setenv("FLAG", "")
    stack.client.send_callback(instance_id, "go")
    until(lambda: "left to other workers" in caplog.text or stack.journal.read("old"))
    monkeypatch.setenv("FLAG", "on")
    stack.wait_status(instance_id, "completed")
    assert stack.journal.events() == ["new"]


def test_a_step_that_had_saved_progress_at_a_crash_has_passed_the_point(stack, deploy):
    old = "ctx.step(lambda: (current_step().save_progress(1), pay('slow', key=False)) and None)"
    instance_id = crash_in(stack, deploy, old, 1)
    deploy(f"{NEW} if ctx.patched('p') else {old}", wait=False)
    waiting_for(stack, "go", instance_id)
    assert stack.journal.events() == ["pay", "pay"]
