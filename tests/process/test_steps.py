"""Processes and steps, on a worker inside the test's own OS process."""

import asyncio
import enum
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from decimal import Decimal

import pytest
from pydantic import BaseModel
from tenacity import wait_fixed, wait_incrementing

from tests.support.journal import note, pass_gate, until
from worker import (
    App,
    DefinitionError,
    InstanceFailedError,
    Retry,
    StepError,
    UsageError,
    current_step,
    step,
)
from worker.model.limits import MAX_OUTCOME_BYTES
from worker.process import calls
from worker.runtime.execution import lanes


@dataclass
class Order:
    order_id: int
    amount: Decimal


class Colour(enum.Enum):
    RED = "red"


class Receipt(BaseModel):
    colour: Colour
    total: Decimal


def failure_of(handle):
    with pytest.raises(InstanceFailedError) as caught:
        handle.result(30)
    return caught.value.error


def test_a_def_process_runs_a_plain_message_through_its_steps(stack):
    app = App()

    def price(order: Order) -> Receipt:
        return Receipt(colour=Colour.RED, total=order.amount * 2)

    async def mail(receipt):
        await asyncio.sleep(0)
        return f"sent {receipt.total}"

    def called_process(ctx, receipt):
        return ctx.step(mail, receipt)

    @app.process(queue="orders", duplicate_key="order_id")
    def fulfil(ctx, order: Order):
        receipt = ctx.step(price, order)
        return [called_process(ctx, receipt), ctx.message.headers["tenant"], ctx.instance_id, ctx.recovered]

    stack.embed(app)
    stack.amqp.publish("orders", b'{"order_id": 7, "amount": 19.10}', headers={"tenant": "acme"})
    stack.wait_counts("fulfil", completed=1)

    found = stack.only()
    assert found.result == ["sent 38.20", "acme", found.id, False]
    assert found.duplicate_key == "7"
    assert [(each.name, each.state) for each in found.steps] == [("price#1", "done"), ("mail#1", "done")]
    assert [event.event for event in found.history if event.event != "confirmed"] == ["running", "completed"]
    assert "confirmed" in [event.event for event in found.history]


def test_async_steps_can_be_awaited_together_and_keep_their_identity(stack):
    app = App()
    together = asyncio.Barrier(3)

    async def square(number):
        await together.wait()
        await asyncio.sleep(0.03 * (3 - number))
        return number * number

    @app.process
    async def squares(ctx, numbers: list):
        return [*await asyncio.gather(*[ctx.step(square, n) for n in numbers]), await ctx.step(len, numbers)]

    stack.embed(app)
    handle = stack.client.start(squares, [1, 2, 3])
    assert handle.result(30) == [1, 4, 9, 3]
    outcomes = {each.name: each.outcome for each in stack.client.get(handle.id).steps}
    assert outcomes == {"square#1": 1, "square#2": 4, "square#3": 9, "len#1": 3}


def test_attempts_share_one_idempotency_key_and_see_saved_progress(stack):
    app = App()

    @step(retry=Retry(attempts=4, wait=wait_incrementing(0.01, 0.01)))
    def upload():
        this = current_step()
        note("upload", attempt=this.attempt, key=this.idempotency_key, progress=this.progress)
        this.save_progress(this.attempt * 10)
        if this.attempt < 3:
            raise ConnectionError("dropped")

    @step(retry=Retry(wait=0))
    async def index():
        this = current_step()
        note("index", key=this.idempotency_key, progress=this.progress)
        await this.save_progress("half")
        assert this.attempt == 2

    @app.process
    async def job(ctx, body):
        await ctx.step(upload)
        await ctx.step(index)

    stack.embed(app)
    stack.client.start(job, {}).result(30)
    uploads, indexes = stack.journal.read("upload"), stack.journal.read("index")
    assert [(each["attempt"], each["progress"]) for each in uploads] == [(1, None), (2, 10), (3, 20)]
    assert [each["progress"] for each in indexes] == [None, "half"]
    assert len({each["key"] for each in uploads}) == 1
    assert uploads[0]["key"] != indexes[0]["key"]
    assert [(each.attempts, each.progress) for each in stack.only().steps] == [(3, None), (2, None)]


def test_only_the_named_errors_are_retried_and_step_error_can_be_handled(stack):
    app = App()

    @step(retry=Retry(attempts=5, wait=wait_fixed(0), on=ConnectionError))
    def charge():
        note("charge")
        raise ValueError("card declined")

    @app.process
    def pay(ctx, body):
        try:
            ctx.step(charge)
        except StepError as error:
            return [error.step, error.error_type, error.message]

    stack.embed(app)
    assert stack.client.start(pay, {}).result(30) == ["charge", "ValueError", "card declined"]
    assert stack.journal.events() == ["charge"]


def test_a_failed_instance_keeps_its_checkpoint_and_retry_goes_on_from_the_failed_step(stack):
    app = App()
    broken = True

    @step(retry=Retry(attempts=2, wait=0))
    def charge():
        note("charge", key=current_step().idempotency_key)
        if broken:
            raise ConnectionError("gateway down")
        return "paid"

    @app.process
    def pay(ctx, body):
        ctx.step(note, "reserve")
        try:
            return ctx.step(charge)
        except StepError as error:
            raise RuntimeError("cannot pay") from error

    stack.embed(app)
    handle = stack.client.start(pay, {})
    assert failure_of(handle) == "RuntimeError: cannot pay"
    failed = stack.client.get(handle.id)
    assert 'raise ConnectionError("gateway down")' in failed.traceback
    assert 'raise RuntimeError("cannot pay")' in failed.traceback

    broken = False
    stack.client.retry(handle.id)
    assert handle.result(30) == "paid"
    assert stack.journal.events() == ["reserve", "charge", "charge", "charge"]
    assert len({entry["key"] for entry in stack.journal.read("charge")}) == 1
    assert stack.client.get(handle.id).error is None


def test_a_timeout_cancels_an_async_step(stack):
    app = App()

    @step(timeout=0.1, retry=Retry(attempts=1))
    async def slow():
        try:
            await asyncio.sleep(60)
        except asyncio.CancelledError:
            note("cancelled")
            raise

    @app.process
    async def job(ctx, body):
        await ctx.step(slow)

    stack.embed(app)
    assert "ran past its timeout of 0.1 s" in failure_of(stack.client.start(job, {}))
    assert stack.journal.events() == ["cancelled"]


def test_hung_threads_are_abandoned_and_take_no_room(stack, monkeypatch):
    monkeypatch.setattr(lanes, "MAX_HUNG_THREADS", 5)
    app = App()
    release = threading.Event()

    @step(timeout=0.05, retry=Retry(attempts=1))
    def hang():
        release.wait(60)
        try:
            current_step().save_progress("too late")
        except TimeoutError:
            note("refused")

    @app.process
    def job(ctx, body):
        return ctx.step(hang) if body["hang"] else "fine"

    stack.embed(app, concurrency=2)
    errors = [failure_of(stack.client.start(job, {"hang": True})) for _ in range(6)]
    assert all("is abandoned" in error for error in errors[:5])
    assert "5 of its timed-out threads still run" in errors[5]
    assert stack.client.start(job, {"hang": False}).result(30) == "fine"
    release.set()
    stack.journal.wait("refused", 5)


def test_steps_without_a_checkpoint_are_stored_together_before_the_next_one_begins(stack):
    app = App()

    def hold(gate):
        note(gate)
        pass_gate(gate)

    @app.process
    def job(ctx, body):
        ctx.step(step(name="cheap", checkpoint=False)(lambda: 1))
        ctx.step(step(name="cheap too", checkpoint=False)(lambda: hold("cheap")))
        ctx.step(step(name="dear")(lambda: hold("dear")))

    stack.embed(app)
    handle = stack.client.start(job, {})
    stack.journal.wait("cheap")
    assert stack.client.get(handle.id).steps == []
    stack.journal.open("cheap")
    stack.journal.wait("dear")
    states = {each.name: each.state for each in stack.client.get(handle.id).steps}
    assert states == {"cheap#1": "done", "cheap too#1": "done", "dear#1": "running"}
    stack.journal.open("dear")


@pytest.mark.parametrize(
    ("outcome", "cause"),
    [
        (lambda: object(), "a value of type object cannot be stored"),
        (lambda: Order(1, Decimal(1)), "annotate the return type"),
        (lambda: bytes(MAX_OUTCOME_BYTES + 1), "past the limit of 16 MiB"),
    ],
)
def test_an_outcome_that_cannot_be_stored_fails_its_step_once_by_name(stack, outcome, cause):
    app = App()

    def make():
        note("make")
        return outcome()

    @app.process
    def job(ctx, body):
        ctx.step(make)

    stack.embed(app)
    error = failure_of(stack.client.start(job, {}))
    assert error.startswith("StepError: step make failed")
    assert cause in error
    assert stack.journal.events() == ["make"]


def test_too_many_steps_fail_the_instance_with_the_fix(stack, monkeypatch):
    monkeypatch.setattr(calls, "MAX_STEPS", 20)
    app = App()

    @app.process
    def endless(ctx, body):
        while True:
            ctx.step(int)

    stack.embed(app)
    assert "more than 20 steps and waits: split the work with ctx.restart" in failure_of(
        stack.client.start(endless, {})
    )


@pytest.mark.parametrize(
    "error", [SystemExit(3), KeyboardInterrupt(), StopIteration(), asyncio.CancelledError()]
)
def test_no_exception_from_user_code_stops_the_worker(stack, error):
    app = App()

    def throw():
        raise error

    once = step(retry=Retry(attempts=1))(throw)

    @app.process
    def on_thread(ctx, body):
        return ctx.step(once) if body == [1] else throw() if body else "fine"

    @app.process
    async def on_loop(ctx, body):
        return await ctx.step(once) if body == [1] else throw() if body else "fine"

    stack.embed(app)
    for process in (on_thread, on_loop):
        assert failure_of(stack.client.start(process, [1])).startswith("StepError")
        assert failure_of(stack.client.start(process, [2]))
        assert stack.client.start(process, []).result(30) == "fine"


def test_calling_ctx_inside_a_step_is_a_clear_error(stack):
    app = App()

    @app.process
    def job(ctx, body):
        def outer():
            note("outer")
            ctx.step(int)

        ctx.step(outer)

    stack.embed(app)
    assert "step outer calls ctx" in failure_of(stack.client.start(job, {}))
    assert stack.journal.events() == ["outer"]
    with pytest.raises(UsageError, match="only inside a function that ctx.step is running"):
        current_step()


def test_a_worker_runs_no_more_than_its_concurrency(stack):
    app = App()
    now, most = 0, 0

    async def work():
        nonlocal now, most
        now += 1
        most = max(most, now)
        await asyncio.sleep(0.05)
        now -= 1

    @app.process
    async def job(ctx, body):
        await ctx.step(work)

    stack.embed(app, concurrency=4, prefetch=50)
    stack.amqp.publish("job", *[{}] * 40)
    stack.wait_counts("job", completed=40)
    assert most == 4


def test_hooks_let_steps_share_a_resource_on_their_own_loop(stack):
    app, shared = App(), {}

    @app.on_startup
    async def open_pool():
        shared["loop"] = asyncio.get_running_loop()

    @app.on_shutdown
    def close_pool():
        note("closed")

    async def use():
        note("using")
        await asyncio.sleep(0.3)
        note("used")
        return shared["loop"] is asyncio.get_running_loop()

    @app.process
    def job(ctx, body):
        return ctx.step(use)

    worker = stack.embed(app)
    assert worker.problems() == []
    handle = stack.client.start(job, {})
    stack.journal.wait("using")
    worker.stop()
    assert handle.result(1) is True
    assert stack.journal.events() == ["using", "used", "closed"]
    assert worker.problems() == ["the worker is not running"]


def test_a_worker_embeds_in_an_async_program_and_leaves_no_thread(stack):
    app = App()

    @app.process
    def job(ctx, body):
        return ctx.step(time.time) > 0

    async def program():
        async with app.worker(**stack.settings):
            with app.client(**stack.settings) as client:
                return await (await client.start_async(job, {})).result_async(30)

    before = set(threading.enumerate())
    assert asyncio.run(program()) is True
    until(lambda: set(threading.enumerate()) <= before, threading.enumerate)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duplicat_key": "id"}, 'no option duplicat_key (did you mean "duplicate_key"?)'),
        ({"confirm": "later"}, "confirm is 'later': give 'after_checkpoint'"),
        ({"duplicate_key_ttl": "soon"}, "duplicate_key_ttl is 'soon'"),
        ({"name": "a b"}, "the process name 'a b' is not allowed"),
        ({"version": 0}, "version is a whole number"),
        ({"duplicate_key": "header:"}, "names no header"),
        ({"serial": True, "partitions": 2}, "need partitions=1"),
        ({"serial": True, "first_checkpoint": "manual"}, 'need first_checkpoint="on_start"'),
    ],
)
def test_a_wrong_option_names_the_cause(options, message):
    app = App()
    with pytest.raises(DefinitionError) as caught:
        app.process(**{"name": "job"} | options)(lambda ctx, body: None)
        app.worker()
    assert message in str(caught.value)


def test_two_processes_cannot_share_a_queue():
    app = App()
    app.process(name="one", queue="orders")(lambda ctx, body: None)
    app.process(name="two", queue="orders")(lambda ctx, body: None)
    with pytest.raises(DefinitionError, match="both consume queue orders"):
        app.worker()


def test_tasks_that_call_the_same_steps_keep_their_own_outcomes_on_resume(stack):
    app = App()

    async def delay(number):
        await asyncio.sleep(0.05 * (3 - number))  # so that they go on in the reverse of a replay's order

    async def charge(number):
        note("charge", number=number)
        return number

    async def ship(ctx, number):
        await ctx.step(delay, number)
        return await ctx.step(charge, number)

    @app.process
    async def job(ctx, body):
        results = await asyncio.gather(*[ship(ctx, number) for number in (1, 2, 3)])
        await ctx.sleep(0.2)
        return results

    stack.embed(app)
    handle = stack.client.start(job, {})
    assert handle.result(30) == [1, 2, 3]
    assert [entry["number"] for entry in stack.journal.read("charge")] == [3, 2, 1]
    outcomes = {each.name: each.outcome for each in stack.client.get(handle.id).steps}
    assert outcomes["charge#1@ship:2"] == 2


def test_calling_ctx_from_another_thread_is_a_clear_error(stack):
    app = App()

    @app.process
    def job(ctx, body):
        with ThreadPoolExecutor() as pool:
            pool.submit(ctx.step, int).result()

    stack.embed(app)
    assert "ctx is used outside its process" in failure_of(stack.client.start(job, {}))


def test_a_step_that_outlives_its_worker_writes_nothing_and_its_instance_moves_at_once(stack):
    app = App()

    @app.process
    def job(ctx, body):
        try:
            return ctx.step(lambda: (note("step"), pass_gate("go"), threading.get_ident())[-1])
        finally:
            note("left")

    # With this lease and no takeover, only the stopping worker itself can free the instance.
    settings = {"lease": 600, "fast_takeover": False}
    worker = stack.embed(app, **settings)
    handle = stack.client.start(job, {})
    stack.journal.wait("step")
    worker.stop(grace=0)
    stack.journal.open("go")
    stack.journal.wait("left")
    assert stack.client.get(handle.id).steps == []
    stack.embed(app, **settings)
    handle.result(30)
    assert len(stack.journal.read("step")) == 2


@pytest.mark.parametrize("is_async", [False, True])
def test_an_outage_while_a_step_asks_for_its_key_costs_no_attempt_and_repeats_no_effect(stack, is_async):
    app, redis = App(), stack.proxy(stack.redis_server)

    def charge():
        if not stack.journal.read("began"):
            redis.stall()
        note("began")
        note("charged", key=current_step().idempotency_key)

    async def charge_async():
        charge()

    @app.process
    def job(ctx, body):
        ctx.step(step(retry=Retry(attempts=1), timeout=0.5)(charge_async if is_async else charge))

    stack.embed(app, redis_url=redis.address)
    handle = stack.client.start(job, {})
    stack.journal.wait("began")
    time.sleep(1)
    redis.flow()
    stack.wait_status(handle.id, "completed")
    assert stack.journal.events() == ["began", "began", "charged"]
