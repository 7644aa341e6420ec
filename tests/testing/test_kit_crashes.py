"""The kit's crash test: what it catches, what it lets pass, and that its crashes are real."""

import asyncio
import itertools
import threading
import time
import uuid
from dataclasses import dataclass, field

import pytest

from tests.support.journal import until
from worker import App, InstanceCancelledError, StepInterruptedError, current_step, step
from worker.testing import CrashTestError


@dataclass
class Bank:
    charges: list = field(default_factory=list)
    keys: set = field(default_factory=set)

    def clear(self):
        self.charges.clear()
        self.keys.clear()


def charge_blindly(bank, amount):
    bank.charges.append(amount)


def charge(bank, amount):
    if current_step().idempotency_key not in bank.keys:
        bank.keys.add(current_step().idempotency_key)
        bank.charges.append(amount)
    return amount


def echo(value=None):
    return value


@pytest.fixture(autouse=True)
def no_errors_or_threads_are_left(caplog):
    before = set(threading.enumerate())
    yield
    errors = [each for each in caplog.get_records("call") if each.levelname == "ERROR"]
    assert not [each.getMessage() for each in errors if getattr(each, "event", "") != "failed"]
    until(lambda: set(threading.enumerate()) <= before, lambda: f"threads to end: {threading.enumerate()}", 5)


@pytest.fixture
def bank():
    return Bank()


@pytest.fixture
def crash(worker_kit, bank):
    """Crash-test a function as a process that gets one message, and must make these charges."""

    def run(function, charges=(), options=None, **keywords):
        app = App()
        app.process(name="pay", **options or {})(function)
        kit = worker_kit(app)
        return kit.crash_test(
            lambda: kit.send("pay", 0).result(),
            reset=bank.clear,
            check=lambda: sorted(bank.charges) == list(charges),
            **keywords,
        )

    return run


def test_catches_a_step_that_is_not_idempotent(crash, bank):
    with pytest.raises(CrashTestError, match="the check failed") as caught:
        crash(lambda ctx, _: ctx.step(charge_blindly, bank, 5), [5])
    assert caught.value.boundary == "after step charge_blindly#1 in pay"
    assert bank.charges == [5, 5]


def test_passes_that_step_with_the_idempotency_key_and_crashes_at_every_boundary(worker_kit, bank):
    app, seen, calls = App(), [], []

    @app.on_startup
    def count_workers():
        calls.append("start")

    @app.process
    def pay(ctx, amount):
        try:
            ctx.step(lambda: calls.append("step") or charge(bank, amount))
        except Exception:
            calls.append("handler")
        calls.append("between")
        ctx.publish("paid", amount)

    def check():
        assert bank.charges == [5]
        assert [each.data for each in kit.published()] == [5]
        (instance,) = kit.instances()
        duplicates = app.client().stats()["processes"]["pay"]["duplicates"]
        seen.append(
            (" ".join(calls), instance.details().recoveries, duplicates, len(kit.published(repeats=True)))
        )

    kit = worker_kit(app)
    tried = kit.crash_test(lambda: kit.send(pay, 5), reset=lambda: (bank.clear(), calls.clear()), check=check)
    assert seen[0] == ("start step between", 0, 0, 1)
    runs = dict(zip(tried, seen[1:], strict=True))
    # What ran, the recoveries, the duplicates and the publishes.
    exact = {
        "before the first checkpoint of pay": ("start start step between", 0, 0, 1),
        "after the first checkpoint of pay": ("start start step between", 1, 1, 1),
        "before the confirm of a message from queue pay": ("start start step between", 1, 1, 1),
        "after the confirm of a message from queue pay": ("start start step between", 1, 0, 1),
        "before step <lambda>#1 in pay": ("start start step between", 1, 0, 1),
        "after step <lambda>#1 in pay": ("start step start step between", 1, 0, 1),
        "before the checkpoint of step <lambda>#1 in pay": ("start step start step between", 1, 0, 1),
        "after the checkpoint of step <lambda>#1 in pay": ("start step start between", 1, 0, 1),
        "before the checkpoint of ctx.publish#1 in pay": ("start step between start between", 1, 0, 1),
        "after the checkpoint of ctx.publish#1 in pay": ("start step between start between", 1, 0, 1),
    }
    assert {name: runs[name] for name in exact} == exact
    assert (runs["before the publish to paid"][3], runs["after the publish to paid"][3]) == (1, 2)
    assert runs["before the last checkpoint of pay"][1] == 1
    assert runs["after the last checkpoint of pay"][:2] == ("start step between start", 0)
    assert kit.instances() == []


@pytest.mark.parametrize(
    "options",
    [
        {"confirm": "on_completion"},
        {"confirm": "manual"},
        {"first_checkpoint": "manual"},
        {"serial": True},
    ],
    ids=str,
)
def test_other_orders_of_confirm_and_checkpoint_lose_nothing(crash, bank, options):
    async def pay(ctx, _):
        await ctx.step(charge, bank, 5)
        await ctx.confirm()

    assert "after the confirm of a message from queue pay" in crash(pay, [5], options)


def test_confirming_first_loses_a_message_unless_that_is_allowed(crash, bank):
    def pay(ctx, _):
        ctx.step(charge, bank, 5)

    with pytest.raises(CrashTestError, match=r"the message is lost.*allow_loss") as caught:
        crash(pay, [5], {"confirm": "before_checkpoint"})
    assert caught.value.boundary == "after the confirm of a message from queue pay"
    assert "after step charge#1 in pay" in crash(pay, [5], {"confirm": "before_checkpoint"}, allow_loss=True)


def test_catches_a_message_with_no_key_starting_twice(worker_kit, bank):
    app = App()
    app.process(name="pay")(lambda ctx, amount: ctx.step(charge, bank, amount))
    kit = worker_kit(app)
    with pytest.raises(CrashTestError, match="with a crash after the first checkpoint of pay"):
        kit.crash_test(
            lambda: kit.send("pay", 5, message_id=""), reset=bank.clear, check=lambda: bank.charges == [5]
        )


def test_an_at_most_once_step_is_never_repeated(worker_kit, bank):
    app, outcomes = App(), set()

    @app.process
    def pay(ctx, amount):
        try:
            ctx.step(step(at_most_once=True)(charge_blindly), bank, amount)
        except StepInterruptedError:
            return "unknown"
        return "paid"

    kit = worker_kit(app)
    kit.crash_test(lambda: outcomes.add((kit.send(pay, 5).result(), len(bank.charges))), reset=bank.clear)
    assert outcomes == {("paid", 1), ("unknown", 0), ("unknown", 1)}


@pytest.mark.slow
def test_waits_children_requests_and_a_cancel_survive_every_crash(worker_kit, bank):
    app = App()

    @app.process
    async def price(ctx, item):
        return await ctx.request("prices", item)

    @app.process(partitions=2)
    def buy(ctx, item):
        amount = ctx.spawn(price, item).result()
        ctx.receive("approved", "case-1")
        ctx.sleep("1d")
        try:
            ctx.receive("shipped")
        except InstanceCancelledError:
            ctx.step(charge, bank, -amount)

    def scenario():
        order = kit.send(buy, ["tea"])
        kit.answer(*kit.published("prices"), 5)
        kit.send_callback(order, "approved", correlation_id="case-1")
        order.skip_timer()
        order.cancel()
        assert [each.status() for each in kit.instances()] == ["cancelled", "completed"]

    kit = worker_kit(app)
    tried = kit.crash_test(scenario, reset=bank.clear, check=lambda: bank.charges == [-5])
    assert {
        "after the first checkpoint of child price",
        "before the write that stores an answer for price",
        "after the write that gives buy a child's result",
        "after the checkpoint of ctx.receive(approved)#1 in buy",
        "after the checkpoint of ctx.sleep#1 in buy",
        "after the claim that resumes buy (occurrence 4)",  # it closes the timer
        "after step charge#1 in buy",
    } <= set(tried)


def test_catches_another_path_on_resume_though_the_check_passes(crash, bank):
    def pay(ctx, _):
        # As with random() or the clock, but sure to differ.
        ctx.step(step(name="tails" if ctx.recovered else "heads")(echo))
        ctx.step(charge, bank, 5)

    with pytest.raises(
        CrashTestError, match="first came to step heads#1, it then came to step tails#1"
    ) as caught:
        crash(pay, [5])
    assert caught.value.boundary == "before step heads#1 in pay"
    assert "check failed" not in str(caught.value)
    assert "after step heads#1 in pay" in crash(pay, [5], same_path=False)


def test_catches_a_resumed_run_that_ends_early(crash):
    async def pay(ctx, _):
        if not ctx.recovered:
            await ctx.step(echo)

    with pytest.raises(CrashTestError, match="first came to step echo#1, it then ended"):
        crash(pay)


@pytest.mark.parametrize("unstable", [time.time_ns, uuid.uuid4])
def test_catches_arguments_that_differ_on_resume(crash, unstable):
    with pytest.raises(CrashTestError, match=r"echo#1 kept its idempotency key, but argument 1\['at'\] was"):
        crash(lambda ctx, _: ctx.step(echo, {"amount": 5, "at": unstable()}))


def test_a_step_whose_outcome_was_not_stored_may_lead_elsewhere(worker_kit):
    app, tosses = App(), []

    @step(checkpoint=False)
    def toss():
        tosses.append(None)
        return len(tosses)

    @app.process
    def play(ctx, _):
        number = ctx.step(toss)
        ctx.step(step(name=f"side-{number}")(lambda *_: None), number, object(), float("nan"))

    kit = worker_kit(app)
    assert "after step side-1#1 in play" in kit.crash_test(
        lambda: kit.send(play, 0).result(), reset=tosses.clear
    )


@pytest.mark.slow
def test_steps_awaited_together_raise_no_false_alarm(crash, bank):
    turns = itertools.count()

    async def slow(amount):
        for _ in range(200 * ((next(turns) // 2 + amount) % 2)):  # which ends first keeps changing
            await asyncio.sleep(0)
        return amount

    async def pay(ctx, _):
        async def branch(amount):
            await ctx.step(slow, amount)
            await ctx.step(charge, bank, amount)

        await asyncio.gather(branch(1), branch(2), ctx.step(charge, bank, 3), ctx.step(charge, bank, 4))

    assert {"after step charge#1@branch:2 in pay", "after step charge#2 in pay"} <= set(
        crash(pay, [1, 2, 3, 4])
    )


def test_restarting_raises_no_false_alarm(crash, bank):
    def pay(ctx, number):
        ctx.step(charge, bank, number)
        if number == 0:
            ctx.restart(1)
        ctx.step(echo)

    assert {"after the restart of pay", "after step charge#1 in pay (occurrence 2)"} <= set(
        crash(pay, [0, 1])
    )


def test_a_test_that_proves_nothing_is_an_error(worker_kit):
    app, flags = App(), []

    @app.process
    def once(ctx, body: dict):
        if not ctx.step(lambda: bool(flags)):
            ctx.step(echo)

    async def check():
        pass

    kit = worker_kit(app)
    for scenario in (lambda: None, lambda: kit.send(once, b"{")):
        with pytest.raises(CrashTestError, match="ran no process"):
            kit.crash_test(scenario)
    with pytest.raises(CrashTestError, match=r"with no crash: the check failed.*must be a plain def"):
        kit.crash_test(lambda: kit.send(once, {}), check=check)
    with pytest.raises(CrashTestError, match=r"only the first run .* before step echo#1"):
        kit.crash_test(lambda: kit.send(once, {}), check=lambda: flags.append(1))
