"""Calls that one line makes are told apart by their arguments, less those that vary by themselves."""

import asyncio
import itertools
import random
import time
import uuid
from datetime import datetime

import pytest

from tests.process.test_retrying import failed, retried, shaky
from tests.support.deploys import Payee, crash_in, go_on, hand_over_after, paid
from tests.support.journal import is_open, note, until
from worker import App, Retry, StepError, current_step, step

BESIDE = {
    "alone": "ctx.step(pay, to)",
    "a plain object": "ctx.step(pay, Payee(to))",
    "the time": "ctx.step(pay, to, __import__('time').time())",
    "a new UUID": "ctx.step(pay, to, str(__import__('uuid').uuid4()))",
}


def loop(form, *payees):
    return f"payees = {list(payees)}; for to in payees:;     {BESIDE[form]}"


def twice(form, *payees):
    return "; ".join(f"to = '{each}'; {BESIDE[form]}" for each in payees)


def paused(stack, instance_id):
    return until(
        lambda: "the list may have changed" in str((found := stack.client.get(instance_id)).error) and found
    )


@pytest.mark.parametrize("lines", [loop, twice])
@pytest.mark.parametrize("form", BESIDE)
def test_an_item_put_before_one_in_flight_never_gets_its_idempotency_key(stack, deploy, form, lines):
    instance_id = crash_in(stack, deploy, lines(form, "slow", "last"), 1)
    deploy(lines(form, "new", "slow", "last"), wait=False)
    assert "an idempotency key of its own" in paused(stack, instance_id).error
    assert paid(stack) == ["slow 0"]

    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "waiting")
    stack.client.send_callback(instance_id, "go")
    stack.wait_status(instance_id, "completed")
    assert paid(stack) == ["slow 0", "new 1", "slow 0", "last 2"]


@pytest.mark.parametrize("lines", [loop, twice])
@pytest.mark.parametrize("form", BESIDE)
def test_the_item_after_a_removed_one_does_not_get_its_outcome(stack, deploy, form, lines):
    instance_id = hand_over_after(stack, deploy, lines(form, "slow", "last"))
    deploy(lines(form, "last"), wait=False)
    stack.client.resume(instance_id)
    paused(stack, instance_id)

    deploy(lines(form, "slow", "last"))
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "waiting")
    assert paid(stack) == ["slow 0", "last 1"]


@pytest.mark.parametrize("payees", ["a", "ab"])
@pytest.mark.parametrize(
    "value",
    [
        "__import__('uuid').uuid4()",
        "__import__('time').time()",
        "__import__('sys').modules['billing'].__dict__.setdefault('client', Payee('token {}'))",
    ],
)
def test_a_deploy_does_not_pause_a_loop_for_what_varies_by_itself(stack, deploy, value, payees):
    before, after = (
        f"v = {value.format(n)}; for to in '{payees}':;     ctx.step(pay, to, v)" for n in (1, 2)
    )
    go_on(stack, deploy, before, after, "completed")
    assert len(paid(stack)) == len(payees)


@pytest.mark.parametrize("payees", ["a", "ab"])
@pytest.mark.parametrize("value", ["__import__('datetime').date(2026, 1, {})", "'2026-01-0{}T10:00'"])
def test_another_date_pauses_only_where_it_may_be_the_item(stack, deploy, value, payees):
    before, after = (
        f"v = {value.format(n)}; for to in '{payees}':;     ctx.step(pay, to, v)" for n in (1, 2)
    )
    found = go_on(stack, deploy, before, after, "paused" if payees == "a" else "completed")
    if payees == "a":
        stack.client.resume(found.id)
        stack.wait_status(found.id, "completed")
    assert len(paid(stack)) == len(payees)


def test_a_value_that_all_rounds_share_can_be_edited(stack, deploy):
    before, after = (f"rate = {n}; for to in 'ab':;     ctx.step(pay, to, rate)" for n in (1, 2))
    go_on(stack, deploy, before, after, "completed")
    assert paid(stack) == ["a 0", "b 1"]


def test_one_resume_says_that_all_rounds_were_only_edited(stack, deploy):
    found = go_on(stack, deploy, loop("alone", *"abc"), loop("alone", *"ABC"), "paused")
    assert "takes the two for one call" in found.error
    stack.client.resume(found.id)
    stack.wait_status(found.id, "completed")
    assert paid(stack) == ["a 0", "b 1", "c 2"]


def test_a_step_added_above_a_loop_with_varying_arguments_goes_on(stack, deploy):
    lines = loop("a new UUID", *"ab")
    go_on(
        stack, deploy, lines, f"ctx.sleep(0.01); ctx.step(note, 'new'); {lines}; ctx.sleep(0.02)", "completed"
    )
    assert stack.journal.events() == ["pay", "pay", "new"]


def test_comments_quotes_and_line_breaks_are_no_edits(stack, deploy):
    before = "ctx.step(pay, 'slow', object()); ctx.step(pay, 'last', object())"
    after = (
        'ctx.step(\npay,  # the first\n"slow", object(),\n); ctx.step(pay, "last", object())  # it\'s last'
    )
    instance_id = hand_over_after(stack, deploy, before)
    deploy(after, wait=False)
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "waiting")
    assert paid(stack) == ["slow 0", "last 1"]


def test_a_retry_that_skips_the_failed_item_does_not_give_the_next_its_key(stack):
    skipped = []

    def job(ctx, body):
        for item in "abcd":
            if item not in skipped:
                ctx.step(shaky, item)
        ctx.sleep(0.01)

    stack.journal.open("a", "c", "d")
    instance_id = failed(stack, job)
    skipped.append("b")
    stack.client.retry(instance_id)
    paused(stack, instance_id)
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "completed")
    assert stack.journal.events() == list("abcd")
    assert len({each["key"] for each in stack.journal.read()}) == 4


def ship(item, *_):
    note("ship", item=getattr(item, "name", item), key=current_step().idempotency_key)


class Parcel(Payee):
    def ship(self):
        ship(self)


def in_a_closure(ctx, item):
    def send():
        ship(item)

    return ctx.step(send)


def ship_last(values):
    ship(list(values)[-1])


SHIPPING = {
    "a closure": in_a_closure,
    "a nested object": lambda ctx, item: ctx.step(lambda box: ship(box.name), Payee(Payee(item))),
    "the 40th value": lambda ctx, item: ctx.step(ship_last, [*range(39), item]),
    "the end of a text": lambda ctx, item: ctx.step(lambda text: ship(text.strip()), " " * 2000 + item),
    "the time": lambda ctx, item: ctx.step(ship, item, datetime.now()),
    "a new UUID": lambda ctx, item: ctx.step(ship, item, uuid.uuid4()),
    "a plain object": lambda ctx, item: ctx.step(ship, Payee(item)),
    "a method": lambda ctx, item: ctx.step(Parcel(item).ship),
}


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize("form", SHIPPING)
def test_a_retried_item_does_not_take_the_place_of_one_that_was_shipped(stack, form, together):
    async def job(ctx, body):
        errors, ready = [], []
        for item in "ab":
            try:
                await ctx.step(shaky, item)
                ready.append(item)
            except StepError as error:
                errors.append(error)
        if together:
            await asyncio.gather(*[SHIPPING[form](ctx, item) for item in ready])
        for item in () if together else ready:
            await SHIPPING[form](ctx, item)
        if errors:
            raise errors[0]
        await ctx.sleep(0.01)

    stack.journal.open("b")
    instance_id = failed(stack, job)
    stack.journal.open("a")
    stack.client.retry(instance_id)
    if settled(stack, instance_id) == "paused":
        assert len(stack.journal.read("ship")) == 1
        stack.client.resume(instance_id)
    stack.wait_status(instance_id, "completed")
    assert [each["item"] for each in stack.journal.read("ship")] == ["b", "a"]


@pytest.mark.parametrize("cause", ["a step", "a mistake in the code"])
@pytest.mark.parametrize("form", SHIPPING)
@pytest.mark.parametrize("changes", [True, False])
def test_a_finally_call_is_made_again_if_the_retry_changes_what_it_says(stack, form, cause, changes):
    def job(ctx, body):
        status = "failed"
        try:
            if cause == "a step":
                ctx.step(shaky, "mended")
            elif not is_open("mended"):
                raise KeyError
            status = "done" if changes else status
        finally:
            SHIPPING[form](ctx, status)
        ctx.sleep(0.01)

    retried(stack, failed(stack, job), "mended")
    assert [each["item"] for each in stack.journal.read("ship")] == ["failed", "done"][: 1 + changes]


def test_a_total_that_a_retry_has_changed_pauses_though_it_comes_with_the_time(stack):
    def job(ctx, body):
        errors = []
        try:
            ctx.step(shaky, "a")
        except StepError as error:
            errors.append(error)
        ctx.step(ship, len(errors), time.time())
        if errors:
            raise errors[0]
        ctx.sleep(0.01)

    found = retried(stack, failed(stack, job), "a", status="paused")
    stack.client.resume(found.id)
    stack.wait_status(found.id, "completed")
    assert [each["item"] for each in stack.journal.read("ship")] == [1, 0]


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
@pytest.mark.parametrize("varying", [time.time, uuid.uuid4, random.random])
def test_each_item_keeps_its_own_outcome_in_the_resumes_after_a_retry(stack, varying):
    def label(item, _):
        return item

    async def job(ctx, body):
        ends = await asyncio.gather(*[ctx.step(shaky, item) for item in "ab"], return_exceptions=True)
        ready = [item for item, end in zip("ab", ends, strict=True) if not isinstance(end, StepError)]
        labels = await asyncio.gather(*[ctx.step(label, item, varying()) for item in ready])
        if len(ready) < 2:
            raise ends[0]
        await ctx.sleep(0.01)
        return labels

    stack.journal.open("b")
    instance_id = failed(stack, job)
    stack.journal.open("a")
    stack.client.retry(instance_id)
    if settled(stack, instance_id) == "paused":
        stack.client.resume(instance_id)
    assert stack.wait_status(instance_id, "completed").result == ["a", "b"]


def test_a_resume_gets_past_a_pause_in_tasks_that_a_retry_has_renumbered(stack):
    def label(item, _):
        return item

    async def job(ctx, body):
        async def one(item):
            await ctx.step(lambda: ship(item))
            return await ctx.step(label, item, random.random())

        ends = await asyncio.gather(*[ctx.step(shaky, item) for item in "abc"], return_exceptions=True)
        ready = [item for item, end in zip("abc", ends, strict=True) if not isinstance(end, StepError)]
        labels = await asyncio.gather(*map(one, ready))
        if len(ready) < 3:
            raise ends[0]
        await ctx.sleep(0.01)
        return labels

    for item in "bc":
        stack.journal.open(item)
    instance_id = failed(stack, job)
    stack.journal.open("a")
    stack.client.retry(instance_id)
    if settled(stack, instance_id) == "paused":
        stack.client.resume(instance_id)
    assert settled(stack, instance_id) == "completed", stack.client.get(instance_id).error
    assert stack.client.get(instance_id).result == list("abc")
    assert sorted(each["item"] for each in stack.journal.read("ship")) == list("abc")


NUMBERS = {
    "counter": lambda run: [(6 * run + n) % 7 for n in range(6)],
    "random": lambda _: [random.randrange(5) for _ in range(6)],
    "by chance the same in two rehearsals": lambda run: [
        (n + run) % (6 if run < 4 else run + 3) for n in range(6)
    ],
}


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize("kind", NUMBERS)
def test_small_numbers_that_vary_swap_no_outcomes_in_unchanged_code(stack, kind, together):
    runs = itertools.count()

    def label(box, _):
        note("label", name=box["name"]())
        return box["name"]()

    async def job(ctx, body):
        boxes = [{"name": lambda name=name: name} for name in "abcdef"]
        numbers = iter(NUMBERS[kind](next(runs)))
        if together:
            labels = await asyncio.gather(*[ctx.step(label, box, next(numbers)) for box in boxes])
        else:
            labels = [await ctx.step(label, box, next(numbers)) for box in boxes]
        await ctx.sleep(0.01)
        return labels

    app = App()
    app.process(job)
    stack.embed(app)
    assert stack.wait_status(stack.client.start(job, {}).id, "completed").result == list("abcdef")
    assert len(stack.journal.read("label")) == 6


IDS = [uuid.uuid4() for _ in range(3)]


def resumed_loop(stack, arguments, before, after, status, together=False):
    """The same code reads another list when it wakes, and is on another host."""

    def send(*given):
        note("sent", given=list(map(str, given)))

    async def job(ctx, body):
        items, host = (after, "south") if is_open("later") else (before, "north")
        if together:
            await asyncio.gather(*[ctx.step(send, *arguments(item, host)) for item in items])
        else:
            for item in items:
                await ctx.step(send, *arguments(item, host))
        await ctx.receive("go")

    app = App()
    app.process(job)
    stack.embed(app)
    instance_id = stack.client.start(job, {}).id
    stack.wait_status(instance_id, "waiting")
    stack.journal.open("later")
    stack.client.send_callback(instance_id, "go")
    found = stack.wait_status(instance_id, status)
    assert len(stack.journal.read("sent")) == len(before)
    return found


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize(
    ("before", "after"), [([1, 2], [3, 4]), (["a"], ["b", "c"]), ("ab", "acd"), (IDS[:1], IDS[1:])]
)
@pytest.mark.parametrize(
    "arguments",
    [
        lambda item, host: [item],
        lambda item, host: [item, "EUR", host],
        lambda item, host: [{"id": item, "at": time.time(), "nonce": random.random()}],
    ],
)
def test_a_list_read_outside_a_step_pauses_unchanged_code(stack, arguments, before, after, together):
    assert "outside a step" in resumed_loop(stack, arguments, before, after, "paused", together).error


@pytest.mark.parametrize("items", ["a", "abc"])
@pytest.mark.parametrize(
    "arguments",
    [
        lambda item, host: [item, host],
        lambda item, host: [item, f"/{host}/{item}"],
        lambda item, host: [f"{item} {random.random()}"],
        lambda item, host: [uuid.uuid4()],
        lambda item, host: [int(time.time()) + 1000 * ord(item) + 60 * (host == "south")],
    ],
)
def test_the_same_list_goes_on_with_what_differs_between_hosts(stack, arguments, items):
    resumed_loop(stack, arguments, items, items, "completed")


def test_a_loop_that_only_names_its_host_goes_on_elsewhere_after_one_round(stack):
    def job(ctx, body):
        for _ in range(2):
            ctx.step(note, "south" if is_open("later") else "north")
            ctx.receive("go")

    app = App()
    app.process(job)
    stack.embed(app)
    instance_id = stack.client.start(job, {}).id
    stack.wait_status(instance_id, "waiting")
    stack.journal.open("later")
    for _ in range(2):
        stack.client.send_callback(instance_id, "go")
    stack.wait_status(instance_id, "completed")
    assert stack.journal.events() == ["north", "south"]


@pytest.mark.parametrize("draws", ["abbbbbb", "abaab"])
def test_a_choice_that_comes_out_the_same_in_several_rehearsals_is_no_item(stack, draws):
    choices = itertools.chain(draws, itertools.cycle("ab"))
    resumed_loop(stack, lambda item, host: [next(choices)], "a", "a", "completed")


@pytest.mark.parametrize("items", ["ab", IDS, [int(time.time()) - 600, int(time.time()) - 300]])
def test_the_worker_warns_where_it_cannot_tell_another_item_from_another_host(stack, caplog, items):
    found = resumed_loop(stack, lambda item, host: [item, "EUR"], items[:1], items[1:2], "completed")
    assert f"instance {found.id} calls step send" in caplog.text
    assert "That is wrong if the list has changed" in caplog.text


def test_and_where_the_list_is_another_at_each_read(stack, caplog):
    newest = itertools.count()
    resumed_loop(stack, lambda item, host: [next(newest)], "ab", "ab", "completed")
    assert "That is wrong if the list has changed" in caplog.text


def test_a_decorator_around_a_helper_with_unread_arguments_goes_on_after_one_resume(stack, deploy):
    helper = "def helper(to): ctx.step(pay, to, object())"
    calls = "helper('slow'); helper('last')"
    decorator = "def logged(f):;     def wrapper(to): return f(to);     return wrapper"
    instance_id = crash_in(stack, deploy, f"{helper}; {calls}", 1)
    deploy(f"{decorator}; @logged; {helper}; {calls}", wait=False)
    if until(lambda: {stack.client.get(instance_id).status} & {"paused", "waiting"}) == {"paused"}:
        stack.client.resume(instance_id)
    stack.wait_status(instance_id, "waiting")
    assert paid(stack) == ["slow 0", "slow 0", "last 1"]


def settled(stack, instance_id):
    return until(lambda: {stack.client.get(instance_id).status} & {"paused", "completed", "failed"}).pop()


@pytest.mark.parametrize("in_finally", [False, True])
def test_a_round_whose_call_a_retry_has_changed_leaves_the_later_rounds_done(stack, in_finally):
    def book(ctx, item, status):
        ctx.step(ship, f"{item} {status}", item)
        ctx.step(note, "tick")

    def job(ctx, body):
        errors, statuses = [], {}
        try:
            for item in "abcd":
                try:
                    ctx.step(shaky, item)
                    statuses[item] = "paid"
                except StepError as error:
                    statuses[item] = "failed"
                    errors.append(error)
                if not in_finally:
                    book(ctx, item, statuses[item])
            if errors:
                raise errors[0]
        finally:
            for item in statuses if in_finally else ():
                book(ctx, item, statuses[item])
        ctx.sleep(0.01)

    stack.journal.open(*"acd")
    instance_id = failed(stack, job)
    before = len(stack.journal.read())
    retried(stack, instance_id, "b", status="completed" if in_finally else "paused")
    if not in_finally:
        stack.client.resume(instance_id)
        stack.wait_status(instance_id, "completed")
    assert [each.get("item", each["event"]) for each in stack.journal.read()[before:]] == ["b", "b paid"]


def test_a_handler_that_runs_for_a_second_failure_with_other_arguments_pauses(stack):
    def job(ctx, body):
        try:
            ctx.step(shaky, "reserve")
            ctx.step(shaky, "send")
        except StepError as error:
            ctx.step(ship, "refund", error.message)
            raise

    retried(stack, failed(stack, job), "reserve", status="paused")
    assert len(stack.journal.read("ship")) == 1


def test_a_longer_loop_whose_items_cannot_be_told_apart_pauses_before_its_extra_call(stack):
    def job(ctx, body):
        errors, ready = [], []
        for item in "ab":
            try:
                ctx.step(shaky, item)
                ready.append(item)
            except StepError as error:
                errors.append(error)
        for item in ready:
            ctx.step(ship, f"{item}/{uuid.uuid4()}")
        if errors:
            raise errors[0]

    stack.journal.open("b")
    found = retried(stack, failed(stack, job), "a", status="paused")
    assert "may hide which item" in found.error
    stack.client.resume(found.id)
    until(lambda: "which item is new" in (stack.client.get(found.id).error or ""))
    assert len(stack.journal.read("ship")) == 1


@pytest.mark.parametrize("is_hidden", [False, True])
def test_a_shorter_loop_goes_on_only_if_its_items_can_be_told_apart(stack, is_hidden):
    def job(ctx, body):
        errors = {}
        for item in "abc":
            try:
                ctx.step(shaky, item)
            except StepError as error:
                errors[item] = error
        for item in errors:
            ctx.step(ship, *([f"{item}/{uuid.uuid4()}"] if is_hidden else [item, uuid.uuid4()]))
        if errors:
            raise ExceptionGroup("unpaid", list(errors.values()))

    found = retried(stack, failed(stack, job), "a", status="paused" if is_hidden else "failed")
    assert ("may hide which item" in found.error) == is_hidden
    assert len(stack.journal.read("ship")) == 3


def test_so_does_a_finally_call_whose_text_has_the_time(stack):
    def job(ctx, body):
        status = "failed"
        try:
            ctx.step(shaky, "a")
            status = "done"
        finally:
            ctx.step(ship, f"{status} at {time.time()}")

    assert "may hide" in retried(stack, failed(stack, job), "a", status="paused").error


@pytest.mark.parametrize("items", ["b", "ab"])
def test_a_clients_own_state_does_not_cost_a_retried_call_its_key(stack, items):
    class Gateway:
        def charge(self, item):
            self.token = uuid.uuid4().hex
            shaky(item)

    gateway = Gateway()
    charge = step(retry=Retry(attempts=1))(Gateway.charge)

    def job(ctx, body):
        for item in items:
            ctx.step(charge, gateway, item)

    stack.journal.open("a")
    instance_id = failed(stack, job)
    if len(items) > 1:
        del gateway.token  # as on a worker that has just started
    retried(stack, instance_id, "b")
    assert len({each["key"] for each in stack.journal.read("b")}) == 1


@pytest.mark.parametrize(("payees", "status"), [("ab", "completed"), ("nab", "paused")])
def test_an_argument_added_in_a_loop_goes_on_unless_the_list_has_changed_too(stack, deploy, payees, status):
    after = f"for to in '{payees}':;     ctx.step(pay, to, 'EUR')"
    go_on(stack, deploy, "for to in 'ab':;     ctx.step(pay, to)", after, status)
    assert paid(stack) == ["a 0", "b 1"]
