"""No deploy keeps a failure or a cancel from undoing what an instance has done."""

import pytest

from tests.support.deploys import crash_in, go_on, paid
from tests.support.journal import until


def waiting(stack, deploy, lines):
    deploy(lines)
    handle = stack.client.start("job", {})
    stack.wait_status(handle.id, "waiting")
    return handle


def cancel_after_swap(stack, deploy, call, wait):
    """Cancel an instance whose wait a deploy has put above the call, and return it once it has paused."""
    handle = waiting(stack, deploy, f"{call}; {wait}")
    deploy(f"{wait}; {call}")
    stack.client.cancel(handle.id)
    return stack.wait_status(handle.id, "paused")


@pytest.mark.parametrize("prefix", ["", "await "])
def test_a_step_that_has_moved_below_its_wait_pauses_before_a_cancel_can_miss_it(stack, deploy, prefix):
    charge = f"ctx.add_compensation(note, 'refund', of={prefix}ctx.step(pay, 'shop'))"
    wait = f"{prefix}ctx.receive('approved')"
    found = cancel_after_swap(stack, deploy, charge, wait)
    assert "before step pay#1" in found.error
    deploy(f"{charge}; {wait}")
    stack.client.resume(found.id)
    stack.wait_status(found.id, "cancelled")
    assert stack.journal.events() == ["pay", "refund"]


def test_so_does_a_send(stack, deploy):
    found = cancel_after_swap(stack, deploy, "ctx.publish('payout', 1)", "ctx.receive('approved')")
    assert "before ctx.publish#1" in found.error


@pytest.mark.parametrize("is_mended", [True, False])
def test_a_new_call_that_fails_above_recorded_steps_undoes_no_part_of_them(stack, deploy, is_mended):
    lines = "ctx.add_compensation(note, 'release'); {}; "
    lines += "ctx.step(pay, 'shop'); ctx.add_compensation(note, 'refund')"
    new = "ctx.receive('audit', timeout=0)"
    found = go_on(stack, deploy, lines.format("pass"), lines.format(new), "paused")
    assert ("has not come to step pay#1" in found.error, stack.journal.events()) == (True, ["pay"])
    if is_mended:
        deploy(lines.format(f"ctx.patched('audit') and {new}"))
    stack.client.resume(found.id)
    stack.wait_status(found.id, "completed" if is_mended else "failed")
    assert stack.journal.events() == (["pay"] if is_mended else ["pay", "release"])


def pauses_again(stack, found):
    """Wait until the instance has run once more, and has paused."""

    def pauses():
        return sum(each.event == "paused" for each in stack.client.get(found.id).history)

    before = sum(each.event == "paused" for each in found.history)
    until(lambda: pauses() > before or stack.client.get(found.id).status in ("failed", "cancelled"))
    again = stack.client.get(found.id)
    assert again.status == "paused"
    return again


CHARGE = "ctx.add_compensation(note, 'refund', of=ctx.step(pay, 'shop'))"
APPROVAL = "ctx.receive('approved')"


def test_no_cancel_settles_a_mismatch(stack, deploy):
    found = cancel_after_swap(stack, deploy, CHARGE, APPROVAL)
    for _ in range(2):
        stack.client.cancel(found.id)
        found = pauses_again(stack, found)
        assert "before step pay#1" in found.error
    deploy(f"ctx.step(note, 'new'); {CHARGE}; {APPROVAL}")  # nor do they count as said of this call
    stack.client.resume(found.id)
    found = pauses_again(stack, found)
    assert "a cancel would arrive at step note" in found.error
    stack.client.resume(found.id)
    stack.wait_status(found.id, "cancelled")
    assert stack.journal.events() == ["pay", "new", "refund"]


def test_a_cancel_does_not_take_a_changed_list_for_an_edit(stack, deploy):
    loop = "for to in {}: ctx.step(pay, to)"
    found = go_on(stack, deploy, loop.format(["a", "b"]), loop.format(["a", "c"]), "paused")
    stack.client.cancel(found.id)
    assert "the list may have changed" in pauses_again(stack, found).error


@pytest.mark.parametrize("first", ["pass", "ctx.add_compensation(note, 'release')"])
def test_a_failure_above_a_compensation_pauses_until_a_resume_and_again_after_the_next_deploy(
    stack, deploy, first
):
    good = f"{first}; {CHARGE}; {APPROVAL}"
    handle = waiting(stack, deploy, good)
    bad = f"{first}; 1 / 0; {CHARGE}; {APPROVAL}"
    for lines in (bad, good, bad):
        deploy(lines)
        stack.client.pause(handle.id)
        stack.client.resume(handle.id)
        found = stack.wait_status(handle.id, "waiting" if lines == good else "paused")
    assert "step pay#1" in found.error and "compensation note would not run" in found.error
    stack.client.cancel(found.id)
    pauses_again(stack, found)
    stack.client.resume(found.id)
    stack.wait_status(found.id, "failed")
    assert stack.journal.events() == ["pay", "release"][: 1 + (first != "pass")]


HELPERS = "def inner():;     ctx.step(pay, 'shop'); def outer():;     inner()"


@pytest.mark.parametrize(
    ("before", "after"),
    [("inner()", "inner()"), ("outer()", "outer()"), ("ctx.step(pay, 'shop')", "inner()")],
)
def test_a_step_that_moves_below_its_wait_in_a_helper_pauses_too(stack, deploy, before, after):
    handle = waiting(stack, deploy, f"{HELPERS}; {before}; {APPROVAL}")
    deploy(f"{HELPERS}; {APPROVAL}; {after}")
    stack.client.cancel(handle.id)
    assert "before step pay#1" in stack.wait_status(handle.id, "paused").error


@pytest.mark.parametrize(
    "after",
    [
        f"{APPROVAL}; ctx.add_compensation(note, 'refund', of=ctx.step(pay, to='shop'))",
        APPROVAL,
        f"ctx.step(pay, 'shop'); {APPROVAL}",
        f"ctx.step(pay, 'shop'); {APPROVAL}; ctx.add_compensation(note, 'refund')",
    ],
    ids=["moved and edited", "removed with its step", "removed alone", "moved alone"],
)
def test_a_compensation_is_not_lost_to_a_deploy_and_check_says_so_first(stack, deploy, after):
    handle = waiting(stack, deploy, f"{CHARGE}; {APPROVAL}")
    deploy(after)
    (finding,) = stack.new_client(deploy.app).check()
    assert (finding.kind, "compensation note would not run" in finding.text) == ("pause", True)
    stack.client.cancel(handle.id)
    assert finding.text in stack.wait_status(handle.id, "paused").error
    assert stack.new_client(deploy.app).check() == [finding]
    deploy(f"{CHARGE}; {APPROVAL}")
    stack.client.resume(handle.id)
    stack.wait_status(handle.id, "cancelled")
    assert stack.journal.events() == ["pay", "refund"]


def wake(stack, handle):
    stack.client.pause(handle.id)
    stack.client.resume(handle.id)


@pytest.mark.parametrize("kept", ["pass", "ctx.step(pay, 'shop')"])
def test_a_later_compensation_of_the_same_function_does_not_stand_in_for_it(stack, deploy, kept):
    later = "ctx.add_compensation(note, 'refund', of=2); ctx.step(note, 'booked')"
    handle = waiting(stack, deploy, f"{CHARGE}; {APPROVAL}; {later}")
    deploy(f"{kept}; {APPROVAL}; {later}")
    stack.client.send_callback(handle.id, "approved")
    stack.journal.wait("booked")
    stack.client.cancel(handle.id)
    assert "compensation note would not run" in stack.wait_status(handle.id, "paused").error
    stack.client.resume(handle.id)
    stack.wait_status(handle.id, "cancelled")
    assert stack.journal.events() == ["pay", "booked", "refund"]


def test_nor_does_that_of_a_step_in_its_place(stack, deploy):
    handle = waiting(stack, deploy, f"{CHARGE}; {APPROVAL}")
    deploy(f"ctx.add_compensation(note, 'refund', of=ctx.step(crm.create)); {APPROVAL}")
    stack.client.send_callback(handle.id, "approved")
    stack.journal.wait("crm")
    stack.client.cancel(handle.id)
    assert "has not come to step pay#1" in stack.wait_status(handle.id, "paused").error


@pytest.mark.parametrize(
    ("before", "after", "undone"),
    [
        ("ctx.add_compensation(note, 'refund')", "ctx.add_compensation(pay, 'refund')", "pay"),
        ("ctx.add_compensation(note, 'refund')", "ctx.add_compensation(note, 'void')", "void"),
        ("ctx.add_compensation(lambda: note('a'))", "ctx.add_compensation(lambda: note('b'))", "b"),
        ("ctx.step(crm.create); ctx.add_compensation(note, 'a')", "ctx.add_compensation(note, 'a')", "a"),
    ],
    ids=["renamed", "edited", "an edited lambda", "another step removed"],
)
def test_a_harmless_change_of_a_compensation_does_not_pause(stack, deploy, before, after, undone):
    handle = waiting(stack, deploy, f"ctx.step(pay, 'shop'); {before}")
    deploy(f"ctx.step(pay, 'shop'); {after}")
    assert stack.new_client(deploy.app).check() == []
    stack.client.cancel(handle.id)
    stack.wait_status(handle.id, "cancelled")
    assert stack.journal.events()[-1] == undone


def test_a_resume_after_a_rollback_does_not_accept_the_change(stack, deploy):
    good, bad = (f"for to in {each}: ctx.step(pay, to)" for each in (["a", "b"], ["a", "c"]))
    handle = waiting(stack, deploy, good)
    for lines, status in [(bad, "paused"), (good, "waiting"), (bad, "paused")]:
        deploy(lines)
        wake(stack, handle)
        stack.wait_status(handle.id, status)
    stack.client.resume(handle.id)
    stack.wait_status(handle.id, "waiting")
    assert stack.journal.events() == ["pay", "pay"]


def test_nor_does_it_if_the_worker_then_dies_in_a_later_step(stack, deploy):
    lines = "for to in {}: ctx.step(pay, to); "
    lines += f"{APPROVAL}; ctx.step(note, 'x'); ctx.step(pay, 'slow')"
    good, bad = lines.format(["a", "b"]), lines.format(["a", "c"])
    handle = waiting(stack, deploy, good)
    deploy(bad)
    stack.client.send_callback(handle.id, "approved")
    stack.wait_status(handle.id, "paused")
    worker = deploy(good)
    stack.client.resume(handle.id)
    stack.journal.wait("pay", to="slow")
    worker.stop(grace=0)
    deploy(bad, wait=False)
    assert "the list may have changed" in stack.wait_status(handle.id, "paused").error
    stack.journal.open("go")


def by_hand(inside, prefix="", then="pass"):
    handler = f"    {prefix}ctx.step(note, 'refund');     {then};     raise"
    return f"{prefix}ctx.step(pay, 'shop'); try: {inside}; except InstanceCancelledError:; {handler}"


@pytest.mark.parametrize("prefix", ["", "await "])
@pytest.mark.parametrize("is_mended", [True, False])
def test_a_cancel_pauses_an_instance_that_waits_at_a_new_call(stack, deploy, prefix, is_mended):
    old, new = by_hand(prefix + APPROVAL, prefix), f"{prefix}ctx.sleep('1h')"
    handle = waiting(stack, deploy, old)
    deploy(f"{new}; {old}")
    (finding,) = stack.new_client(deploy.app).check()
    assert (finding.kind, finding.text) == ("new_step", "ctx.sleep would wait above the recorded pay#1")
    wake(stack, handle)
    stack.wait_status(handle.id, "waiting")
    for _ in range(2):
        found = stack.client.get(handle.id)
        stack.client.cancel(handle.id)
        assert "a cancel would arrive at ctx.sleep" in pauses_again(stack, found).error
    if is_mended:
        deploy(f"{prefix}ctx.patched('nap') and {new}; {old}")
    stack.client.resume(handle.id)
    stack.wait_status(handle.id, "cancelled")
    assert stack.journal.events() == ["pay", "refund"][: 1 + is_mended]


def test_so_does_a_cancel_between_two_attempts_of_a_new_step(stack, deploy):
    handle = waiting(stack, deploy, by_hand(APPROVAL))
    new = "ctx.step(step(name='new', retry=Retry(attempts=99, wait=0.1))(lambda: pay('broken')))"
    deploy(f"{new}; {by_hand(APPROVAL)}")
    wake(stack, handle)
    stack.journal.wait("pay", to="broken")
    stack.client.cancel(handle.id)
    assert "a cancel would arrive at step new" in stack.wait_status(handle.id, "paused").error


def test_one_resume_lets_every_task_make_its_new_call(stack, deploy):
    lines = "async def one(n):;     {};     await ctx.step(pay, n);"
    lines += "     ctx.add_compensation(note, 'refund', n=n); await asyncio.gather(*map(one, 'abc'))"
    handle = waiting(stack, deploy, lines.format("pass"))
    deploy(lines.format("await ctx.step(note, 'new', n=n)"))
    stack.client.cancel(handle.id)
    stack.wait_status(handle.id, "paused")
    stack.client.resume(handle.id)
    stack.wait_status(handle.id, "cancelled")
    assert stack.journal.events() == ["pay"] * 3 + ["new"] * 3 + ["refund"] * 3


@pytest.mark.parametrize("then", ["return", "ctx.step(step(name='ship')(note), 'ship')"])
@pytest.mark.parametrize("stopped", ["at a wait", "by a crash", "by a failure"])
def test_removing_the_wait_at_which_a_cancel_arrived_does_not_take_it_back(stack, deploy, stopped, then):
    handler = {
        "at a wait": "ctx.step(note, 'told'), ctx.receive('ack')",
        "by a crash": "ctx.step(pay, 'slow', False)",
        "by a failure": "ctx.step(step(retry=Retry(attempts=1))(pay), 'broken')",
    }[stopped]
    lines = "ctx.step(crm.create); try: {}; except InstanceCancelledError:;     " + f"{handler}; {then}"
    worker = deploy(lines.format(APPROVAL))
    handle = stack.client.start("job", {})
    stack.wait_status(handle.id, "waiting")
    stack.client.cancel(handle.id)
    until(lambda: len(stack.journal.events()) == 2)
    if stopped == "by a crash":
        worker.stop(grace=0)
    deploy(lines.format("pass"), wait=stopped != "by a crash")
    if stopped == "by a failure":
        stack.client.retry(handle.id)
    elif stopped == "at a wait":
        stack.client.send_callback(handle.id, "ack")
    assert "ctx.receive:approved#1" in stack.wait_status(handle.id, "paused").error
    stack.client.resume(handle.id)
    stack.wait_status(handle.id, "cancelled")
    assert len(stack.journal.events()) == 2
    stack.journal.open("go")


def test_a_new_step_above_compensations_that_have_begun_is_named(stack, deploy):
    lines = "ctx.step(crm.create); ctx.add_compensation(step(retry=Retry(attempts=1))(pay), 'broken'); 1 / 0"
    deploy(lines)
    handle = stack.client.start("job", {})
    stack.wait_status(handle.id, "failed")
    deploy(f"ctx.step(note, 'new'); {lines}")
    stack.client.retry(handle.id)
    found = stack.wait_status(handle.id, "paused")
    stack.client.resume(handle.id)
    assert "step note" in pauses_again(stack, found).error
    deploy(f"ctx.patched('new') and ctx.step(note, 'new'); {lines}")
    stack.client.resume(handle.id)
    stack.wait_status(handle.id, "failed")
    assert stack.journal.events() == ["crm", "pay", "pay"]


@pytest.mark.parametrize("prefix", ["", "await "])
@pytest.mark.parametrize("edited", ["'shop', 1", "'shop 2'"])
@pytest.mark.parametrize("is_mended", [True, False])
def test_a_step_that_is_moved_below_its_wait_and_edited_is_not_repeated(
    stack, deploy, prefix, edited, is_mended
):
    charge, wait = prefix + "ctx.step(pay, {})", prefix + APPROVAL
    handle = waiting(stack, deploy, f"{charge.format(repr('shop'))}; {wait}")
    deploy(f"{wait}; {charge.format(edited)}")
    stack.client.send_callback(handle.id, "approved")
    assert "has gone past step pay#1" in stack.wait_status(handle.id, "paused").error
    assert stack.journal.events() == ["pay"]
    if is_mended:
        deploy(f"{charge.format(edited)}; {wait}")
    stack.client.resume(handle.id)
    stack.client.send_callback(handle.id, "go")
    stack.wait_status(handle.id, "completed")
    assert stack.journal.events() == ["pay"] * (1 if is_mended else 2)


def test_removing_one_of_two_steps_of_a_function_is_no_move(stack, deploy):
    rest = f"{APPROVAL}; ctx.step(pay, 'courier')"
    handle = waiting(stack, deploy, f"ctx.step(pay, 'shop'); {rest}")
    deploy(rest)
    for name in ("approved", "go"):
        stack.client.send_callback(handle.id, name)
    stack.wait_status(handle.id, "completed")
    assert paid(stack) == ["shop 0", "courier 1"]


LOOP = "import time, uuid; for to in {}: ctx.add_compensation(pay, to, {})"


@pytest.mark.parametrize("more", ["1", "time.time()", "uuid.uuid4()"])
def test_a_loop_that_adds_as_many_for_other_items_pauses(stack, deploy, more):
    handle = waiting(stack, deploy, LOOP.format("'abc'", more))
    deploy(LOOP.format("'acd'", more))
    assert [each.kind for each in stack.new_client(deploy.app).check()] == ["pause"]
    stack.client.cancel(handle.id)
    assert "compensation pay would not run" in stack.wait_status(handle.id, "paused").error
    deploy(LOOP.format("'abc'", more) + "; pass")
    stack.client.resume(handle.id)
    stack.wait_status(handle.id, "cancelled")
    assert paid(stack) == ["c 0", "b 1", "a 2"]


@pytest.mark.parametrize(
    ("items", "more"),
    [("'cba'", "1"), ("'yzabc'", "1"), ("'azbc'", "1"), ("'abc'", "time.time()"), ("'abc'", "uuid.uuid4()")],
)
def test_one_that_keeps_its_items_does_not(stack, deploy, items, more):
    handle = waiting(stack, deploy, LOOP.format("'abc'", more))
    deploy(LOOP.format(items, more) + "; pass")
    stack.client.cancel(handle.id)
    stack.wait_status(handle.id, "cancelled")
    assert "".join(each["to"] for each in stack.journal.read("pay")) == items.strip("'")[::-1]


def test_a_new_failure_above_a_step_in_flight_pauses_before_the_rest_is_undone(stack, deploy):
    lines = "ctx.add_compensation(note, 'release'); {}; "
    lines += "ctx.step(pay, 'slow'); ctx.add_compensation(note, 'refund')"
    instance_id = crash_in(stack, deploy, lines.format("pass"), 1)
    deploy(lines.format("1 / 0"), wait=False)
    assert "has not come to step pay#1" in stack.wait_status(instance_id, "paused").error
    assert stack.journal.events() == ["pay"]


def test_a_compensation_in_the_place_of_a_handler_in_flight_pauses(stack, deploy):
    old = "try: 1 / 0; except ZeroDivisionError:;     ctx.step(pay, 'slow');     raise"
    instance_id = crash_in(stack, deploy, old, 1)
    deploy("ctx.add_compensation(pay, 'slow'); 1 / 0", wait=False)
    assert "step pay#1" in stack.wait_status(instance_id, "paused").error
    assert paid(stack) == ["slow 0"]


def test_the_advice_names_a_handler_that_has_taken_a_compensations_place(stack, deploy):
    handle = waiting(stack, deploy, f"{CHARGE}; {APPROVAL}")
    deploy(by_hand(APPROVAL))
    stack.client.cancel(handle.id)
    assert "Step note#1 has run" in stack.wait_status(handle.id, "paused").error
    stack.client.resume(handle.id)
    stack.wait_status(handle.id, "cancelled")
    assert stack.journal.events() == ["pay", "refund"]


@pytest.mark.parametrize("first", [CHARGE, "ctx.step(pay, 'shop')"], ids=["kept", "dropped"])
def test_a_rerun_remembers_the_compensations_of_the_steps_that_it_copies(stack, deploy, first):
    rest = "ctx.step(crm.create); ctx.add_compensation(pay, 'release')"
    handle = waiting(stack, deploy, f"{CHARGE}; {rest}")
    stack.client.send_callback(handle.id, "go")
    stack.wait_status(handle.id, "completed")
    deploy(f"{first}; {APPROVAL}; {rest}")
    again = stack.client.rerun(handle.id, from_step="create")
    stack.wait_status(again.id, "waiting")
    stack.client.cancel(again.id)
    stack.wait_status(again.id, "cancelled" if first == CHARGE else "paused")
    assert stack.journal.events() == ["pay", "crm", "refund"][: 2 + (first == CHARGE)]


SHOP, COURIER = "await ctx.step(note, 'pay', to='shop'{})", "await ctx.step(note, 'pay', to='courier'{})"
EUR = ", unit='eur'"


@pytest.mark.parametrize(
    "releases",
    [
        [f"{COURIER.format(EUR)}; await {APPROVAL}; {SHOP.format(EUR)}"],
        [f"{COURIER.format('')}; await {APPROVAL}; await asyncio.gather({SHOP.format(EUR)[6:]})"],
        [
            f"{SHOP.format(EUR)}; {COURIER.format('')}; await {APPROVAL}",
            f"{COURIER.format('')}; await {APPROVAL}; {SHOP.format(EUR)}",
        ],
    ],
    ids=["with its neighbour edited", "into a task", "in two deploys"],
)
def test_a_moved_step_that_has_gained_an_argument_pauses(stack, deploy, releases):
    handle = waiting(stack, deploy, f"{SHOP.format('')}; {COURIER.format('')}; await {APPROVAL}")
    for lines in releases[:-1]:
        deploy(lines)
        wake(stack, handle)
        stack.wait_status(handle.id, "waiting")
    deploy(releases[-1])
    stack.client.send_callback(handle.id, "approved")
    stack.wait_status(handle.id, "paused")
    assert stack.journal.events() == ["pay", "pay"]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("zip('abc', (1, 2, 3))", "zip('abd', (1, 2, 3))"),
        ("zip('abc')", "zip('abde')"),
        ("zip(['2031-01-01', '2031-01-02'])", "zip(['2031-01-01', '2031-01-03'])"),
    ],
    ids=["with the same amounts", "in a longer list", "a date"],
)
def test_an_item_that_is_replaced_pauses(stack, deploy, before, after):
    lines = "for each in {}: ctx.add_compensation(pay, *each)"
    handle = waiting(stack, deploy, lines.format(before))
    deploy(lines.format(after))
    stack.client.cancel(handle.id)
    assert "compensation pay would not run" in stack.wait_status(handle.id, "paused").error
