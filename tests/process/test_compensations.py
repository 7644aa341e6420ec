"""`ctx.add_compensation`: what runs when an instance fails or is cancelled."""

import asyncio
import runpy
import time

import pytest

from tests.apps import saga
from tests.support.deploys import crash_in, paid
from tests.support.journal import is_open, note, pass_gate
from tests.support.stack import ROOT
from worker import App, InstanceFailedError, Retry, StatusError, step

BOOKED = ["book flight", "book hotel", "book car"]
RELEASED = ["release hotel-1", "release flight-1"]
both = pytest.mark.parametrize("process", ["trip", "trip_async"])


@both
def test_they_run_last_first_after_a_failure_and_a_retry_is_refused(stack, process):
    stack.embed(saga.app)
    found = stack.wait_status(stack.client.start(process, {}).id, "failed")
    assert "no car is left" in found.error
    assert stack.journal.events() == BOOKED + RELEASED
    assert [each.name for each in found.steps][3:] == ["release#1@undo", "release#2@undo"]
    with pytest.raises(StatusError, match="worker rerun"):
        stack.client.retry(found.id)
    with pytest.raises(StatusError, match="from its beginning"):
        stack.client.rerun(found.id, "book#3")

    stack.journal.open("car")
    stack.client.rerun(found.id).result(timeout=30)
    assert stack.journal.events() == BOOKED + RELEASED + BOOKED


@both
@pytest.mark.parametrize(("force", "undone"), [(False, RELEASED), (True, [])])
def test_they_run_after_a_cancel_but_never_at_a_wait_or_by_force(stack, process, force, undone):
    stack.embed(saga.app)
    instance_id = stack.wait_status(stack.client.start(process, {"wait after": "hotel"}).id, "waiting").id
    assert stack.journal.events() == BOOKED[:2]
    stack.client.cancel(instance_id, force=force)
    stack.wait_status(instance_id, "cancelled")
    assert stack.journal.events() == BOOKED[:2] + undone


@both
@pytest.mark.parametrize("cause", ["failed", "cancelled"])
def test_one_that_fails_stops_no_other_and_a_retry_finishes_the_undoing(stack, process, cause):
    stack.embed(saga.app)
    handle = stack.client.start(process, {"hotel-1": "fails", "wait after": cause == "cancelled" and "hotel"})
    if cause == "cancelled":
        stack.client.cancel(stack.wait_status(handle.id, "waiting").id)
    found = stack.wait_status(handle.id, "failed")
    assert "release#1@undo with ConnectionError: hotel-1" in found.error
    assert stack.journal.events()[-2:] == RELEASED

    stack.journal.open("mended", "car")
    stack.client.retry(handle.id)
    assert "ConnectionError" not in str(stack.wait_status(handle.id, cause).error)
    assert stack.journal.events()[-3:] == [*RELEASED, "release hotel-1"]
    assert len({each["key"] for each in stack.journal.read("release hotel-1")}) == 1


@both
def test_they_go_on_after_a_kill_with_the_same_key(stack, process):
    first = stack.spawn("saga")
    handle = stack.client.start(process, {"flight-1": "hangs"})
    stack.journal.wait("release flight-1")
    first.kill()
    stack.journal.open("go", "car")
    stack.spawn("saga")
    assert "no car is left" in stack.wait_status(handle.id, "failed").error
    assert stack.journal.events() == BOOKED + RELEASED + RELEASED[1:]
    assert len({each["key"] for each in stack.journal.read("release flight-1")}) == 1


def test_mended_code_does_not_take_a_half_undone_instance_forward(stack):
    app = App()

    @step(retry=Retry(attempts=2, wait=600))
    def refund():
        note("refund")
        if not is_open("mended"):
            raise ConnectionError

    @app.process
    def job(ctx, body):
        ctx.add_compensation(refund)
        ctx.add_compensation(note, "unlock")
        if not is_open("mended"):
            raise KeyError("a mistake")
        ctx.step(note, "ship")

    stack.embed(app)
    instance_id = stack.wait_status(stack.client.start(job, {}).id, "waiting").id
    stack.journal.open("mended")
    stack.client.pause(instance_id)
    stack.client.resume(instance_id)
    stack.wait_counts("job", waiting=1)
    assert stack.journal.events() == ["unlock", "refund"]


@pytest.mark.parametrize("group", [False, True], ids=["gather", "TaskGroup"])
def test_a_step_in_flight_in_another_task_ends_first_and_is_undone(stack, group):
    app = App()

    def slow():
        note("began")
        time.sleep(0.5)
        note("booked")

    @step(retry=Retry(attempts=1))
    def broken():
        stack.journal.wait("began")
        raise LookupError

    @app.process
    async def job(ctx, body):
        async def leg():
            if group:  # its task is cancelled, so the undo has to be added first
                ctx.add_compensation(note, "released")
            await ctx.step(slow)
            ctx.add_compensation(note, "released")
            await ctx.step(note, "too far")

        if not group:
            await asyncio.gather(leg(), ctx.step(broken))
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(leg())
            tasks.create_task(ctx.step(broken))

    stack.embed(app)
    stack.wait_status(stack.client.start(job, {}).id, "failed")
    assert stack.journal.events() == ["began", "booked", "released"]


def test_a_serial_turn_is_kept_until_they_have_run(stack):
    app = App()

    @app.process(serial=True)
    def job(ctx, name):
        ctx.step(note, name)
        ctx.add_compensation(note, f"undo {name}")
        ctx.add_compensation(pass_gate, "go")
        raise LookupError

    stack.embed(app)
    for name in "ab":
        stack.client.start(job, name)
    stack.journal.open("go")
    stack.wait_counts("job", failed=2)
    assert stack.journal.events() == ["a", "undo a", "b", "undo b"]


def test_a_call_of_ctx_is_refused_as_a_compensation(stack):
    app = App()
    app.process(name="job")(lambda ctx, body: ctx.add_compensation(ctx.publish, "out", 1))
    stack.embed(app)
    with pytest.raises(InstanceFailedError, match="cannot use ctx"):
        stack.client.start("job", {}).result(timeout=30)


def test_the_kits_crash_test_goes_through_them(worker_kit):
    app, held = App(), set()

    @app.process
    def job(ctx, body):
        for part in ("flight", "hotel"):
            ctx.step(held.add, part)
            ctx.add_compensation(held.discard, part)
        raise LookupError

    kit = worker_kit(app)
    tried = kit.crash_test(lambda: kit.send(job, {}), reset=held.clear, check=lambda: not held)
    assert {"before step discard#1@undo in job", "after step discard#2@undo in job"} <= set(tried)


def test_the_example_releases_what_it_has_booked(worker_kit, capsys):
    kit = worker_kit(runpy.run_path(str(ROOT / "examples/saga.py"))["app"])
    assert kit.send("trip", {"traveller": "Ada", "parts": ["flight", "hotel", "car"]}).status() == "failed"
    assert capsys.readouterr().out.splitlines()[2:] == ["released hotel/Ada", "released flight/Ada"]
    paid = kit.send("trip", {"traveller": "Bo", "parts": ["flight"]})
    kit.send_callback(paid, "paid")
    assert paid.result() == ["flight/Bo"]


FAIL = "ctx.step(step(retry=Retry(1))(int), 'x')"
FROM_SETTING = (
    "import os, uuid; for to in os.environ['PARTS'].split():;     ctx.add_compensation(pay, to{}); " + FAIL
)


def test_one_that_takes_the_place_of_a_handler_that_has_run_pauses_first(stack, deploy):
    deploy(f"try:;     {FAIL}; except StepError:;     ctx.step(pay, 'back');     raise")
    instance_id = stack.wait_status(stack.client.start("job", {}).id, "failed").id
    deploy(f"ctx.add_compensation(pay, 'back'); {FAIL}")
    stack.client.retry(instance_id)
    assert "the journal has step pay#1" in stack.wait_status(instance_id, "paused").error
    assert len(stack.journal.read("pay")) == 1
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "failed")
    assert len(stack.journal.read("pay")) == 2


def test_one_that_has_failed_is_dropped_by_neither_a_rerun_nor_a_deploy(stack, deploy):
    deploy(f"ctx.add_compensation(step(retry=Retry(1))(float), 'x'); {FAIL}")
    instance_id = stack.wait_status(stack.client.start("job", {}).id, "failed").id
    with pytest.raises(StatusError, match="finish the undoing"):
        stack.client.rerun(instance_id)
    deploy(FAIL)
    stack.client.retry(instance_id)
    assert "float#1@undo is no longer added" in stack.wait_status(instance_id, "paused").error
    stack.client.resume(instance_id)
    assert stack.wait_status(instance_id, "failed").error.startswith("StepError: step int failed")


@pytest.mark.parametrize(
    ("parts", "pauses", "effects"),
    [
        ("a c", True, ["c 0", "slow 1", "a 2"]),
        ("slow c", True, ["c 0", "slow 1", "slow 1"]),
        ("a slow", True, ["c 0", "slow 1", "slow 1", "a 2"]),
        ("a slow b c", False, ["c 0", "slow 1", "slow 1", "b 2", "a 3"]),
        ("slow a c", False, ["c 0", "slow 1", "slow 1", "a 2"]),
        ("a new c", True, ["c 0", "slow 1", "new 2", "a 3"]),
        ("new slow c", True, ["c 0", "slow 1", "slow 1", "new 2"]),
    ],
    ids=[
        "one in flight is dropped",
        "one not begun",
        "one that is done",
        "one is added",
        "their order",
        "one in flight is swapped",
        "one not begun is swapped",
    ],
)
@pytest.mark.parametrize("more", ["", ", uuid.uuid4()"], ids=["plain", "with a value that varies"])
def test_when_their_list_changes_meanwhile_none_gets_the_key_of_another(
    stack, deploy, monkeypatch, parts, pauses, effects, more
):
    lines = FROM_SETTING.format(more)
    monkeypatch.setenv("PARTS", "a slow c")
    instance_id = crash_in(stack, deploy, lines, 2)
    monkeypatch.setenv("PARTS", parts)
    deploy(lines, wait=False)
    if pauses:
        assert "the compensations have begun" in stack.wait_status(instance_id, "paused").error
        assert paid(stack) == effects[:2]
        stack.client.resume(instance_id)
    stack.wait_status(instance_id, "failed")
    assert paid(stack) == effects


@pytest.mark.parametrize(
    ("parts", "effects"),
    [("'a', 'new', 'c'", ["new 2", "a 3"]), ("'slow', 'c', 'new'", ["slow 1", "new 2"])],
    ids=["one in flight", "one not begun"],
)
def test_a_deploy_that_puts_one_in_the_place_of_another_pauses_first(stack, deploy, parts, effects):
    lines = "for to in {}:;     ctx.add_compensation(pay, to); " + FAIL
    instance_id = crash_in(stack, deploy, lines.format("'a', 'slow', 'c'"), 2)
    deploy(lines.format(parts), wait=False)
    stack.wait_status(instance_id, "paused")
    assert paid(stack) == ["c 0", "slow 1"]
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "failed")
    assert paid(stack)[2:] == effects


def test_a_resume_accepts_one_change_and_one_that_comes_back_keeps_its_key(stack, deploy, monkeypatch):
    monkeypatch.setenv("PARTS", "a slow c")
    instance_id = crash_in(stack, deploy, FROM_SETTING.format(""), 2)
    monkeypatch.setenv("PARTS", "a x c")
    deploy(FROM_SETTING.format(""), wait=False)
    stack.wait_status(instance_id, "paused")
    monkeypatch.setenv("PARTS", "a y c")
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "paused")
    assert paid(stack) == ["c 0", "slow 1"]

    monkeypatch.setenv("PARTS", "a broken")
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "paused")
    stack.client.resume(instance_id)
    assert "pay#3@undo with ConnectionError" in stack.wait_status(instance_id, "failed").error
    monkeypatch.setenv("PARTS", "a slow c")
    stack.client.retry(instance_id)
    stack.wait_status(instance_id, "paused")
    stack.client.resume(instance_id)
    assert stack.wait_status(instance_id, "failed").error.startswith("StepError: step int failed")
    assert paid(stack) == ["c 0", "slow 1", "broken 2", "broken 2", "broken 2", "a 3", "slow 1"]


@pytest.mark.parametrize("edit", ["", "; pass"], ids=["the same code", "a deploy"])
def test_arguments_that_hold_the_time_are_no_change(stack, deploy, edit):
    lines = (
        f"import time; for to in 'a', 'slow', 'c':;     ctx.add_compensation(pay, to, time.time()); {FAIL}"
    )
    instance_id = crash_in(stack, deploy, lines, 2)
    deploy(lines + edit, wait=False)
    stack.wait_status(instance_id, "failed")
    assert paid(stack) == ["c 0", "slow 1", "slow 1", "a 2"]


HIDDEN = {
    "in a text with the time": ("f'{to} {time.time()}'", "each.split()[0]"),
    "in what is not read": ("collections.deque([to])", "each[0]"),
}
READ = {
    "a path": ("pathlib.Path(to)", "each.name"),
    "a set": ("{to, 'z'}", "min(each)"),
    "a key": ("{to: 1}", "min(each)"),
}


def with_item(made, read):
    undo = f"step(name='undo')(lambda each: pay({read}))"
    loop = f"for to in os.environ['PARTS'].split():;     ctx.add_compensation({undo}, {made})"
    return f"import collections, os, pathlib, time; {loop}; {FAIL}"


@pytest.mark.parametrize("item", READ.values(), ids=READ)
def test_a_swap_is_seen_in_other_kinds_of_argument(stack, deploy, monkeypatch, item):
    monkeypatch.setenv("PARTS", "a slow c")
    instance_id = crash_in(stack, deploy, with_item(*item), 2)
    monkeypatch.setenv("PARTS", "a x c")
    deploy(with_item(*item), wait=False)
    assert "undo#2@undo is no longer added" in stack.wait_status(instance_id, "paused").error
    assert [each.examples for each in stack.client.check()] == [[instance_id]]
    with pytest.raises(StatusError, match="paused in its compensations"):
        stack.client.cancel(instance_id)
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "failed")
    assert paid(stack) == ["c 0", "slow 1", "x 2", "a 3"]


@pytest.mark.parametrize("item", HIDDEN.values(), ids=HIDDEN)
def test_those_that_only_their_order_tells_apart_go_on_only_as_they_were(stack, deploy, monkeypatch, item):
    monkeypatch.setenv("PARTS", "a slow c")
    instance_id = crash_in(stack, deploy, with_item(*item), 2)
    monkeypatch.setenv("PARTS", "a c")
    deploy(with_item(*item), wait=False)
    for _ in range(2):
        assert "no longer as many of step undo" in stack.wait_status(instance_id, "paused").error
        stack.client.resume(instance_id)
    stack.wait_status(instance_id, "paused")
    monkeypatch.setenv("PARTS", "a slow c")
    stack.client.resume(instance_id)
    assert "do not tell those of step undo apart" in stack.wait_status(instance_id, "paused").error
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "failed")
    assert paid(stack) == ["c 0", "slow 1", "slow 1", "a 2"]


def test_a_value_that_all_of_a_loop_share_is_no_change(stack, deploy, monkeypatch):
    monkeypatch.setenv("PARTS", "a slow c")
    monkeypatch.setenv("BOOT", "1")
    instance_id = crash_in(stack, deploy, FROM_SETTING.format(", os.environ['BOOT']"), 2)
    monkeypatch.setenv("BOOT", "2")
    deploy(FROM_SETTING.format(", os.environ['BOOT']"), wait=False)
    stack.wait_status(instance_id, "failed")
    assert paid(stack) == ["c 0", "slow 1", "slow 1", "a 2"]


@pytest.mark.parametrize("edit", ["", "; pass"], ids=["a setting", "a deploy"])
def test_a_lone_one_whose_id_may_be_hidden_pauses_too(stack, deploy, monkeypatch, edit):
    lines = with_item(*HIDDEN["in a text with the time"])
    monkeypatch.setenv("PARTS", "slow")
    instance_id = crash_in(stack, deploy, lines, 1)
    monkeypatch.setenv("PARTS", "x")
    deploy(lines + edit, wait=False)
    assert "do not tell those of step undo apart" in stack.wait_status(instance_id, "paused").error


def test_a_lone_one_with_a_new_uuid_goes_on(stack, deploy, monkeypatch):
    monkeypatch.setenv("PARTS", "slow")
    instance_id = crash_in(stack, deploy, FROM_SETTING.format(", str(uuid.uuid4())"), 1)
    deploy(FROM_SETTING.format(", str(uuid.uuid4())"), wait=False)
    stack.wait_status(instance_id, "failed")
    assert paid(stack) == ["slow 0", "slow 0"]


@pytest.mark.parametrize(
    ("head", "edit", "pauses"),
    [("", "", False), ("for _ in 'a': ", "", True), ("", "; pass", True)],
    ids=["the same code", "in a loop", "a deploy"],
)
def test_a_value_that_changes_slowly_repeats_none(stack, deploy, monkeypatch, head, edit, pauses):
    lines = "import os; ctx.add_compensation(pay, 'slow'); "
    lines += f"{head}ctx.add_compensation(pay, 'a', os.environ['CLOCK']); {FAIL}"
    monkeypatch.setenv("CLOCK", "at 12:00")
    instance_id = crash_in(stack, deploy, lines, 2)
    monkeypatch.setenv("CLOCK", "at 12:01")
    deploy(lines + edit, wait=False)
    if pauses:
        assert "now gives it other arguments" in stack.wait_status(instance_id, "paused").error
        monkeypatch.setenv("CLOCK", "at 12:02")
        stack.client.resume(instance_id)
    stack.wait_status(instance_id, "failed")
    assert paid(stack) == ["a 0", "slow 1", "slow 1"]


@pytest.mark.parametrize("prefix", ["", "await "])
def test_one_that_is_added_while_the_run_leaves_to_wait_is_not_due(stack, deploy, prefix):
    handler = "except BaseException:;     ctx.add_compensation(pay, 'refund');     raise"
    deploy(f"try: {prefix}ctx.receive('paid'); {handler}; ctx.add_compensation(note, 'release'); 1 / 0")
    handle = stack.client.start("job", {})
    stack.wait_status(handle.id, "waiting")
    stack.client.send_callback(handle.id, "paid")
    stack.wait_status(handle.id, "failed")
    assert stack.journal.events() == ["release"]


def test_a_handler_that_a_retry_has_set_aside_does_not_hold_one_up(stack, deploy, monkeypatch):
    book = "ctx.step(step(name='book', retry=Retry(1))(lambda: os.environ['ROOM']))"
    handler = "except StepError:;     ctx.step(pay, 'a');     raise"
    deploy(f"import os; try: {book}; {handler}; ctx.add_compensation(pay, 'b')")
    instance_id = stack.wait_status(stack.client.start("job", {}).id, "failed").id
    monkeypatch.setenv("ROOM", "1")
    stack.client.retry(instance_id)
    stack.wait_status(instance_id, "waiting")
    stack.client.cancel(instance_id)
    stack.wait_status(instance_id, "cancelled")
    assert paid(stack) == ["a 0", "b 1"]


def test_a_slow_value_in_one_text_with_a_loops_item_repeats_none(stack, deploy, monkeypatch):
    lines = with_item("to + os.environ['CLOCK']", "each.split()[0]")
    monkeypatch.setenv("PARTS", "a slow c")
    monkeypatch.setenv("CLOCK", " at 12:00")
    instance_id = crash_in(stack, deploy, lines, 2)
    monkeypatch.setenv("CLOCK", " at 12:01")
    deploy(lines, wait=False)
    assert "now gives it other arguments" in stack.wait_status(instance_id, "paused").error
    monkeypatch.setenv("CLOCK", " at 12:02")
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "failed")
    assert paid(stack) == ["c 0", "slow 1", "slow 1", "a 2"]
