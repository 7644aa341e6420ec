"""A step was in flight at a crash, and a deploy has changed the calls around it."""

import pytest

from tests.support.deploys import crash_in, deployer, paid
from tests.support.journal import until

PAY = "ctx.step(pay, 'slow', key=False); ctx.add_compensation(note, 'refund'); ctx.step(note, 'ship')"
BOOK = "ctx.step(note, 'book'); ctx.add_compensation(note, 'release')"
NEW_CALLS = ["ctx.sleep(60)", "ctx.receive('approve')", "ctx.publish('audit', 1)", "ctx.spawn('job', {})"]
CHILD = "child = ctx.spawn('job', {'is_child': True})"
BROKEN = "ctx.step(step(name='check', retry=Retry(attempts=1))(lambda: 1 / 0))"
IN_FLIGHT = "may have been in flight when its worker died"
KEYED = PAY.replace(", key=False", "")
AUDIT = "ctx.step(crm.create)"
EITHER = "if ctx.patched('p'):;     ctx.step(billing.create); else:;     {}"
both_kinds = pytest.mark.parametrize("payment", [PAY, KEYED], ids=["no key", "key"])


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


@pytest.mark.parametrize(
    ("first", "wait", "is_mended"),
    [
        ("pass", "ctx.sleep(60)", True),
        ("pass", "ctx.sleep(60)", False),
        (CHILD, "child.result()", True),
        (CHILD, "child.result()", False),
        ("pass", "ctx.request('audit', 1)", False),
    ],
)
def test_so_it_is_with_every_kind_of_wait(stack, deploy, first, wait, is_mended):
    head = "body and ctx.receive('never')"
    instance_id = crash_in(stack, deploy, f"{head}; {PAY}", 1)
    deploy(f"{head}; {first}; {wait}; {PAY}", wait=False)
    stack.wait_status(instance_id, "waiting")
    stack.client.cancel(instance_id)
    assert IN_FLIGHT in stack.wait_status(instance_id, "paused").error
    if is_mended:
        deploy(f"{head}; {first}; {under_a_patch(wait)}; {PAY}")
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "cancelled")
    assert stack.journal.events() == (["pay", "pay", "refund"] if is_mended else ["pay"])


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


def crash_after_another_instance(stack, deploy, lines):
    """The dead worker has then begun every step of its code."""
    worker = deploy(lines)
    stack.journal.open("go")
    waits_for(stack, stack.client.start("job", {}).id, "go")
    (stack.journal.folder / "gate-go").unlink()
    instance_id = stack.client.start("job", {}).id
    stack.journal.wait("pay", 2)
    worker.stop(grace=0)
    stack.journal.open("go")
    return instance_id, len(stack.journal.events())


@both_kinds
def test_a_failure_pauses_though_the_step_in_flight_has_the_only_compensation(stack, deploy, payment):
    instance_id = crash_in(stack, deploy, payment, 1)
    deploy(f"{BROKEN}; {payment}", wait=False)
    assert "be compensated for" in stack.wait_status(instance_id, "paused").error
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "failed")


@both_kinds
def test_no_step_runs_after_a_cancel_when_the_one_in_flight_has_been_removed(stack, deploy, payment):
    instance_id, count = crash_after_another_instance(stack, deploy, f"{payment}; {AUDIT}")
    stack.client.cancel(instance_id)
    deploy(f"ctx.step(note, 'ship'); {AUDIT}", wait=False)
    assert "a cancel would arrive at step note" in stack.wait_status(instance_id, "paused").error
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "cancelled")
    assert stack.journal.events()[count:] == []


def test_a_later_step_that_has_moved_above_is_not_taken_for_the_one_in_flight(stack, deploy):
    instance_id, count = crash_after_another_instance(stack, deploy, f"{PAY}; {AUDIT}")
    stack.client.cancel(instance_id)
    deploy(f"{AUDIT}; {PAY}", wait=False)
    stack.wait_status(instance_id, "cancelled")
    assert stack.journal.events()[count:] == ["crm", "pay", "refund"]


@pytest.mark.parametrize("call", ["ctx.sleep(0.01)", "ctx.publish('audit', 1)"])
def test_nor_does_a_cancel_arrive_at_a_wait_or_send_that_has_moved_above(stack, deploy, call):
    instance_id, _ = crash_after_another_instance(stack, deploy, f"{BOOK}; {PAY}; {call}")
    stack.client.cancel(instance_id)
    deploy(f"{BOOK}; {call}; {PAY}", wait=False)
    assert IN_FLIGHT in stack.wait_status(instance_id, "paused").error


def test_a_step_that_has_moved_above_does_not_make_a_patch_true(stack, deploy):
    slow = PAY.split("; ")[0]
    instance_id, count = crash_after_another_instance(stack, deploy, f"{slow}; {AUDIT}")
    deploy(f"{AUDIT}; {EITHER.format(slow)}", wait=False)
    waits_for(stack, instance_id, "go")
    assert stack.journal.events()[count:] == ["crm", "pay"]


def test_a_second_crash_and_a_rollback_do_not_ship_a_cancelled_order(stack, deploy):
    instance_id = crash_in(stack, deploy, PAY, 1)
    worker = deploy(f"ctx.step(lambda: (note('audit'), pass_gate('audit'))); {PAY}", wait=False)
    stack.journal.wait("audit")
    worker.stop(grace=0)
    stack.journal.open("audit")
    stack.client.cancel(instance_id)
    deploy(PAY, wait=False)
    assert IN_FLIGHT in stack.wait_status(instance_id, "paused").error
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "cancelled")
    assert stack.journal.events() == ["pay", "audit", "pay", "refund"]


@pytest.mark.parametrize(
    "added", [AUDIT, "ctx.spawn('job', {'is_child': True})", "ctx.step(step(name='vet')(lambda: 1))"]
)
@pytest.mark.parametrize("style", [str, awaited], ids=["def", "async"])
def test_after_a_rollback_one_resume_lets_the_cancel_arrive(stack, deploy, added, style):
    head = f"body and ctx.receive('never'); {BOOK}"
    deploy(style(f"{head}; {added}; ctx.receive('approve'); {PAY}"))
    instance_id = stack.client.start("job", {}).id
    waits_for(stack, instance_id, "approve")
    stack.client.pause(instance_id)
    deploy(style(f"{head}; {PAY}"))
    stack.client.cancel(instance_id)
    until(lambda: "lets the cancel arrive" in (stack.client.get(instance_id).error or ""))
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "cancelled")
    assert [each for each in stack.journal.events() if each != "crm"] == ["book", "release"]


def test_a_removed_step_in_flight_has_no_bearing_on_a_patch_further_down(stack, deploy):
    instance_id = crash_in(stack, deploy, f"{AUDIT}; ctx.step(pay, 'slow')", 1)
    deploy(f"{AUDIT}; ctx.step(note, 'next'); {under_a_patch('ctx.step(billing.create)')}", wait=False)
    waits_for(stack, instance_id, "go")
    assert stack.journal.events() == ["crm", "pay", "next", "billing"]


@pytest.mark.parametrize(("edit", "status", "payments"), [("", "failed", 2), (", key=True", "paused", 1)])
def test_a_retry_keeps_the_old_path_though_a_new_step_is_above_the_patch(
    stack, deploy, edit, status, payments
):
    line = "ctx.step(charge, 'broken'{})"
    head = "charge = step(name='charge', retry=Retry(attempts=1))(lambda *a, **k: pay(*a, **k))"
    deploy(f"{head}; {line.format('')}")
    instance_id = stack.client.start("job", {}).id
    stack.wait_status(instance_id, "failed")
    deploy(f"{head}; {AUDIT}; {EITHER.format(line.format(edit))}")
    stack.client.retry(instance_id)
    stack.journal.wait("crm")
    stack.wait_status(instance_id, status)
    assert paid(stack) == ["broken 0"] * payments
    assert "billing" not in stack.journal.events()


def test_so_does_an_open_wait(stack, deploy):
    deploy("ctx.receive('first')")
    instance_id = stack.client.start("job", {}).id
    waits_for(stack, instance_id, "first")
    deploy(f"{AUDIT}; " + EITHER.format("ctx.receive('first')"))
    stack.client.send_callback(instance_id, "first")
    waits_for(stack, instance_id, "go")
    assert stack.journal.events() == ["crm"]


WALLET, CARD = "ctx.step(pay, 'slow', key=False)", "ctx.step(billing.create)"
CHOICES = {
    "if": f"if len(body) < {{}}:;     {WALLET}; else:;     {CARD}",
    "variable": f"most = {{}}; if len(body) < most:;     {WALLET}; else:;     {CARD}",
    "expression": f"{WALLET} if len(body) < {{}} else {CARD}",
    "match": f"match len(body) < {{}}:;     case True:;         {WALLET};     case _:;         {CARD}",
    "early return": f"if len(body) < {{}}:;     {WALLET};     return ctx.receive('go'); {CARD}",
    "async": awaited(f"if len(body) < {{}}:;     {WALLET}; else:;     {CARD}"),
    "chosen": "f = pay if len(body) < {} else billing.create; ctx.step(f, 'slow', False)",
    "table": f"def name():;     {WALLET}; def b():;     {CARD}; [b, name][len(body) < {{}}]()",
    "helper": f"def small():;     return len(body) < {{}}; if small():;     {WALLET}; else:;     {CARD}",
}


def crash_in_a_branch(stack, deploy, lines, is_usual=True):
    """The dead worker has begun both branches."""
    worker = deploy(lines)
    instance_id = stack.client.start("job", {}).id if is_usual else None
    stack.journal.wait("pay", is_usual)
    waits_for(stack, stack.client.start("job", {"is_large": True}).id, "go")
    instance_id = instance_id or stack.client.start("job", {}).id
    stack.journal.wait("pay")
    worker.stop(grace=0)
    stack.journal.open("go")
    return instance_id


@pytest.mark.parametrize("is_usual", [True, False])
@pytest.mark.parametrize("choice", CHOICES)
def test_a_changed_condition_does_not_run_the_other_branch_too(stack, deploy, choice, is_usual):
    lines = CHOICES[choice]
    instance_id = crash_in_a_branch(stack, deploy, lines.format(1), is_usual)
    deploy(lines.format(0), wait=False)
    assert "in one branch" in stack.wait_status(instance_id, "paused").error
    deploy(lines.format(1))
    stack.client.resume(instance_id)
    waits_for(stack, instance_id, "go")
    assert sorted(stack.journal.events()) == ["billing", "pay", "pay"]


@pytest.mark.parametrize(
    ("mended", "last"),
    [
        (CHOICES["if"].format(0), "billing"),
        (CHOICES["if"].format("(0 if ctx.patched('p') else 1)"), "pay"),
        (CHOICES["variable"].format("0 if ctx.patched('p') else 1"), "pay"),
    ],
    ids=["accepted", "patched", "patched variable"],
)
def test_a_resume_or_a_patch_settles_a_changed_condition(stack, deploy, mended, last):
    instance_id = crash_in_a_branch(stack, deploy, CHOICES["if"].format(1))
    deploy(CHOICES["if"].format(0), wait=False)
    stack.wait_status(instance_id, "paused")
    if last == "pay":
        deploy(mended)
    stack.client.resume(instance_id)
    waits_for(stack, instance_id, "go")
    assert stack.journal.events() == ["pay", "billing", last]


def test_that_resume_does_not_cover_a_later_crash(stack, deploy):
    second = f"if len(body) < {{}}:;     ctx.step(hold); else:;     {AUDIT}"
    lines = f"{CHOICES['if']}; ctx.receive('approve'); {second}"
    lines = f"def hold():;     note('held');     pass_gate('held'); {lines}"
    instance_id = crash_in(stack, deploy, lines.format(1, 1), 1)
    deploy(lines.format(0, 0), wait=False)
    stack.wait_status(instance_id, "paused")
    stack.client.resume(instance_id)
    waits_for(stack, instance_id, "approve")
    worker = deploy(lines.format(0, 1))
    stack.client.send_callback(instance_id, "approve")
    stack.journal.wait("held")
    worker.stop(grace=0)
    stack.journal.open("held")
    deploy(lines.format(0, 0), wait=False)
    assert "in one branch" in stack.wait_status(instance_id, "paused").error
    assert stack.journal.events() == ["pay", "billing", "held"]


@pytest.mark.parametrize(
    "edit",
    [
        f"{{}}; if body:;     {AUDIT}",
        f"if ctx.patched('p'):;     if body:;         {AUDIT}; {{}}",
        "print(body); {}",
    ],
    ids=["a condition below", "one under a patch", "none"],
)
@pytest.mark.parametrize("is_usual", [True, False])
def test_other_edits_leave_the_step_in_flight_to_its_branch(stack, deploy, edit, is_usual):
    instance_id = crash_in_a_branch(stack, deploy, CHOICES["if"].format(1), is_usual)
    deploy(edit.format(CHOICES["if"].format(1)), wait=False)
    waits_for(stack, instance_id, "go")
    assert sorted(stack.journal.events()) == ["billing", "pay", "pay"]


@both_kinds
def test_a_crash_in_a_later_attempt_counts_too(stack, deploy, payment):
    key = "key=False" not in payment
    head = f"def charge():;     pay('broken' if current_step().attempt == 1 else 'slow', {key})"
    lines = f"{head}; if len(body) < {{}}:;     ctx.step(charge); else:;     {CARD}"
    instance_id = crash_in(stack, deploy, lines.format(1), 2)
    deploy(lines.format(0), wait=False)
    assert "in one branch" in stack.wait_status(instance_id, "paused").error
    assert stack.journal.events() == ["pay", "pay"]


def test_so_does_one_in_the_first_attempt_after_worker_retry(stack, deploy):
    head = (
        "@step(retry=Retry(attempts=1)); def charge():;     pay('slow' if is_open('mended') else 'broken', 0)"
    )
    lines = f"{head}; if len(body) < {{}}:;     ctx.step(charge); else:;     {CARD}"
    worker, instance_id = deploy(lines.format(1)), stack.client.start("job", {}).id
    stack.wait_status(instance_id, "failed")
    stack.journal.open("mended")
    stack.client.retry(instance_id)
    stack.journal.wait("pay", 2)
    worker.stop(grace=0)
    stack.journal.open("go")
    deploy(lines.format(0), wait=False)
    assert "in one branch" in stack.wait_status(instance_id, "paused").error
    assert stack.journal.events() == ["pay", "pay"]


def test_so_does_one_after_a_short_wait_for_a_limit(stack, deploy, monkeypatch):
    monkeypatch.setattr("worker.process.flow.SHORT_WAIT", 0.5)
    head = "@step(limit=Limit('bank', rate='8/s')); def charge():;     pay('slow', False)"
    lines = awaited(f"{head}; if len(body) < {{}}:;     ctx.step(charge); else:;     {CARD}")
    worker, ids = deploy(lines.format(1)), [stack.client.start("job", {}).id for _ in range(12)]
    stack.journal.wait("pay", 12)
    assert "throttled" not in [step.state for each in ids for step in stack.client.get(each).steps]
    worker.stop(grace=0)
    stack.journal.open("go")
    deploy(lines.format(0), wait=False)
    for each in ids:
        assert "in one branch" in stack.wait_status(each, "paused").error
    assert stack.journal.events() == ["pay"] * 12


CHEAP = "; ".join(
    f"@step(checkpoint=False); def {each}" for each in ("hold(): pay('slow', False)", "look(): pass")
)


@pytest.mark.parametrize("is_usual", [True, False])
@pytest.mark.parametrize("first", ["pass", "ctx.step(look)"])
def test_so_does_one_in_a_cheap_step(stack, deploy, first, is_usual):
    lines = f"{CHEAP}; {first}; if len(body) < {{}}:;     ctx.step(hold); else:;     {CARD}"
    instance_id = crash_in_a_branch(stack, deploy, lines.format(1), is_usual)
    deploy(lines.format(0), wait=False)
    assert "in one branch" in stack.wait_status(instance_id, "paused").error
    deploy(lines.format(1))
    stack.client.resume(instance_id)
    waits_for(stack, instance_id, "go")
    assert sorted(stack.journal.events()) == ["billing", "pay", "pay"]


@pytest.mark.parametrize("wait", ["pass", "ctx.sleep(0.01)"])
@pytest.mark.parametrize("payment", ["ctx.step(hold)", WALLET])
def test_so_does_one_below_a_cheap_step_that_is_now_passed_by(stack, deploy, payment, wait):
    lines = f"{CHEAP}; if len(body) < {{}}:;     ctx.step(look);     {payment}; {wait}; {AUDIT}"
    instance_id = crash_in(stack, deploy, lines.format(1), 1)
    deploy(lines.format(0), wait=False)
    assert "in one branch" in stack.wait_status(instance_id, "paused").error


def test_a_step_is_not_taken_for_usual_by_way_of_a_cheap_one_that_did_not_run(stack, deploy):
    lines = f"{CHEAP}; if len(body) < {{}}:;     {WALLET}; if body:;     ctx.step(look); {CARD}"
    instance_id = crash_in_a_branch(stack, deploy, lines.format(1))
    deploy(lines.format(0), wait=False)
    assert "in one branch" in stack.wait_status(instance_id, "paused").error


@pytest.mark.parametrize("edit", ["ctx.step(look)", "_ = ctx.step(look)", f"ctx.step(look); {AUDIT}", "pass"])
def test_other_edits_around_a_cheap_step_do_not_pause(stack, deploy, edit):
    instance_id = crash_in(stack, deploy, f"{CHEAP}; ctx.step(look); {WALLET}", 1)
    deploy(f"{CHEAP}; {edit}; {WALLET}; print(body)", wait=False)
    waits_for(stack, instance_id, "go")
    assert len(stack.journal.read("pay")) == 2


@pytest.mark.parametrize("key", ["0", "current_step().idempotency_key"])
def test_so_does_a_crash_in_a_step_that_a_rollback_removes(stack, deploy, key):
    ship = f"ctx.step(lambda: ({key}, note('ship'), pass_gate('ship'))); ctx.step(crm.create)"
    worker, instance_id = deploy(f"{BOOK}; {ship}"), stack.client.start("job", {}).id
    stack.journal.wait("ship")
    worker.stop(grace=0)
    worker = deploy(f"{BOOK}; {WALLET}; {ship}", wait=False)
    stack.journal.wait("pay")
    worker.stop(grace=0)
    stack.journal.open("go", "ship")
    stack.client.cancel(instance_id)
    deploy(f"{BOOK}; {ship}", wait=False)
    assert IN_FLIGHT in stack.wait_status(instance_id, "paused").error


def test_a_cancel_does_not_pass_over_a_removed_step_that_was_in_flight_in_a_task(stack, deploy):
    lines = f"{awaited(BOOK)}; async def part():;     {{}};     await {CARD}; await asyncio.gather(part())"
    instance_id = crash_in(stack, deploy, lines.format(f"await {WALLET}"), 1)
    stack.client.cancel(instance_id)
    deploy(lines.format("pass"), wait=False)
    assert "a cancel would arrive" in stack.wait_status(instance_id, "paused").error
    stack.client.resume(instance_id)
    assert "the code has not come to step pay" in stack.wait_status(instance_id, "paused").error
    assert stack.journal.events() == ["book", "pay"]
