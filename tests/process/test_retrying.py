"""What a retry forgets, sets aside and keeps."""

import asyncio
import time
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import pytest

from tests.support.journal import is_open, note, pass_gate, until
from worker import App, InstanceFailedError, ReceiveTimeoutError, Retry, StepError, current_step, step


@step(retry=Retry(attempts=1))
def shaky(name):
    note(name, key=current_step().idempotency_key)
    if not is_open(name):
        raise ConnectionError(name)


def effect(name, *_):
    note(name, key=current_step().idempotency_key)


def failed(stack, function, **options):
    app = App()
    app.process(name="job", **options)(function)
    stack.embed(app)
    return stack.wait_status(stack.client.start("job", {}).id, "failed").id


def retried(stack, instance_id, *mended, status="completed"):
    stack.journal.open(*mended)
    stack.client.retry(instance_id)
    return stack.wait_status(instance_id, status)


def test_the_success_path_does_not_inherit_the_handlers_calls(stack):
    def job(ctx, body):
        try:
            ctx.step(shaky, "charge")
        except StepError:
            ctx.step(effect, "sync")
            ctx.publish("out", "failed")
            ctx.sleep(0.01)
            raise
        ctx.step(effect, "sync")
        ctx.publish("out", "paid")
        ctx.sleep(0.01)

    stack.amqp.declare("out")
    instance_id = failed(stack, job)
    retried(stack, instance_id, status="failed")
    assert stack.journal.events() == ["charge", "sync", "charge"]
    found = retried(stack, instance_id, "charge")

    assert stack.journal.events() == ["charge", "sync", "charge", "charge", "sync"]
    assert [len({each["key"] for each in stack.journal.read(name)}) for name in ("charge", "sync")] == [1, 2]
    sent = stack.amqp.take("out", 2)
    assert [body for _, body in sent] == [b"failed", b"paid"]
    assert len({properties.message_id for properties, _ in sent}) == 2
    assert {each.name: each.set_aside for each in found.steps} == {
        "shaky#1": False,
        "effect#1": True,
        "effect#2": False,
    }
    assert "effect#1 (set aside)" in stack.command("show", instance_id).stdout


def test_a_failure_that_was_handled_is_kept(stack):
    def job(ctx, body):
        try:
            ctx.step(shaky, "card")
        except StepError:
            ctx.step(effect, "wallet")
            ctx.step(shaky, "mail")

    retried(stack, failed(stack, job), "card", "mail")
    assert stack.journal.events() == ["card", "wallet", "mail", "mail"]


def test_a_timeout_that_was_handled_is_kept(stack):
    def job(ctx, body):
        try:
            ctx.receive("paid", timeout=0.05)
        except ReceiveTimeoutError:
            return ctx.step(effect, "release"), ctx.step(shaky, "mail")
        ctx.step(effect, "ship")

    instance_id = failed(stack, job)
    stack.client.send_callback(instance_id, "paid")
    retried(stack, instance_id, "mail")
    assert stack.journal.events() == ["release", "mail", "mail"]


@pytest.mark.parametrize("acted", [True, False])
def test_another_error_in_the_handler_stands_for_the_failure_only_if_no_call_was_made(stack, acted):
    def job(ctx, body):
        try:
            ctx.step(shaky, "card")
        except StepError:
            if acted:
                ctx.step(effect, "wallet")
            raise RuntimeError("a mistake, or a translation")  # noqa: B904

    found = retried(stack, failed(stack, job), "card", status="failed" if acted else "completed")
    assert stack.journal.events() == ["card", "wallet" if acted else "card"]
    assert ("raise this error `from` the StepError" in (found.traceback or "")) == acted


@pytest.mark.parametrize("block", ["finally", "with"])
def test_what_runs_either_way_stays_done_and_is_not_taken_for_a_like_call(stack, block):
    def move(amount):  # a float does not tell two calls apart
        note("move", amount=amount)

    @contextmanager
    def fee(ctx):
        try:
            yield
        finally:
            ctx.step(move, 0.5)

    class Fee:
        def __init__(self, ctx):
            self.ctx = ctx

        def __enter__(self):
            pass

        def __exit__(self, *exception):
            self.ctx.step(move, 0.5)

    def job(ctx, body):
        with (fee if block == "finally" else Fee)(ctx):
            ctx.step(shaky, "check")
            ctx.step(move, 100.0)
        ctx.sleep(0.01)

    retried(stack, failed(stack, job), "check")
    assert [each["amount"] for each in stack.journal.read("move")] == [0.5, 100.0]


@pytest.mark.parametrize("varying", [False, True])
def test_a_loop_that_raises_at_its_end_repeats_nothing(stack, varying):
    def job(ctx, body):
        errors = []
        for item in "abc":
            try:
                ctx.step(shaky, item)
                ctx.step(effect, f"ship {item}")
            except StepError as error:
                errors.append(error)
        ctx.step(step(name="report")(effect), "report", time.time_ns() if varying else len(errors))
        if errors:
            raise errors[0]
        ctx.sleep(0.01)

    stack.journal.open("b", "c")
    found = retried(stack, failed(stack, job), "a", status="completed" if varying else "paused")
    assert stack.journal.events() == ["a", "b", "ship b", "c", "ship c", "report", "a", "ship a"]
    if not varying:  # only an operator knows whether a report that says something else should be made too
        assert "The retry has changed its arguments" in found.error
        stack.client.resume(found.id)
        stack.wait_status(found.id, "completed")
        assert stack.journal.events()[8:] == ["report"]


def test_a_retried_round_of_a_loop_takes_nothing_of_the_later_rounds(stack):
    class Account:
        def __init__(self, name):
            self.name = name

        def credit(self, reference, paid):
            note("credit", to=self.name, reference=reference, paid=paid)

    references = iter(range(9))

    def job(ctx, body):
        errors = []
        for name in "ab":
            try:
                ctx.step(shaky, name)
            except StepError as error:
                errors.append(error)
                continue
            ctx.step(Account(name).credit, ctx.step(references.__next__), ctx.receive("paid"))
        if errors:
            raise errors[0]
        ctx.sleep(0.01)

    stack.journal.open("b")
    app = App()
    app.process(job)
    stack.embed(app)
    handle = stack.client.start(job, {})
    for paid in (10, 20):
        stack.client.send_callback(handle.id, "paid", paid)
    retried(stack, stack.wait_status(handle.id, "failed").id, "a")
    credits = [(each["to"], each["reference"], each["paid"]) for each in stack.journal.read("credit")]
    assert credits == [("b", 0, 10), ("a", 1, 20)]


def test_the_handler_of_a_mistake_in_the_code_is_set_aside_too(stack):
    def job(ctx, body):
        try:
            status = {"paid": "paid"}["paid" if is_open("mended") else "pad"]
        except Exception:
            ctx.step(effect, "failed")
            raise
        ctx.step(effect, status)

    instance_id = failed(stack, job)
    retried(stack, instance_id, status="failed")
    retried(stack, instance_id, "mended")
    assert stack.journal.events() == ["failed", "paid"]


def test_a_handler_that_runs_for_a_second_failure_does_not_refund_again(stack):
    def job(ctx, body):
        try:
            ctx.step(shaky, "a")
            ctx.step(shaky, "b")
        except StepError:
            ctx.step(effect, "refund")
            raise

    retried(stack, failed(stack, job), "a", status="failed")
    assert stack.journal.events() == ["a", "refund", "a", "b"]


def test_what_another_task_did_meanwhile_stays_done(stack):
    async def job(ctx, body):
        doomed = asyncio.create_task(ctx.step(shaky, "charge"))
        await asyncio.wait([doomed])
        await asyncio.gather(ctx.step(effect, "book"), ctx.sleep(0.01))
        await doomed

    retried(stack, failed(stack, job), "charge")
    assert stack.journal.events() == ["charge", "book", "charge"]


def test_one_retry_mends_gathered_steps_that_all_failed(stack):
    async def job(ctx, body):
        await asyncio.gather(ctx.step(shaky, "a"), ctx.step(shaky, "b"))

    retried(stack, failed(stack, job), "a", "b")
    assert sorted(stack.journal.events()) == ["a", "a", "b", "b"]


def test_a_time_limit_that_failed_the_instance_starts_anew(stack):
    async def job(ctx, body):
        return await asyncio.wait_for(ctx.receive("go"), 60 if is_open("patient") else 0.05)

    instance_id = failed(stack, job)
    retried(stack, instance_id, "patient", status="waiting")
    stack.client.send_callback(instance_id, "go", 7)
    assert stack.wait_status(instance_id, "completed").result == 7


@pytest.mark.parametrize("answered", [True, False])
def test_a_request_is_sent_again_only_if_no_late_answer_was_kept(stack, answered):
    stack.amqp.declare("prices")
    instance_id = failed(
        stack, lambda ctx, body: ctx.request("prices", 1, timeout=60 if is_open("patient") else 0.05)
    )
    ((asked, _),) = stack.amqp.take("prices", 1)
    if not answered:
        retried(stack, instance_id, "patient", status="waiting")
        assert [each.message_id for each, _ in stack.amqp.take("prices", 1)] == [asked.message_id]
    stack.amqp.publish(asked.reply_to, 5, correlation_id=asked.correlation_id)
    if answered:
        until(lambda: stack.client.get(instance_id).callbacks)
        stack.client.retry(instance_id)
    stack.wait_counts("job", completed=1, outboxes=0)
    assert (stack.client.get(instance_id).result, stack.amqp.take("prices")) == (5, [])


@pytest.fixture
def family(stack):
    app = App()

    @app.process
    def ship(ctx, number: int):
        ctx.step(shaky, "carrier")
        return number

    @app.process
    def order(ctx, body):
        children = [ctx.spawn(ship, number) for number in range(2)]
        return [child.result() for child in children]

    def start(**settings):
        stack.embed(app, **settings)
        handle = stack.client.start(order, {})
        stack.wait_status(handle.id, "failed")
        stack.wait_counts("ship", failed_total=2, outboxes=0)
        return handle

    return start


@pytest.mark.parametrize("first", ["children", "parent"])
def test_a_parent_hears_of_both_its_retried_children(stack, family, first):
    parent = family()
    stack.journal.open("carrier")
    if first == "parent":
        retried(stack, parent.id, status="waiting")
    for child in stack.client.list("ship"):  # the last one first
        stack.client.retry(child.id)
        stack.wait_counts("ship", outboxes=0)
    if first == "children":
        stack.wait_counts("ship", completed=2, outboxes=0)
        stack.client.retry(parent.id)
    assert parent.result(30) == [0, 1]


@pytest.mark.parametrize("gone", ["purged before", "purged after", "expired"])
def test_a_retried_parent_does_not_wait_for_a_child_that_is_gone(stack, family, gone):
    parent = family(process={"ship": {"keep_failed": 2 if gone == "expired" else 600}})
    if gone != "purged before":
        stack.client.retry(parent.id)
    if gone == "purged after":
        stack.wait_status(parent.id, "waiting")
    for child in stack.client.list("ship") if gone != "expired" else ():
        stack.client.purge(child.id)
    if gone == "purged before":
        stack.client.retry(parent.id)
    with pytest.raises(InstanceFailedError, match="has since been purged, or has expired"):
        parent.result(30)


def test_a_childs_failure_that_its_parent_handled_outlasts_the_childs_retry(stack):
    app = App()
    app.process(name="ship")(lambda ctx, body: ctx.step(shaky, "carrier"))

    @app.process
    def order(ctx, body):
        outcome = "by hand"
        with suppress(InstanceFailedError):
            outcome = ctx.spawn("ship", {}).result()
        ctx.receive("go")
        return outcome

    stack.embed(app)
    handle = stack.client.start(order, {})
    until(lambda: any("callback go" in each for each in stack.client.get(handle.id).waiting_for))
    retried(stack, stack.only("ship").id, "carrier")
    stack.wait_counts("ship", outboxes=0)
    stack.client.send_callback(handle.id, "go")
    assert handle.result(30) == "by hand"


def test_a_child_that_is_purged_with_unsent_messages_still_reports(stack):
    app = App()
    app.process(name="kid")(lambda ctx, body: ctx.publish("nowhere", 1) or "done")
    app.process(name="job")(lambda ctx, body: ctx.spawn("kid", {}).result())
    stack.embed(app)
    handle = stack.client.start("job", {})
    stack.wait_counts("kid", completed=1, stuck_outboxes=1)
    stack.client.purge(stack.only("kid").id, force=True)
    assert handle.result(30) == "done"


def test_a_finally_block_that_now_says_something_else_runs_again(stack):
    def job(ctx, body):
        status = "failed"
        try:
            ctx.step(shaky, "charge")
            status = "paid"
        finally:
            ctx.step(effect, status)

    retried(stack, failed(stack, job), "charge")
    assert stack.journal.events() == ["charge", "failed", "charge", "paid"]


def test_a_loop_of_attempts_can_be_retried_more_than_once(stack):
    def job(ctx, body):
        for _ in range(3):
            try:
                return ctx.step(shaky, "charge")
            except StepError as error:
                last = error
                ctx.step(effect, "alert")
                ctx.sleep(0.01)
        raise last

    instance_id = failed(stack, job)
    retried(stack, instance_id, status="failed")
    retried(stack, instance_id, "charge")
    assert stack.journal.events() == ["charge", "alert"] * 3 + ["charge"] * 2


def test_each_retry_of_a_loop_mends_one_more_round(stack):
    def job(ctx, body):
        errors = []
        for item in "abc":
            try:
                ctx.step(shaky, item)
            except StepError as error:
                errors.append(error)
            else:
                ctx.step(effect, f"ship {item}")
        if errors:
            raise errors[0]

    stack.journal.open("c")
    instance_id = failed(stack, job)
    retried(stack, instance_id, "a", "b", status="failed")
    retried(stack, instance_id)
    assert stack.journal.events() == ["a", "b", "c", "ship c", "a", "ship a", "b", "ship b"]


def test_a_retry_of_a_loop_whose_arguments_vary_makes_only_the_failed_call(stack):
    @step(retry=Retry(attempts=1))
    def pay(item, at):
        return shaky(item) or item

    def job(ctx, body):
        paid, errors = [], []
        for item in "abc":
            try:
                paid.append(ctx.step(pay, item, time.time_ns()))
            except StepError as error:
                errors.append(error)
        if errors:
            raise errors[0]
        return paid

    stack.journal.open("b", "c")
    assert retried(stack, failed(stack, job), "a").result == ["a", "b", "c"]
    assert stack.journal.events() == ["a", "b", "c", "a"]
    assert len({each["key"] for each in stack.journal.read("a")}) == 1


@pytest.mark.parametrize("in_helper", [False, True])
def test_one_rounds_refund_does_not_stand_for_a_like_one_of_a_later_round(stack, in_helper):
    def ship(ctx, item):
        try:
            ctx.step(shaky, item)
        except StepError:
            ctx.step(effect, "refund")
            raise

    def job(ctx, body):
        for item in "ab":
            if in_helper:
                ship(ctx, item)
                continue
            try:
                ctx.step(shaky, item)
            except StepError:
                ctx.step(effect, "refund")
                raise

    instance_id = failed(stack, job)
    assert "its round of a loop" in retried(stack, instance_id, "a", status="paused").error
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "failed")
    retried(stack, instance_id, status="failed")
    assert stack.journal.events() == ["a", "refund", "a", "b", "refund", "b"]


@pytest.mark.parametrize(
    ("steps", "status"), [({"b": "above"}, "paused"), ({"a": "below"}, "failed")], ids=["next", "same"]
)
def test_a_failure_on_another_line_is_told_by_its_round(stack, steps, status):
    def job(ctx, body):
        for item in "ab":
            try:
                if steps.get(item) == "above":
                    ctx.step(step(name="check", retry=Retry(attempts=1))(lambda: shaky("check")))
                ctx.step(shaky, item)
                if steps.get(item) == "below":
                    ctx.step(step(name="check", retry=Retry(attempts=1))(lambda: shaky("check")))
            except StepError:
                ctx.step(effect, "refund")
                raise

    retried(stack, failed(stack, job), "a", status=status)
    assert stack.journal.events() == ["a", "refund", "a", "check"]


def test_a_cancel_does_not_let_a_handler_repeat_what_a_retry_has_put_in_doubt(stack):
    def job(ctx, body):
        for item in "ab":
            try:
                ctx.step(shaky, item)
            except StepError:
                ctx.step(effect, "refund")
                raise

    instance_id = failed(stack, job)
    before = retried(stack, instance_id, "a", status="paused")
    stack.client.cancel(instance_id)
    until(lambda: len(stack.client.get(instance_id).history) >= len(before.history) + 4)
    assert (stack.client.get(instance_id).status, stack.journal.events().count("refund")) == ("paused", 1)


def test_a_loop_of_refunds_makes_none_twice(stack):
    def job(ctx, body):
        charged = []
        try:
            for item in "abc":
                ctx.step(shaky, item)
                charged.append(item)
        except StepError:
            for item in reversed(charged):
                ctx.step(effect, f"refund {item}")
            raise

    stack.journal.open("a")
    retried(stack, failed(stack, job), "b", status="failed")
    assert stack.journal.events() == ["a", "b", "refund a", "b", "c", "refund b"]


@pytest.mark.parametrize(
    ("action", "status", "payouts"), [("resume", "completed", 2), ("cancel", "cancelled", 1)]
)
def test_an_operator_decides_once_on_a_call_that_the_retry_has_changed(stack, action, status, payouts):
    def job(ctx, body):
        total, errors = 0, []
        try:
            total += ctx.receive("paid", timeout=0.05)
        except ReceiveTimeoutError as error:
            errors.append(error)
        ctx.step(effect, "payout", total)
        if errors:
            raise errors[0]

    instance_id = failed(stack, job)
    stack.client.send_callback(instance_id, "paid", 10)
    retried(stack, instance_id, status="paused")
    getattr(stack.client, action)(instance_id)
    stack.wait_status(instance_id, status)
    assert stack.journal.events() == ["payout"] * payouts


def test_a_retried_child_in_a_loop_adds_only_its_own_round(stack):
    app = App()
    app.process(name="pack")(lambda ctx, body: ctx.step(shaky, body[0]) or body[0])

    @app.process
    def job(ctx, body):
        errors = []
        for child in [ctx.spawn("pack", [item]) for item in "abc"]:
            try:
                packed = child.result()
            except InstanceFailedError as error:
                errors.append(error)
                continue
            ctx.step(effect, "ship", packed)
        if errors:
            raise errors[0]

    stack.journal.open("b", "c")
    stack.embed(app)
    instance_id = stack.wait_status(stack.client.start(job, {}).id, "failed").id
    retried(stack, stack.client.list("pack", "failed")[0].id, "a")
    retried(stack, instance_id)
    assert len(stack.journal.read("ship")) == 3


@pytest.mark.parametrize("interrupted", ["in a step", "in a wait"])
def test_a_retry_that_goes_on_in_a_later_run_keeps_the_rounds_apart(stack, interrupted):
    def charge(item):
        shaky(item)
        if item == "a" and interrupted == "in a step":
            pass_gate("go")

    async def job(ctx, body):
        errors, shipped = [], []

        async def rounds():
            for item in "abc":
                try:
                    await ctx.step(step(retry=Retry(attempts=1))(charge), item)
                except StepError as error:
                    errors.append(error)
                    continue
                if item == "a" and interrupted == "in a wait":
                    await ctx.receive("go")
                shipped.append(await ctx.step(lambda parcel: parcel.item, SimpleNamespace(item=item)))

        await asyncio.gather(rounds(), ctx.step(effect, "beside"))
        if errors:
            raise errors[0]
        return shipped

    app = App()
    app.process(job)
    stack.journal.open("b", "c")
    worker = stack.embed(app)
    instance_id = stack.wait_status(stack.client.start(job, {}).id, "failed").id
    stack.journal.open("a")
    stack.client.retry(instance_id)
    until(lambda: len(stack.journal.read("a")) == 2)
    if interrupted == "in a wait":
        stack.wait_status(instance_id, "waiting")
    worker.stop(grace=0)
    stack.journal.open("go")
    stack.client.send_callback(instance_id, "go")
    stack.embed(app)
    assert stack.wait_status(instance_id, "completed").result == ["a", "b", "c"]


def test_a_handlers_task_keeps_its_calls_when_a_retry_has_renumbered_it(stack):
    def refund():
        note("refund")

    async def job(ctx, body):
        async def part(*call):
            await ctx.step(*call)

        try:
            await asyncio.gather(part(shaky, "reserve"))
            await asyncio.gather(part(shaky, "charge"))
        except StepError:
            await asyncio.gather(part(refund))
            if is_open("reserve"):
                await ctx.receive("go")
            raise

    instance_id = failed(stack, job)
    retried(stack, instance_id, "reserve", status="waiting")
    stack.client.send_callback(instance_id, "go")
    assert "charge" in stack.wait_status(instance_id, "failed").error
    assert stack.journal.events() == ["reserve", "refund", "reserve", "charge"]


@pytest.mark.parametrize("cleanup", ["step", "wait"])
def test_a_retried_wait_stays_behind_what_other_tasks_have_acted_on_meanwhile(stack, cleanup):
    async def job(ctx, body):
        seen = []

        async def ask():
            try:
                await ctx.receive("answer", timeout=60 if is_open("ship") else 0)
                seen.append("answer")
            finally:
                await (ctx.step(effect, "unlock") if cleanup == "step" else ctx.sleep(0))
                unlocked.set()

        async def pack():
            await ctx.step(pass_gate, "packed")
            seen.append("packed")
            await ctx.step(shaky, "ship")

        unlocked = asyncio.Event()
        asking, packing = asyncio.create_task(ask()), asyncio.create_task(pack())
        await unlocked.wait()
        stack.journal.open("packed")
        for outcome in await asyncio.gather(asking, packing, return_exceptions=True):
            if outcome:
                raise ExceptionGroup("order", [task.exception() for task in (asking, packing)])
        return seen

    instance_id = failed(stack, job)
    retried(stack, instance_id, "ship", status="waiting")
    assert stack.journal.events().count("ship") == 2  # so it was shipped with no answer
    stack.client.send_callback(instance_id, "answer")
    assert stack.wait_status(instance_id, "completed").result == ["packed", "answer"]
    assert stack.journal.events().count("unlock") == (cleanup == "step")


def test_a_retried_wait_does_not_overtake_outcomes_where_a_deploy_has_removed_a_task(stack):
    async def job(ctx, body):
        seen = []

        async def ask():
            await ctx.receive("answer", timeout=1)
            seen.append("answer")

        async def audit():
            await ctx.step(effect, "audit")

        async def pack():
            await ctx.sleep(0.2)
            seen.append("packed")

        await asyncio.gather(*[audit() for _ in range(not is_open("deployed"))], ask(), pack())
        return seen

    instance_id = failed(stack, job)
    stack.client.send_callback(instance_id, "answer")
    assert retried(stack, instance_id, "deployed").result == ["packed", "answer"]


def test_one_retry_asks_again_for_all_requests_that_a_task_group_lost(stack):
    async def job(ctx, body):
        async with asyncio.TaskGroup() as group:
            patience = 60 if is_open("patient") else 2
            asked = [group.create_task(ctx.request("prices", each, timeout=patience)) for each in (1, 2)]
        return [each.result() for each in asked]

    stack.amqp.declare("prices")
    app = App()
    app.process(job)
    worker = stack.embed(app)
    instance_id = stack.client.start("job", {}).id
    stack.amqp.take("prices", 2)
    stack.wait_status(instance_id, "waiting")
    worker.stop()
    time.sleep(2)  # so that both have timed out when the next run begins
    stack.embed(app)
    stack.wait_status(instance_id, "failed")
    with stack.amqp.rpc_server("prices", lambda body: body):
        assert retried(stack, instance_id, "patient").result == [1, 2]


def test_one_retry_forgets_all_failures_of_a_task_group(stack):
    async def unlock(name):  # on a thread, the group's cancel could cut it short, and it would run again
        note(f"unlock {name}")

    async def job(ctx, body):
        async def leg(name):
            try:
                await ctx.step(shaky, name)
            finally:
                await ctx.step(unlock, name)

        async with asyncio.TaskGroup() as group:
            for name in "abcde":
                group.create_task(leg(name))

    retried(stack, failed(stack, job), *"abcde")
    assert sorted(each for each in stack.journal.events() if "unlock" in each) == [
        f"unlock {x}" for x in "abcde"
    ]


@pytest.mark.parametrize("places", [1, 2])
def test_a_retry_under_a_semaphore_does_not_wait_for_the_tasks_behind_it(stack, monkeypatch, places):
    monkeypatch.setattr("worker.process.tasks.owner.PATIENCE", 600)

    async def job(ctx, body):
        gate = asyncio.Semaphore(places)

        async def leg(name):
            async with gate:
                await ctx.step(shaky, name)
                await ctx.step(effect, f"ship {name}")

        for outcome in await asyncio.gather(*map(leg, "abcde"), return_exceptions=True):
            if outcome:
                raise outcome
        await ctx.sleep(0.01)

    stack.journal.open(*"bcde")
    retried(stack, failed(stack, job), "a")
    assert sorted(stack.journal.events()) == ["a", *"abcde", *(f"ship {x}" for x in "abcde")]


@pytest.mark.parametrize("is_async", [False, True])
def test_a_failed_attempt_in_a_handler_does_not_hide_the_handlers_later_calls(stack, is_async):
    @step(retry=Retry(attempts=1))
    def charge():
        if not is_open("mended"):
            raise ConnectionError

    @step(retry=Retry(wait=0))
    def flaky():
        if current_step().attempt == 1:
            raise TimeoutError

    def job(ctx, body):
        try:
            ctx.step(charge)
        except StepError:
            ctx.step(flaky)
            ctx.step(note, "told")
            raise

    async def job_async(ctx, body):
        try:
            await ctx.step(charge)
        except StepError:
            await ctx.step(flaky_async)
            await ctx.step(note, "told")
            raise

    @step(name="flaky", retry=Retry(wait=0))
    async def flaky_async():
        flaky()

    app = App()
    app.process(name="job")(job_async if is_async else job)
    stack.embed(app)
    failed = stack.wait_status(stack.client.start("job", {}).id, "failed")
    assert "ctx.step(charge)" in failed.traceback
    stack.journal.open("mended")
    stack.client.retry(failed.id)
    steps = stack.wait_status(failed.id, "completed").steps
    assert {each.name for each in steps if each.set_aside} == {"flaky#1", "note#1"}


def test_a_loop_that_a_retry_has_opened_is_not_taken_for_one_that_grew(stack):
    def job(ctx, body):
        failure = None
        try:
            ctx.step(shaky, "charge")
            for _ in range(3):
                ctx.sleep(0.01)
                ctx.step(effect, "ship", object())
        except StepError as error:
            failure = error
        ctx.step(effect, "log")
        if failure:
            raise failure

    retried(stack, failed(stack, job), "charge")
    assert stack.journal.events() == ["charge", "log", "charge", "ship", "ship", "ship"]


def test_of_two_retried_steps_the_quicker_still_comes_after_what_its_failure_came_after(stack):
    @step(retry=Retry(attempts=1))
    async def takes(name, seconds):
        await asyncio.sleep(seconds[is_open("mended")])
        if not is_open("mended"):
            raise ConnectionError(name)

    async def job(ctx, body):
        seen, tried = [], asyncio.Event()

        async def early():
            try:
                await ctx.step(takes, "early", (0, 0.5))
            finally:
                tried.set()

        async def between():
            await tried.wait()
            await ctx.step(effect, "between")
            seen.append("between")

        async def late():
            await ctx.step(takes, "late", (0.5, 0))
            seen.append("late")

        outcomes = await asyncio.gather(early(), between(), late(), return_exceptions=True)
        if errors := list(filter(None, outcomes)):
            raise ExceptionGroup("some have failed", errors)
        return seen

    assert retried(stack, failed(stack, job), "mended").result == ["between", "late"]
    assert stack.journal.events() == ["between"]
