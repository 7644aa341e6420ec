"""Rate limits on steps."""

import asyncio
import signal
import sys
import time
import types

import pytest

from tests.apps import flowing
from tests.support.journal import note, pass_gate, until
from worker import (
    App,
    DefinitionError,
    InstanceFailedError,
    Limit,
    Retry,
    RetryLaterError,
    current_step,
    step,
)
from worker.model.settings import Settings
from worker.store import rate_limits
from worker.store.store import Store


def times(stack, event="call", **facts):
    return sorted(each["at"] for each in stack.journal.read(event, **facts))


def most_over(began, rate, burst=1):
    """Return by how many attempts any stretch of time passes the limit, with its stated slack."""
    excess, least = float("-inf"), float("inf")
    for number, at in enumerate(began):
        least = min(least, number - at * rate)
        excess = max(excess, number - at * rate - least + 1 - burst - 0.1 * rate)
    return excess


def limited_app(limit, **options):
    app = App()
    noted = step(name="call", limit=limit, **options)(lambda job: note("call", job=job))
    app.process(name="job")(lambda ctx, job: ctx.step(noted, job))
    return app


def test_the_check_of_these_tests_sees_an_excess():
    assert most_over([n / 10 for n in range(50)], 10) <= 0 < most_over([0, 1, 1.01, 1.02, 3], 10)


@pytest.mark.slow
@pytest.mark.alone
def test_three_workers_with_kills_use_a_limit_and_never_pass_it(stack):
    limit = {"limit__gateway__rate": "10/s", "limit__gateway__burst": 5}
    workers = stack.spawn_many(3, "flowing", **limit)
    for process, first in (("limited", 0), ("limited_async", 200)):
        stack.amqp.publish(process, *[{"id": first + n} for n in range(200)])
    for number, count in enumerate((60, 160, 260)):
        stack.journal.wait("call", count)
        workers[number].kill()
        stack.spawn("flowing", **limit)
    for process in ("limited", "limited_async"):
        stack.wait_counts(process, completed=200, throttled=0, timeout=120)
    began = times(stack)
    # A step notes its time a moment after it has begun, which on a busy machine can be worth a turn.
    assert most_over(began, 10, 5) <= 1
    # The first are the burst, and the last may have waited for a dead worker's lease.
    assert 340 / (began[370] - began[30]) >= 0.9 * 10
    assert {each["attempt"] for each in stack.journal.read("call")} == {1}


@pytest.mark.parametrize("process", ["limited", "limited_async"])
def test_a_backlog_holds_no_place_and_delays_no_other_key(stack, process):
    stack.embed(flowing.app, concurrency=2, limit={"gateway": {"rate": "1/h", "burst": 3}})
    stack.amqp.publish(
        process, *[{"id": n, "tenant": "big"} for n in range(40)], {"id": 40, "tenant": "small"}
    )
    stack.wait_counts(process, completed=4, waiting=37, throttled=37, running=0)
    assert (len(times(stack, tenant="big")), len(times(stack, tenant="small"))) == (3, 1)
    limit = stack.client.stats()["limits"]["gateway"]
    assert (limit["rate"], limit["burst"], list(limit["waits"])) == ("1/h", 3, ["big"])
    assert limit["waits"]["big"] == pytest.approx(37 * 3600, abs=60)

    found = stack.client.get(stack.client.list(process, "waiting")[0].id)
    assert [(each.state, each.attempts, each.error) for each in found.steps] == [("throttled", 0, None)]
    assert found.waiting_for[0].startswith("its turn under limit gateway for key big, until")
    stack.client.cancel(found.id)
    stack.wait_counts(process, cancelled=1, throttled=36)
    assert len(times(stack)) == 4


@pytest.mark.slow
def test_steps_that_are_overdue_after_an_outage_keep_the_pace(stack):
    app = limited_app(Limit("pace", rate="10/s"))
    worker = stack.embed(app)
    stack.amqp.publish("job", *range(30))
    until(lambda: stack.counts("job")["started"] == 30)
    worker.stop()
    time.sleep(3)
    stack.embed(app)
    stack.wait_counts("job", completed=30, throttled=0)
    assert most_over(times(stack), 10) <= 1


def test_overdue_steps_wait_a_little_in_memory_and_do_not_line_up_again(stack):
    app, call = App(), step(name="call", limit=Limit("behind", rate="10/s"))(lambda: note("call"))

    @app.process
    async def job(ctx, n):
        note("run", n=n)
        await ctx.step(call)

    worker = stack.embed(app)
    stack.amqp.publish("job", *range(7))
    until(lambda: (counts := stack.counts("job"))["throttled"] + counts["completed"] == 7)
    worker.stop()
    before = len(stack.journal.read("run"))
    time.sleep(2)
    stack.embed(app)
    stack.wait_counts("job", completed=7)
    again = [each["n"] for each in stack.journal.read("run")[before:]]
    assert len(again) == len(set(again))
    assert most_over(times(stack), 10) <= 1


@pytest.mark.parametrize("come_back", [False, True], ids=["past their deadlines", "in their turn"])
def test_newcomers_line_up_only_behind_those_who_come_back(stack, come_back):
    limit = Limit("hollow", rate="10/s")

    async def wait_of_a_newcomer():
        store = Store(Settings(**stack.settings), "asker")

        def ask(waited, count):
            admit = rate_limits.admit(limit, "", waited, 0.02, None)
            return asyncio.gather(*[store.limit_writer(limit.name).write(admit) for _ in range(count)])

        await ask(0, 600)
        for _ in range(10):
            await asyncio.sleep(0.2)
            await ask(1, 20 * come_back)
            *_, (_, wait_ms) = await ask(0, 2)  # the first of them keeps the key in use
        await store.close()
        return wait_ms

    assert (asyncio.run(wait_of_a_newcomer()) > 30_000) == come_back


def test_a_turn_that_is_given_back_never_doubles_a_later_one(stack):
    limit = Limit("refunds", rate="1/min")

    async def turns():
        store = Store(Settings(**stack.settings), "asker")

        async def ask(missed=None):
            answer = await store.limit_writer(limit.name).write(rate_limits.admit(limit, "", 2, 600, missed))
            return answer[2]

        first, second = await ask(), await ask()
        third = await ask(missed=first)
        again = await ask(missed=third)
        await store.close()
        return [round((each - first) / 60_000) for each in (second, third, again)]

    assert asyncio.run(turns()) == [1, 2, 2]


@pytest.mark.slow
def test_a_worker_that_was_frozen_does_not_use_its_old_turns_at_once(stack):
    worker = stack.spawn("flowing", lease=15)
    stack.amqp.publish("limited_async", *[{"id": n} for n in range(160)])
    for count in (20, 60):
        stack.journal.wait("call", count)
        worker.freeze()
        time.sleep(1)
        worker.signal(signal.SIGCONT)
    stack.wait_counts("limited_async", completed=160)
    assert most_over(times(stack), 40) <= 4


def test_a_turn_that_a_stall_has_spoilt_is_not_charged(stack, caplog):
    app = App()

    @step(limit=Limit("payout", rate="1/d", key=lambda account: account))
    async def pay(account):
        time.sleep(0.15)

    @app.process
    async def job(ctx, account):
        await ctx.step(pay, account)

    stack.embed(app, limit={"payot": {"burst": 5}})
    stack.amqp.publish("job", *range(8), 0)
    stack.wait_counts("job", completed=8, throttled=1)
    assert 'a limit payot, which this app lacks (did you mean "payout"?)' in caplog.text


def test_a_limit_is_shown_again_after_redis_has_lost_it(stack):
    stack.embed(limited_app(Limit("shown", rate="100/s")), lease=1)

    def use_and_look():
        stack.client.start("job", {}).result(30)
        return "shown" in stack.client.stats()["limits"]

    assert use_and_look()
    assert stack.redis().delete(f"{{{stack.namespace}}}:limits")
    until(use_and_look)


def test_a_throttled_step_goes_on_at_its_time_after_a_deploy_has_removed_its_limit(stack):
    def app_with(**limit):
        app = App()
        call = step(name="call", **limit)(lambda job: job and pass_gate(job))
        app.process(name="job")(lambda ctx, job: [ctx.step(call, job), ctx.receive("end")])
        return app

    old = stack.embed(app_with(limit=Limit("gone", rate="1/3s")))
    stack.client.start("job", "")
    stack.wait_counts("job", waiting=1)
    handle = stack.client.start("job", "go")
    stack.wait_counts("job", throttled=1)
    old.stop()
    stack.embed(app_with())
    stack.wait_status(handle.id, "running")
    stack.journal.open("go")
    found = stack.wait_status(handle.id, "waiting")
    assert (found.steps[0].state, len(found.waiting_for), stack.counts("job")["throttled"]) == ("done", 1, 0)
    stack.client.send_callback(handle.id, "end", "bye")
    assert handle.result(30) == [None, "bye"]


def test_each_attempt_counts_and_a_replay_does_not(stack):
    app = App()

    @step(limit=Limit("tries", rate="1/h", burst=3), retry=Retry(3, wait=0))
    def flaky():
        note("call")
        if current_step().attempt == 1:
            raise ConnectionError

    @app.process
    def job(ctx, body):
        ctx.step(flaky)
        for _ in range(3):
            ctx.sleep(0.01)
        ctx.step(flaky)

    stack.embed(app)
    handle = stack.client.start(job, {})
    stack.wait_counts("job", throttled=1)
    last = stack.client.get(handle.id).steps[-1]
    assert (len(times(stack)), last.state, last.attempts, last.error) == (
        3,
        "throttled",
        1,
        "ConnectionError",
    )


def test_retry_later_holds_the_key_for_everyone(stack):
    app = App()

    @step(limit=Limit("held", rate="1000/s", burst=100, key=lambda tenant, n: tenant))
    def send(tenant, n):
        note("call", tenant=tenant, attempt=current_step().attempt)
        if len(stack.journal.read("call")) == 1:
            raise RetryLaterError(2)

    app.process(name="job")(lambda ctx, body: ctx.step(send, body[0], n=body[1]))
    stack.embed(app)
    stack.client.start("job", ["a", 0])
    stack.wait_counts("job", throttled=1)
    stack.amqp.publish("job", ["a", 1], ["a", 2], ["b", 3])
    stack.wait_counts("job", completed=4)
    first, *later = times(stack, tenant="a")
    assert (len(later), min(later) - first >= 2) == (3, True)
    assert {each["attempt"] for each in stack.journal.read("call")} == {1}


def test_intake_pauses_at_max_backlog_and_goes_on_below_it(stack):
    stack.embed(limited_app(Limit("bound", rate="1/h")), max_backlog=10, concurrency=2)
    stack.amqp.publish("job", *range(12))
    until(lambda: stack.amqp.depth("job")[1] == 0, "the consumer to go")
    stack.amqp.publish("job", *range(100, 105))
    time.sleep(0.5)
    assert stack.amqp.depth("job")[0] >= 5
    for each in stack.client.list("job", "waiting"):
        stack.client.cancel(each.id)
    stack.wait_counts("job", started=17)


@pytest.mark.slow
def test_a_step_that_a_crash_cut_short_is_finished_before_a_cancel(stack):
    rate = {"limit__gateway__rate": "1/5s"}
    first = stack.spawn("flowing", **rate)
    handle = stack.client.start("limited", {"id": 1, "gate": "go"})
    stack.journal.wait("call")
    first.kill()
    stack.client.cancel(handle.id)
    stack.journal.open("go")
    stack.spawn("flowing", **rate)
    stack.wait_status(handle.id, "completed")
    began = times(stack)
    assert (len(began), began[1] - began[0] > 4.8) == (2, True)


def test_parallel_steps_compensations_and_at_most_once_steps_wait_too(stack):
    app, limit = App(), Limit("mixed", rate="5/s")
    once = step(name="once", limit=limit, at_most_once=True)(lambda n: note("call", n=n))
    undo = step(name="undo", limit=limit)(lambda n: note("call", n=-n))

    @app.process
    async def job(ctx, body):
        ctx.add_compensation(undo, 1)
        ctx.add_compensation(undo, 2)
        await asyncio.gather(*[ctx.step(once, n) for n in range(5)])
        raise LookupError

    stack.embed(app)
    assert stack.wait_status(stack.client.start(job, {}).id, "failed").error == "LookupError"
    noted = [each["n"] for each in stack.journal.read("call")]
    assert (sorted(noted[:5]), noted[5:]) == ([0, 1, 2, 3, 4], [-2, -1])
    assert most_over(times(stack), 5) <= 1


@pytest.mark.parametrize(
    ("key", "error"), [(lambda job: job["x"], "raised KeyError"), (lambda job: None, "")]
)
def test_a_key_that_cannot_be_had_fails_the_step(stack, key, error):
    stack.embed(limited_app(Limit("keyed", key=key)))
    with pytest.raises(InstanceFailedError, match=f"the key of limit keyed.*{error}"):
        stack.client.start("job", {}).result(30)
    assert times(stack) == []


def test_steps_that_disagree_on_a_limit_are_refused_at_the_start(monkeypatch):
    module = types.ModuleType("disagreeing")
    monkeypatch.setitem(sys.modules, "disagreeing", module)
    lines = "@step(limit=Limit('sms', rate='{}/s'))\ndef {}(): ...\n"
    exec("from worker import *\n" + lines.format(1, "one") + lines.format(2, "two"), vars(module))
    with pytest.raises(DefinitionError, match="steps one and two give limit sms different rates"):
        flowing.app.worker()


def test_the_kit_waits_for_no_limit(worker_kit):
    app = App()
    send = step(name="send", limit=Limit("daily", rate="1/d"))(lambda n: n)
    app.process(name="job")(lambda ctx, n: [ctx.step(send, n), ctx.step(send, -n)])
    kit = worker_kit(app)
    first, second = kit.send("job", 1), kit.send("job", 2)
    assert [each.state for each in first.details().steps] == ["done", "throttled"]
    first.skip_timer()
    assert (first.status(), second.status(), second.result()) == ("completed", "waiting", [2, -2])
    assert kit.crash_test(lambda: kit.send("job", 3).result())
