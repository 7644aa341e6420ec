"""An instance under way meets new code. It goes on right, or pauses before any effect."""

import dataclasses

import pytest

from tests.support.deploys import crash_in, go_on, hand_over_after, paid
from tests.support.journal import note, until
from worker import App


def sent(stack):
    return [f"{queue} {body.decode()}" for queue in ("payout", "audit") for _, body in stack.amqp.take(queue)]


A, B, C = (f"ctx.step(note, '{name}')" for name in "abc")
PAYOUT, AUDIT = "ctx.publish('payout', 1)", "ctx.publish('audit', 1)"
BILLING, CRM = "ctx.step(billing.create)", "ctx.step(crm.create)"


@pytest.mark.parametrize(
    ("before", "after", "effects", "messages"),
    [
        (PAYOUT, f"{AUDIT}; {PAYOUT}; ctx.sleep(0.01)", [], ["payout 1", "audit 1"]),
        (PAYOUT, f"ctx.publish('payout', 2); {PAYOUT}", [], ["payout 1", "payout 2"]),
        (
            "ctx.step(billing.create, 1)",
            "ctx.step(billing.create, 1, 'EUR'); ctx.sleep(0.01)",
            ["billing"],
            [],
        ),
        (f"{A}; ctx.sleep(0.01)", f"ctx.sleep(0.02); {A}; ctx.sleep(0.01)", ["a"], []),
        (f"{AUDIT}; {PAYOUT}", PAYOUT, [], ["payout 1", "audit 1"]),
        (f"{A}; {B}", f"{B}; {C}; ctx.sleep(0.01)", ["a", "b", "c"], []),
        (f"{CRM}; {BILLING}", BILLING, ["crm", "billing"], []),
        (f"{A}; {BILLING}", f"{BILLING}; {A}; ctx.sleep(0.01)", ["a", "billing"], []),
        (BILLING, f"ctx.step(step(name='new')(crm.create)); {BILLING}", ["billing", "crm"], []),
        (BILLING, "ctx.step(step(name='create')(crm.create))", ["billing"], []),
        ("ctx.step(lambda: note('a'))", "ctx.step(lambda: note('edited'))", ["a"], []),
        (
            f"await asyncio.gather({A}, ctx.sleep(0.2))",
            f"await {BILLING}; await asyncio.gather({A}); await ctx.sleep(0.2)",
            ["a", "billing"],
            [],
        ),
    ],
)
def test_adding_removing_and_editing_calls_keeps_working(stack, deploy, before, after, effects, messages):
    go_on(stack, deploy, before, after, "completed")
    assert (stack.journal.events(), sent(stack)) == (effects, messages)


def test_a_function_that_has_moved_keeps_its_outcome(stack, deploy):
    after = "got = ctx.step(payments.create); ctx.sleep(0.01)"
    found = go_on(stack, deploy, BILLING, after, "completed", modules=["payments"])
    assert (found.result, stack.journal.events()) == ("billing", ["billing"])


@pytest.mark.parametrize(
    ("before", "after", "named", "modules"),
    [
        (BILLING, f"{CRM}; {BILLING}", ["crm:create", "billing:create"], None),
        (BILLING, CRM, ["crm:create", "billing:create"], None),
        (
            BILLING,
            f"{CRM}; ctx.step(payments.create)",
            ["billing:", "crm:", "payments:"],
            ["crm", "payments"],
        ),
        (A, f"{B}; {A}", ["note#1"], None),
        (
            "ctx.step(note, 'a', x={'n': 1})",
            "ctx.step(note, 'a', x={'n': 2}); ctx.step(note, 'a', x={'n': 1})",
            ["note#1"],
            None,
        ),
        (
            "ctx.step(lambda: note('a'))",
            "ctx.step(lambda: note('b')); ctx.step(lambda: note('a'))",
            ["<lambda>#1"],
            None,
        ),
        (PAYOUT, AUDIT, ["to audit", "publish#1 to payout"], None),
        (
            "ctx.step(billing.create, 0.5)",
            "ctx.step(billing.create, 9.5); ctx.step(billing.create, 0.5)",
            ["create#1"],
            None,
        ),
        (
            "ctx.step(billing.create, 1)",
            "ctx.step(billing.create, 2); ctx.step(billing.create, 1, 'EUR')",
            ["either of two"],
            None,
        ),
        (f"{A}; ctx.sleep(0.01)", f"ctx.sleep(0.01); {A}", ["later than", "note#1"], None),
        (f"{BILLING}; {A}", f"{A}; {BILLING}; {A}", ["twice", "note#1"], None),
        (
            f"await {A}",
            f"async def leg(): await {A}; await asyncio.gather(leg())",
            ["note#1@leg:1", "another task"],
            None,
        ),
        ("ctx.step(billing.create, 7)", "ctx.step(crm.create, 7)", ["crm:create", "billing:create"], None),
    ],
)
def test_what_is_not_certain_pauses_before_any_effect(stack, deploy, before, after, named, modules):
    found = go_on(stack, deploy, before, after, "paused", **{"modules": modules} if modules else {})
    assert all(each in found.error for each in named), found.error
    effects = stack.journal.events(), sent(stack)
    assert sum(map(len, effects)) == before.count("ctx.step") + before.count("ctx.publish")

    deploy(before)
    stack.client.resume(found.id)
    assert stack.wait_status(found.id, "completed").error is None
    assert (stack.journal.events(), sent(stack)) == (effects[0], [])


def test_a_paused_instance_keeps_its_turn_and_its_handlers_do_not_run(stack, deploy):
    deploy(BILLING, serial=True)
    first, second = (stack.client.start("job", {}) for _ in "12")
    stack.wait_status(first.id, "waiting")
    deploy(f"try: {CRM}; except BaseException: {A}", serial=True)
    stack.client.send_callback(first.id, "go")
    assert "worker resume" in stack.wait_status(first.id, "paused").waiting_for[0]
    assert (second.status(), stack.journal.events()) == ("created", ["billing"])


def test_an_outcome_that_no_longer_fits_its_type_pauses_and_reaches_no_handler(stack):
    def deploy(*fields):
        app, kind = App(), dataclasses.make_dataclass("Payment", fields)

        def charge() -> kind:
            return kind(*fields)

        @app.process
        def job(ctx, body):
            try:
                ctx.step(charge)
            except Exception:
                ctx.step(note, "charged another way")
            ctx.receive("go")

        return stack.embed(app)

    worker = deploy("id")
    handle = stack.client.start("job", {})
    stack.wait_status(handle.id, "waiting")
    worker.stop()
    deploy("id", "currency")
    stack.client.send_callback(handle.id, "go")
    assert "charge#1 no longer fits its type" in stack.wait_status(handle.id, "paused").error
    assert stack.journal.events() == []


def test_a_removed_calls_outcome_does_not_go_to_a_later_one_after_a_crash(stack, deploy):
    hang = "ctx.step(pass_gate, 'go')"
    worker = deploy(f"{A}; {hang}; {B}")
    handle = stack.client.start("job", {})
    until(lambda: stack.client.get(handle.id).steps)
    worker.stop(grace=0)
    stack.journal.open("go")
    deploy(f"{hang}; {B}", wait=False)
    assert "note#1" in stack.wait_status(handle.id, "paused").error
    assert stack.journal.events() == ["a"]


HELPER = "def helper(to): ctx.step(pay, to)"
FORMS = {
    "text": ("pass", "ctx.step(pay, '{}')"),
    "an async step": ("pass", "await ctx.step(pay_async, '{}')"),
    "a plain object": ("pass", "ctx.step(pay, Payee('{}'))"),
    "a lambda": ("pass", "ctx.step(lambda: pay('{}'))"),
    "several lines": ("pass", "ctx.step(\npay,\n'{}')"),
    "a helper": (HELPER, "helper('{}')"),
}


def payments(form, *payees):
    return "; ".join([FORMS[form][0], *map(FORMS[form][1].format, payees)])


@pytest.mark.parametrize("earlier", [[], ["first"]], ids=["first use of the step", "later use"])
@pytest.mark.parametrize("form", FORMS)
def test_a_call_added_above_one_in_flight_does_not_get_its_idempotency_key(stack, deploy, form, earlier):
    instance_id = crash_in(stack, deploy, payments(form, *earlier, "slow"), len(earlier) + 1)
    deploy(payments(form, *earlier, "new", "slow"), wait=False)
    assert f"#{len(earlier) + 1}" in stack.wait_status(instance_id, "paused").error

    deploy(payments(form, *earlier, "slow"))
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "waiting")
    assert paid(stack) == ["first 0"] * len(earlier) + [f"slow {len(earlier)}"] * 2


def test_a_transaction_added_above_one_in_flight_does_not_get_its_row(stack, deploy):
    engine = f"engine = __import__('sqlalchemy').create_engine('sqlite:///{stack.folder}/db')"
    slow, new = (
        f"ctx.transaction(engine, lambda _, to: pay(to, key=False), '{to}')" for to in ("slow", "new")
    )
    instance_id = crash_in(stack, deploy, f"{engine}; {slow}", 1)
    deploy(f"{engine}; {new}; {slow}", wait=False)
    stack.wait_status(instance_id, "paused")
    assert paid(stack) == ["slow 0"]


@pytest.mark.parametrize("form", FORMS)
def test_the_call_below_a_removed_one_is_not_taken_for_an_edit_of_it(stack, deploy, form):
    instance_id = hand_over_after(stack, deploy, payments(form, "slow", "second"))
    deploy(payments(form, "second"), wait=False)
    stack.client.resume(instance_id)
    until(lambda: "edited or removed" in str(stack.client.get(instance_id).error))

    deploy(payments(form, "slow", "second"))
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "waiting")
    assert paid(stack) == ["slow 0", "second 1"]


@pytest.mark.parametrize("form", FORMS)
def test_an_edit_of_the_last_recorded_call_goes_on_while_its_neighbours_stay(stack, deploy, form):
    instance_id = hand_over_after(stack, deploy, payments(form, "slow", "second"))
    lines = payments(form, "edited", "second")
    deploy(f"unrelated = 1; {lines}", wait=False)
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "waiting")
    assert paid(stack) == ["slow 0", "second 1"]


def test_an_operator_can_say_that_a_call_was_only_edited(stack, deploy):
    instance_id = hand_over_after(stack, deploy, payments("text", "slow", "second"))
    deploy(payments("text", "SLOW", "SECOND"), wait=False)
    stack.client.resume(instance_id)
    until(lambda: "`worker resume` goes on" in str(stack.client.get(instance_id).error))
    stack.client.resume(instance_id)
    stack.wait_status(instance_id, "waiting")
    assert paid(stack) == ["slow 0", "SECOND 1"]


def test_edits_of_several_like_calls_go_on_when_the_journal_has_what_follows(stack, deploy):
    go_on(stack, deploy, payments("text", "a", "b"), payments("text", "A", "B"), "completed")
    assert paid(stack) == ["a 0", "b 1"]


@pytest.mark.parametrize("value", ["{}.5", "__import__('datetime').date(2026, 1, {})"])
def test_a_loop_over_numbers_or_dates_that_has_changed_pauses(stack, deploy, value):
    def loop(*numbers):
        return f"for each in [{', '.join(map(value.format, numbers))}]:;     ctx.step(billing.create, each)"

    go_on(stack, deploy, loop(1), loop(2, 1), "paused")
    assert stack.journal.events() == ["billing"]


def test_a_call_above_a_failed_one_does_not_run_with_its_idempotency_key(stack, deploy):
    charge = "ctx.step(step(name='charge', retry=Retry(attempts=1))(lambda _: note('charge') + 1), {})"
    deploy(charge.format(100))
    instance_id = stack.wait_status(stack.client.start("job", {}).id, "failed").id
    deploy(f"{charge.format(5)}; {charge.format(100)}")
    stack.client.retry(instance_id)
    stack.wait_status(instance_id, "paused")
    assert stack.journal.events() == ["charge"]


@pytest.mark.parametrize(("is_removed", "effects"), [(False, ["a", "c"]), (True, [])])
def test_a_cancel_does_not_skip_the_compensation_below_a_new_step(stack, deploy, is_removed, effects):
    compensated = f"try: ctx.receive('go'); except InstanceCancelledError: {C}"
    deploy(compensated)
    handle = stack.client.start("job", {})
    stack.wait_status(handle.id, "waiting")
    deploy(f"{A}; {'pass' if is_removed else compensated}; return")
    stack.client.cancel(handle.id)
    assert "a cancel would arrive at step note" in stack.wait_status(handle.id, "paused").error
    stack.client.resume(handle.id)
    stack.wait_status(handle.id, "cancelled")
    assert stack.journal.events() == effects


def test_a_new_wait_above_a_tasks_recorded_steps_holds_them_across_runs(stack, deploy):
    def lines(new):
        part = [*new, A, "ctx.sleep(0.01)", B]
        body = "; ".join(f"    await {line}" for line in part)
        return f"async def part():; {body}; await asyncio.gather(part(), ctx.sleep(0.01))"

    deploy(lines([]))
    handle = stack.client.start("job", {})
    until(lambda: "callback go" in str(stack.client.get(handle.id).waiting_for))
    deploy(lines(["ctx.receive('approved')"]))
    stack.client.send_callback(handle.id, "go")
    until(lambda: "callback approved" in str(stack.wait_status(handle.id, "waiting").waiting_for))
    stack.client.send_callback(handle.id, "approved")
    stack.wait_status(handle.id, "completed")
    assert stack.journal.events() == ["a", "b"]


def two_tasks(above, below):
    first = f"async def first():; {above}    await {A};     got.append('a')"
    second = f"async def second():;     await ctx.sleep(0.3);     got.append('slept'){below}"
    return f"got = []; {first}; {second}; await asyncio.gather(first(), second())"


def test_a_new_wait_stays_behind_what_another_task_has_acted_on_meanwhile(stack, deploy):
    deploy(two_tasks("", ""))
    handle = stack.client.start("job", {})
    waits_for_go(stack, handle.id)
    deploy(two_tasks("    await ctx.receive('approved'); ", ";     await ctx.step(pay, ' '.join(got))"))
    stack.client.send_callback(handle.id, "go")
    until(lambda: "callback approved" in str(stack.wait_status(handle.id, "waiting").waiting_for))
    assert paid(stack) == ["slept 0"]
    stack.client.send_callback(handle.id, "approved")
    assert stack.wait_status(handle.id, "completed").result == ["slept", "a"]
    assert stack.journal.events() == ["a", "pay"]


@pytest.mark.parametrize(("meanwhile", "status"), [("answer", "completed"), ("cancel", "cancelled")])
def test_a_new_wait_stays_behind_a_step_that_a_crash_has_cut_short(stack, deploy, meanwhile, status):
    deploy(two_tasks("", ""))
    handle = stack.client.start("job", {})
    waits_for_go(stack, handle.id)
    payment = ";     await ctx.step(pay_async, 'slow' if got == ['slept'] else 'another path')"
    new = two_tasks("    await ctx.receive('approved'); ", payment)
    worker = deploy(new)
    stack.client.send_callback(handle.id, "go")
    stack.journal.wait("pay")
    worker.stop(grace=0)
    if meanwhile == "answer":
        stack.client.send_callback(handle.id, "approved")
    else:
        stack.client.cancel(handle.id)
    stack.journal.open("go")
    deploy(new, wait=False)
    if meanwhile == "cancel":
        assert "would arrive at ctx.receive:approved" in stack.wait_status(handle.id, "paused").error
        stack.client.resume(handle.id)

    found = stack.wait_status(handle.id, status)
    assert found.result == (["slept", "a"] if meanwhile == "answer" else None)
    assert (stack.journal.events(), paid(stack)) == (["a", "pay", "pay"], ["slow 0", "slow 0"])


def waits_for_go(stack, instance_id):
    until(lambda: "callback go" in "".join(stack.client.get(instance_id).waiting_for))


def go_to_the_end(stack, instance_id):
    stack.client.send_callback(instance_id, "go")
    until(lambda: stack.client.get(instance_id).status in ("completed", "paused"))
    found = stack.client.get(instance_id)
    return found.status, found.error


@pytest.mark.parametrize("edit", ["", ", carrier='post'"], ids=["same line", "edited line"])
def test_old_new_old_does_not_run_a_checkpointed_step_again(stack, deploy, edit):
    slow = "ctx.step(step(name='fax')(pay), 'slow')"
    old = f"{slow}; total = 1; ctx.step(note, 'ship', total=total)"
    new = f"total = 2; ctx.step(note, 'ship', total=total{edit})"
    instance_id = hand_over_after(stack, deploy, old)
    deploy(new)
    stack.client.resume(instance_id)
    waits_for_go(stack, instance_id)
    deploy(old)
    assert go_to_the_end(stack, instance_id) == ("completed", None)
    assert [each["total"] for each in stack.journal.read("ship")] == [2]


def test_old_new_old_goes_on_after_a_crash_in_a_task_whose_step_was_removed(stack, deploy):
    def lines(fax):
        return (
            "async def one():;     await ctx.step(note, 'price');     await ctx.sleep(0.3); "
            "async def two():; "
            + "    await ctx.step(pay_async, 'slow'); " * fax
            + "    await ctx.sleep(0.3);     await ctx.step(note, 'ship'); await asyncio.gather(one(), two())"
        )

    instance_id = crash_in(stack, deploy, lines(1), 1)
    deploy(lines(0), wait=False)
    waits_for_go(stack, instance_id)
    deploy(lines(1))
    assert go_to_the_end(stack, instance_id) == ("completed", None)


@pytest.mark.parametrize(
    "lines",
    [
        "total = {}; async def task():;     await ctx.step(pay, total); await asyncio.gather(task())",
        "ship = step(name='dispatch')(pay); total = {}; ctx.step(ship, total)",
    ],
    ids=["in a task", "under another name"],
)
def test_a_step_in_no_loop_keeps_its_outcome_when_its_argument_changes(stack, deploy, lines):
    deploy(lines.format(1))
    instance_id = stack.client.start("job", {}).id
    waits_for_go(stack, instance_id)
    deploy(lines.format(2))
    assert go_to_the_end(stack, instance_id) == ("completed", None)


APPROVALS = {
    "a loop": "for name in {}: ctx.receive('ok', correlation_id=name), ctx.step(pay, name)",
    "tasks": "async def leg(name): await ctx.receive('ok', correlation_id=name), await ctx.step(pay, name); "
    "await asyncio.gather(*map(leg, {}))",
}


@pytest.mark.parametrize(("form", "approved"), [("a loop", False), ("tasks", False), ("tasks", True)])
def test_one_items_callback_never_goes_to_another(stack, deploy, form, approved):
    lines = APPROVALS[form]
    deploy(lines.format(["alice", "bob"]))
    handle = stack.client.start("job", {})
    stack.wait_status(handle.id, "waiting")
    if approved:
        stack.client.send_callback("job", "ok", correlation_id="alice")
        stack.journal.wait("pay")
    deploy(lines.format(["bob"]))
    stack.client.send_callback("job", "ok", correlation_id="bob" if approved else "alice")
    assert "the list may have changed" in stack.wait_status(handle.id, "paused").error
    assert paid(stack) == ["alice 0"] * approved


def test_a_correlation_id_that_varies_keeps_its_wait_through_a_deploy(stack, deploy):
    lines = "import uuid; for n in (1, 2): "
    lines += "ctx.step(note, 'ask', id=(id := str(uuid.uuid4()))), ctx.receive('ok', id)"
    deploy(lines)
    handle = stack.client.start("job", {})
    stack.wait_status(handle.id, "waiting")
    deploy(f"edited = True; {lines}")
    for count in (1, 2):
        stack.client.send_callback("job", "ok", correlation_id=stack.journal.wait("ask", count)[-1]["id"])
    stack.client.send_callback(handle.id, "go")
    stack.wait_status(handle.id, "completed")


@pytest.mark.parametrize("tasks", ["leg('{}'), leg('later')", "*[leg(each) for each in ['{}']]"])
def test_the_only_call_of_a_line_never_goes_to_another_items_task(stack, deploy, tasks):
    lines = "async def leg(name): name == 'later' and await ctx.receive('go'), await ctx.step(pay, name); "
    lines += f"await asyncio.gather({tasks})"
    found = go_on(stack, deploy, lines.format("alice"), lines.format("bob"), "paused")
    assert ("the list may have changed" in found.error, paid(stack)) == (True, ["alice 0"])
