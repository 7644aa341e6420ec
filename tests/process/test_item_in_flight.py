"""After a crash in a loop, the item in flight keeps its idempotency key, and no deploy drops it unseen."""

import asyncio
import time

import pytest

from tests.support.deploys import crash_in, paid, pay_when_told
from tests.support.journal import until
from worker import App

LEAVE_OUT = {
    "continue": ("ITEMS", "if to == 'slow': continue"),
    "filter": ("[each for each in ITEMS if each != 'slow']", "pass"),
}


@pytest.mark.parametrize("items", [["ann", "slow", "bob"], ["slow", "bob"], ["ann", "slow"]], ids="-".join)
@pytest.mark.parametrize("how", LEAVE_OUT)
def test_leaving_out_the_item_in_flight_pauses_though_its_step_has_not_read_its_key(
    stack, deploy, how, items
):
    lines = "for to in {}:;     {};     ctx.step(pay, to, key=False); ctx.step(note, 'ship'); return"
    before, after = (
        lines.format(*each).replace("ITEMS", str(items)) for each in (("ITEMS", "pass"), LEAVE_OUT[how])
    )
    begun = items.index("slow") + 1
    instance_id = crash_in(stack, deploy, before, begun)
    deploy(after, wait=False)
    assert f"step pay#{begun}" in stack.wait_status(instance_id, "paused").error
    assert stack.journal.events() == ["pay"] * begun

    if items[-1] != "slow":  # that the next item's call is a new one
        stack.client.resume(instance_id)
        until(lambda: "may have run already" in (stack.client.get(instance_id).error or ""))
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "completed")
    assert [each["to"] for each in stack.journal.read("pay")] == items


PAY = "ctx.step(pay, to, key=False)"
OTHER_LOOPS = {
    "map": f"list(map(lambda to: {PAY}, ITEMS))",
    "map of a helper": f"def one(to):;     {PAY}; list(map(one, ITEMS))",
    "recursion": f"def each(to, *rest):;     {PAY};     if rest: each(*rest); each(*ITEMS)",
}


@pytest.mark.parametrize("done", [[], ["ann"]], ids=["first", "second"])
@pytest.mark.parametrize("form", OTHER_LOOPS)
def test_so_it_does_in_other_forms_of_loop(stack, deploy, form, done):
    lines = OTHER_LOOPS[form]
    instance_id = crash_in(stack, deploy, lines.replace("ITEMS", str([*done, "slow", "bob"])), len(done) + 1)
    deploy(lines.replace("ITEMS", str([*done, "bob"])), wait=False)
    assert "the list may have changed" in stack.wait_status(instance_id, "paused").error
    assert [each["to"] for each in stack.journal.read("pay")] == [*done, "slow"]


@pytest.mark.parametrize("item", ["datetime.date(2026, 3, {n})", "{now} + {n}"])
def test_so_it_does_if_the_items_are_times(stack, deploy, item):
    items = [item.format(n=n, now=int(time.time())) for n in (1, 2, 3)]
    lines = "import datetime; for due in [{}]:;     ctx.step(pay, 'slow', due)"
    instance_id = crash_in(stack, deploy, lines.format(", ".join(items)), 1)
    deploy(lines.format(", ".join(items[1:])), wait=False)
    assert "the list may have changed" in stack.wait_status(instance_id, "paused").error
    assert paid(stack) == ["slow 0"]


CLOCKED = {
    "a number": "int(time.time())",
    "the time of day": "time.strftime('%H:%M:%S')",
    "an optional value": "None if to == 'ann' else 'x', int(time.time())",
    "an offset": "int(time.time()) + 86400 * len(to)",
    "a text": "f'{to}-{int(time.time())}.csv'",
}
MAY_HIDE = {"slow": ("the time of day", "an offset", "a text"), "ann": ("an offset", "a text")}
"""By the first item. A second round shows that the time of day is the same for all."""


@pytest.mark.parametrize(
    ("items", "payments"),
    [(["slow", "bob"], ["slow 0", "slow 0", "bob 1"]), (["ann", "slow"], ["ann 0", "slow 1", "slow 1"])],
    ids=["first", "second"],
)
@pytest.mark.parametrize("shape", CLOCKED)
def test_a_clock_that_counts_seconds_is_not_taken_for_another_item(stack, deploy, shape, items, payments):
    lines = f"import time; for to in {items}:;     ctx.step(pay, to, [{CLOCKED[shape]}])"
    instance_id = crash_in(stack, deploy, lines, items.index("slow") + 1)
    crashed = int(time.time())
    until(lambda: int(time.time()) > crashed)
    deploy(f"{lines}; pass", wait=False)
    if shape in MAY_HIDE[items[0]]:
        assert "may hide which item" in stack.wait_status(instance_id, "paused").error
        stack.client.resume(instance_id)
    stack.wait_status(instance_id, "waiting")
    assert paid(stack) == payments


HIDING = {
    "seconds": "int(time.time()) + n * 86400",
    "a few seconds": "time.time() + n",
    "a date": "datetime.datetime.now() - datetime.timedelta(days=n)",
    "a text with the time": "f'{n}-{time.time()}'",
    "a text with a UUID": "f'{n}/{uuid.uuid4()}'",
}


@pytest.mark.parametrize("done", [[], [9, 8]], ids=["first", "third"])
@pytest.mark.parametrize("shape", HIDING)
def test_an_item_inside_a_value_that_varies_does_not_give_its_key_to_the_next(stack, deploy, shape, done):
    lines = f"import datetime, time, uuid; quick = iter({done}); def send(*_): pay(next(quick, 'slow')); "
    lines += f"for index, n in enumerate(ITEMS):;     ctx.step(send, {HIDING[shape]}, index)"
    instance_id = crash_in(stack, deploy, lines.replace("ITEMS", str([*done, 1, 2])), len(done) + 1)
    crashed = int(time.time())
    until(lambda: int(time.time()) > crashed)
    deploy(lines.replace("ITEMS", str([*done, 2])), wait=False)
    assert "may hide which item" in stack.wait_status(instance_id, "paused").error
    assert len(paid(stack)) == len(done) + 1

    deploy(lines.replace("ITEMS", str([*done, 1, 2])))
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "waiting")
    keys = [int(each.split()[1]) for each in paid(stack)]
    assert keys[len(done) :] == [len(done), len(done), len(done) + 1]


@pytest.mark.parametrize("value", ["time.time() + n", "n or str(uuid.uuid4())"])
@pytest.mark.parametrize("made", ["await ctx.step(send, VALUE)", "await asyncio.create_task(one(n))"])
def test_nor_does_it_if_the_next_is_the_present_time_or_a_new_uuid(stack, deploy, value, made):
    lines = "import time, uuid; def send(_): pay('slow'); async def one(n): await ctx.step(send, VALUE); "
    lines = f"{lines}for n in ITEMS:;     {made}".replace("VALUE", value)
    instance_id = crash_in(stack, deploy, lines.replace("ITEMS", "[86400, 0]"), 1)
    deploy(lines.replace("ITEMS", "[0]"), wait=False)
    assert until(lambda: {stack.client.get(instance_id).status} & {"paused", "waiting"}) == {"paused"}
    assert paid(stack) == ["slow 0"]


def test_an_expiry_that_all_rounds_share_hides_no_item(stack, deploy):
    lines = "import time; end = time.time() + 60; for to in ['ann', 'slow']:;     ctx.step(pay, to, end)"
    instance_id = crash_in(stack, deploy, lines, 2)
    deploy(f"{lines}; pass", wait=False)
    stack.wait_status(instance_id, "waiting")
    assert paid(stack) == ["ann 0", "slow 1", "slow 1"]


def test_resumes_take_an_edited_loop_to_its_end(stack, deploy):
    lines = "for to in ['slow', 'bob', 'cy']:;     ctx.step(pay, to, 'UNIT'); return"
    instance_id = crash_in(stack, deploy, lines.replace("UNIT", "usd"), 1)
    deploy(lines.replace("UNIT", "eur"), wait=False)
    assert "the list may have changed" in stack.wait_status(instance_id, "paused").error
    stack.client.resume(instance_id)
    until(lambda: "no longer comes to it" in (stack.client.get(instance_id).error or ""))
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "completed")
    assert paid(stack) == ["slow 0", "slow 1", "bob 2", "cy 3"]


def test_a_cancel_after_a_crash_finishes_only_the_tasks_steps_that_had_begun(stack):
    async def job(ctx, body):
        await asyncio.gather(pay_when_told(ctx, "slow"), pay_when_told(ctx, "late"))

    app = App()
    app.process(job)
    worker = stack.embed(app)
    instance_id = stack.client.start(job, {}).id
    stack.journal.wait("pay")
    until(lambda: stack.client.get(instance_id).waits)
    worker.stop(grace=0)
    stack.client.send_callback(instance_id, "paid")
    stack.client.cancel(instance_id)
    stack.journal.open("go")
    stack.embed(app)
    stack.wait_status(instance_id, "cancelled")
    assert paid(stack) == ["slow 0", "slow 0"]


def test_dropping_the_last_of_a_lists_tasks_pauses_at_the_end_if_its_step_is_done(stack, deploy):
    lines = "async def one(to): await ctx.step(pay, to); await asyncio.gather(*map(one, ITEMS)); return"
    worker = deploy(lines.replace("ITEMS", "['slow', 'bob']"))
    instance_id = stack.client.start("job", {}).id
    until(lambda: any(each.state == "done" for each in stack.client.get(instance_id).steps))
    worker.stop(grace=0)
    stack.journal.open("go")
    deploy(lines.replace("ITEMS", "['slow']"), wait=False)
    assert until(lambda: {stack.client.get(instance_id).status} & {"paused", "completed"}) == {"paused"}
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "completed")
    assert len(stack.journal.read("pay", to="bob")) == 1
