"""No deploy keeps a failure or a cancel from undoing what an instance has done."""

import pytest

from tests.support.deploys import go_on
from tests.support.journal import until


def cancel_after_swap(stack, deploy, call, wait):
    """Cancel an instance whose wait a deploy has put above the call, and return it once it has paused."""
    deploy(f"{call}; {wait}")
    handle = stack.client.start("job", {})
    stack.wait_status(handle.id, "waiting")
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
    assert ("has come to step pay#1" in found.error, stack.journal.events()) == (True, ["pay"])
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
    deploy(good)
    handle = stack.client.start("job", {})
    stack.wait_status(handle.id, "waiting")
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
    deploy(f"{HELPERS}; {before}; {APPROVAL}")
    handle = stack.client.start("job", {})
    stack.wait_status(handle.id, "waiting")
    deploy(f"{HELPERS}; {APPROVAL}; {after}")
    stack.client.cancel(handle.id)
    assert "before step pay#1" in stack.wait_status(handle.id, "paused").error


@pytest.mark.parametrize(
    ("after", "status"),
    [
        (f"{APPROVAL}; ctx.add_compensation(note, 'refund', of=ctx.step(pay, to='shop'))", "paused"),
        (APPROVAL, "paused"),
        (f"ctx.step(pay, 'shop'); {APPROVAL}", "cancelled"),
    ],
    ids=["moved and edited", "removed with its step", "removed alone"],
)
def test_a_compensation_is_not_lost_with_a_step_that_the_source_no_longer_shows(stack, deploy, after, status):
    deploy(f"{CHARGE}; {APPROVAL}")
    handle = stack.client.start("job", {})
    stack.wait_status(handle.id, "waiting")
    deploy(after)
    stack.client.cancel(handle.id)
    stack.wait_status(handle.id, status)
    if status == "paused":
        deploy(f"{CHARGE}; {APPROVAL}")
        stack.client.resume(handle.id)
        stack.wait_status(handle.id, "cancelled")
    assert stack.journal.events() == ["pay", "refund"][: 1 + (status == "paused")]
