"""An instance keeps to the branches that it has taken, or pauses before it has the effects of two."""

import pytest

from tests.support.deploys import crash_in, go_on, paid
from tests.support.journal import until
from worker.process.reading.references import reach

EXPRESS, STANDARD = "ctx.step(pay, 'express')", "ctx.step(note, 'standard')"
HELPERS = f"def one():;     {EXPRESS}; def two():;     {STANDARD}"
ASYNC_HELPERS = f"async def one():;     await {EXPRESS}; async def two():;     await {STANDARD}"
DECORATOR = "def traced(function):;     def wrapper():;         return function();     return wrapper"
HELD = f"with held():;     {STANDARD}"
CHOICES = {
    "else": f"if urgent:;     {EXPRESS}; else:;     {STANDARD}",
    "elif": f"if urgent:;     {EXPRESS}; elif not body:;     {STANDARD}",
    "match": f"match urgent:;     case True:;         {EXPRESS};     case _:;         {STANDARD}",
    "early return": f"def ship():;     if urgent:;         return {EXPRESS};     {STANDARD}; ship()",
    "helpers": f"def one():;     {EXPRESS}; def two():;     {STANDARD}; "
    "if urgent:;     one(); else:;     two()",
    "a table": f"def one():;     {EXPRESS}; def two():;     {STANDARD}; {{True: one, False: two}}[urgent]()",
    "a table in a loop": f"def one():;     {EXPRESS}; def two():;     {STANDARD}; "
    "for item in [urgent]:;     [two, one][item]()",
    "a table of lambdas": f"ways = [;     lambda: {STANDARD},;     lambda: {EXPRESS},; ]; ways[urgent]()",
    "a table of tasks": f"{ASYNC_HELPERS}; await asyncio.gather([two, one][urgent](), ctx.sleep(0))",
    "a list of tasks": f"{ASYNC_HELPERS}; tasks = []; if urgent:;     tasks.append(one()); "
    "else:;     tasks.append(two()); await asyncio.gather(*tasks)",
    "decorated helpers": f"{DECORATOR}; @traced; def one():;     {EXPRESS}; @traced; def two():; "
    f"    {STANDARD}; if urgent:;     one(); else:;     two()",
    "helpers on one line": f"{HELPERS}; got = one() if urgent else two()",
    "two handlers": "try:;     raise KeyError if urgent else OSError; "
    f"except OSError:;     {STANDARD}; except KeyError:;     {EXPRESS}",
    "no longer failing": f"try:;     1 / urgent;     {EXPRESS}; except ZeroDivisionError:;     {STANDARD}",
    "return in a case": f"def ship():;     match urgent:;         case False:; "
    f"            return {STANDARD};     {EXPRESS}; ship()",
    "for, else": f"for item in 'a':;     if urgent:;         {EXPRESS};         break; else:;     {STANDARD}",
    "a fallback": f"def cheaply():;     return not urgent and [{STANDARD}]; if not cheaply():;     {EXPRESS}",
    "an edited table": "ctx.step({True: pay, False: note}[URGENT], 'express' * URGENT or 'standard')",
    "and, or": f"{HELPERS}; got = (not urgent and [two()]) or one()",
    "methods": f"class One:;     def ship():;         {EXPRESS}; class Two:;     def ship():; "
    f"        {STANDARD}; carrier = One if urgent else Two; carrier.ship()",
    "one line": "ctx.step(pay if urgent else note, 'express' if urgent else 'standard')",
    "one edited line": f"{EXPRESS} if URGENT else {STANDARD}",
    "loop": f"for item in 'a':;     if urgent:;         {EXPRESS};     else:;         {STANDARD}",
    "loop with a wait": f"for item in 'ab':;     if urgent:;         {EXPRESS};         break; "
    f"    else:;         ctx.sleep(0);         {STANDARD};         break",
    "loop with a guard": "for item in 'a':;     if not item:;         continue;     ctx.sleep(0); "
    f"    if urgent:;         {EXPRESS};     else:;         {STANDARD}",
    "in a try": f"if urgent:;     try:;         return {EXPRESS};     finally:;         pass; {STANDARD}",
    "two ifs": f"if urgent:;     {EXPRESS}; if not urgent:;     {STANDARD}",
    "except": f"try:;     1 / (not urgent);     {STANDARD}; except ZeroDivisionError:;     {EXPRESS}",
    "a namesake": f"def ship():;     {STANDARD}; def ship():;     if urgent:;         {EXPRESS}; "
    f"    else:;         {STANDARD}; ship()",
    "tasks": f"async def one():;     await {EXPRESS}; async def two():;     await {STANDARD}; "
    "if urgent:;     await asyncio.gather(one()); else:;     await asyncio.gather(two())",
}


@pytest.mark.parametrize("choice", CHOICES)
def test_a_changed_condition_pauses_before_the_other_branch_runs_too(stack, deploy, choice):
    lines = (f"urgent = {each}; {CHOICES[choice]}".replace("URGENT", str(each)) for each in (False, True))
    before, after = lines
    found = go_on(stack, deploy, before, after, "paused")
    assert "step pay" in found.error
    assert "has run already in another" in found.error
    assert stack.journal.events() == ["standard"]

    stack.client.resume(found.id)
    stack.wait_status(found.id, "completed")
    assert stack.journal.events() == ["standard", "pay"]


def test_a_message_of_the_other_branch_is_not_sent_and_a_rollback_goes_on(stack, deploy):
    choice = f"if urgent:;     ctx.publish('payout', 1); else:;     {STANDARD}"
    found = go_on(stack, deploy, f"urgent = False; {choice}", f"urgent = True; {choice}", "paused")
    deploy(f"urgent = False; {choice}")
    stack.client.resume(found.id)
    stack.wait_status(found.id, "completed")
    assert (stack.journal.events(), stack.amqp.take("payout")) == (["standard"], [])


def test_it_pauses_at_a_wait_though_the_recorded_line_is_edited_and_a_resume_goes_to_the_end(stack, deploy):
    def lines(urgent, edit):
        return (
            f"if {urgent}:;     ctx.sleep(0);     {EXPRESS};     ctx.publish('payout', 1); "
            f"else:;     {edit}{STANDARD};     ctx.publish('payout', 2)"
        )

    found = go_on(stack, deploy, lines("body", ""), lines("not body", "label = "), "paused")
    assert found.error.startswith("the code calls ctx.sleep in one branch, but step note#1")
    stack.client.resume(found.id)
    stack.wait_status(found.id, "completed")
    assert [body for _, body in stack.amqp.take("payout", 2)] == [b"2", b"1"]


@pytest.mark.parametrize(
    ("reading", "status"),
    [
        ("print(f'recovered: {ctx.recovered}'); urgent = URGENT", "paused"),
        ("import logging; logging.getLogger('shop').info('%s', ctx.recovered); urgent = URGENT", "paused"),
        ("if ctx.recovered:;     print('recovered'); urgent = URGENT", "paused"),
        ("again = ctx.recovered; print(again); urgent = URGENT", "paused"),
        ("again = ctx.recovered; print(again); urgent = again", "completed"),
        ("urgent = ctx.recovered", "completed"),
    ],
)
def test_only_a_run_that_may_act_on_being_recovered_is_free_to_turn(stack, deploy, reading, status):
    choice = f"if urgent:;     ctx.step(crm.create); else:;     {STANDARD}"
    lines = f"{reading}; {choice}; ctx.step(pay, 'slow')"
    instance_id = crash_in(stack, deploy, lines.replace("URGENT", "False"), 1)
    deploy(lines.replace("URGENT", "True"), wait=False)
    stack.client.send_callback(instance_id, "go")
    stack.wait_status(instance_id, status)
    assert stack.journal.events().count("crm") == (status == "completed")


def rounds(first, second):
    return f"for item in 'aba':;     if item == 'a':; {first};     else:; {second}"


ONE, OTHER, NEW = (f"        ctx.step({each})" for each in ("note, item", "pay, item", "crm.create"))


@pytest.mark.parametrize(
    ("before", "after", "added"),
    [
        (rounds(ONE, OTHER), rounds(f"{ONE}; {NEW}", OTHER), 2),
        (rounds(ONE, OTHER), rounds(f"{NEW}; {ONE}", OTHER), 2),
        (rounds(ONE, OTHER), rounds(ONE, f"{NEW}; {OTHER}"), 1),
        (STANDARD, f"if not body:;     ctx.step(crm.create);     {STANDARD}; else:;     {STANDARD}", 1),
        (STANDARD, f"if not body:;     ctx.step(crm.create); {STANDARD}", 1),
        (STANDARD, f"if ctx.patched('p'):;     ctx.step(crm.create); else:;     {STANDARD}", 0),
    ],
)
def test_a_step_that_is_only_added_to_a_branch_goes_on(stack, deploy, before, after, added):
    go_on(stack, deploy, before, after, "completed")
    assert stack.journal.events().count("crm") == added
    assert len(stack.journal.events()) == added + (1 if before == STANDARD else 3)


@pytest.mark.parametrize(
    "lines",
    [
        f"def one():;     {EXPRESS}; def two():;     NEW;     {STANDARD}; [one, two][1]()",
        f"def one():;     NEW; def two():;     {STANDARD}; for stage in [one, two]:;     stage()",
        (
            f"def one():;     ctx.sleep(0);     NEW; def two():;     {STANDARD}; "
            "for item in [0, 1]:;     [one, two][item]()"
        ),
        f"def audited(function):;     NEW;     function(); def two():;     {STANDARD}; audited(two)",
        f"import contextlib; @contextlib.contextmanager; def held():;     NEW;     yield; {HELD}",
        f"def pages():;     NEW;     yield; [{STANDARD} for _ in pages()]",
        f"try:;     NEW;     ctx.receive('never', timeout=0); except ReceiveTimeoutError:;     {STANDARD}",
        f"{DECORATOR}; @traced; def two():;     NEW;     {STANDARD}; two()",
        (
            "done = asyncio.Event(); async def one():;     await NEW;     await ctx.sleep(0); "
            f"    done.set(); async def two():;     await done.wait();     await {STANDARD}; "
            "await asyncio.gather(one(), two())"
        ),
    ],
    ids=["table", "stages", "table in a loop", "wrapper", "with", "generator", "try", "decorated", "tasks"],
)
def test_a_step_that_is_added_to_a_helper_goes_on(stack, deploy, lines):
    before = lines.replace("await NEW", "pass").replace("NEW", "pass")
    go_on(stack, deploy, before, lines.replace("NEW", "ctx.step(crm.create)"), "completed")
    assert stack.journal.events() == ["standard", "crm"]


def test_a_step_that_is_added_among_those_whose_outcomes_fill_a_list_goes_on(stack, deploy):
    lines = f"got = []; got.append(ctx.step(billing.create)); {{}}; ctx.sleep(0); got.append({STANDARD})"
    go_on(stack, deploy, lines.format("pass"), lines.format(f"got.append({EXPRESS})"), "completed")
    assert stack.journal.events() == ["billing", "standard", "pay"]


def test_a_removed_step_is_not_taken_for_its_namesake_in_a_guard(stack, deploy):
    lines = "if body:;     ctx.step(note, 'refused');     return; {}; ctx.step(billing.create); {}"
    go_on(stack, deploy, lines.format(STANDARD, "pass"), lines.format("pass", EXPRESS), "completed")
    assert stack.journal.events() == ["standard", "billing", "pay"]


REGISTRIES = """
import functools

HANDLERS = {}


def handles(kind):
    def register(function):
        HANDLERS[kind] = function

    return register


@handles("card")
def by_card(ctx):
    ctx.step(charge)


@functools.singledispatch
def notify(who, ctx): ...


@notify.register
def _(who: int, ctx):
    ctx.publish("texts", who)
"""


def test_a_registry_leads_to_what_its_decorator_has_put_in_it(tmp_path):
    (file := tmp_path / "shop.py").write_text(REGISTRIES)
    found = [reach([each], str(file), None) & {"charge", ":publish"} for each in ("HANDLERS", "notify")]
    assert found == [{"charge"}, {":publish"}]


def order(listen, above_quote="pass", last="gather(listen(), ship())"):
    return (
        f"got = []; async def listen():;     {listen}; async def ship():;     {above_quote}; "
        "    await ctx.receive('quoted');     if got:; "
        f"        await {EXPRESS};     else:;         await {STANDARD}; await asyncio.{last}"
    )


UPGRADE = "await ctx.receive('upgrade');     got.append(1)"
AUDIT, DELIVERED = "await ctx.step(billing.create)", "await ctx.receive('delivered')"


def upgraded_after(stack, deploy, before, after):
    deploy(before)
    instance_id = stack.client.start("job", {}).id
    stack.wait_status(instance_id, "waiting")
    stack.client.send_callback(instance_id, "quoted")
    stack.journal.wait("standard")
    worker = deploy(after)
    worker.stop()
    findings = [each.kind for each in stack.new_client(deploy.app).check()]
    for name in ("upgrade", "delivered", "go"):
        stack.client.send_callback(instance_id, name)
    deploy(after, wait=False)
    until(lambda: stack.client.get(instance_id).status in ("completed", "paused"))
    return stack.client.get(instance_id).status, findings


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (order("pass", AUDIT), order(UPGRADE)),
        (order(DELIVERED), order(f"{UPGRADE};     {DELIVERED}")),
        (f"{AUDIT}; {order('pass')}", order(UPGRADE)),
        (order("pass", AUDIT), order(UPGRADE, "await ctx.step(step(name='other')(crm.create))")),
        (
            f"async def audit():;     {AUDIT}; {order('pass', last='gather(audit(), listen(), ship())')}",
            f"async def audit():;     pass; {order(UPGRADE, last='gather(audit(), listen(), ship())')}",
        ),
    ],
    ids=["step removed", "above an open wait", "removed from the main line", "step replaced", "task emptied"],
)
def test_a_new_wait_does_not_overtake_the_outcomes_of_another_task(stack, deploy, before, after):
    assert upgraded_after(stack, deploy, before, after)[0] == "completed"
    assert (stack.journal.events().count("standard"), paid(stack)) == (1, [])


def test_a_new_wait_that_must_come_first_pauses_if_it_turns_another_task(stack, deploy):
    found = upgraded_after(stack, deploy, order(AUDIT), order(f"{UPGRADE};     {AUDIT}"))
    assert found == ("paused", ["new_step"])
    assert stack.journal.events() == ["billing", "standard"]


def test_a_new_wait_stays_behind_a_callback_that_another_task_has_got_meanwhile(stack, deploy):
    def lines(above):
        return (
            f"got = []; async def one():;     {above};     {AUDIT}; async def two():; "
            "    await ctx.receive('quoted');     got.append('quoted');     await ctx.receive('paid'); "
            "    got.append('paid'); await asyncio.gather(one(), two())"
        )

    def answer(name, *then):
        stack.client.send_callback(instance_id, name)
        until(lambda: all(each in str(stack.client.get(instance_id).waiting_for) for each in then))
        until(lambda: name not in str(stack.wait_status(instance_id, "waiting").waiting_for))

    deploy(lines("pass"))
    instance_id = stack.wait_status(stack.client.start("job", {}).id, "waiting").id
    answer("quoted", "paid")
    deploy(lines(UPGRADE))
    answer("paid", "upgrade")
    answer("upgrade", "go")
    stack.client.send_callback(instance_id, "go")
    assert stack.wait_status(instance_id, "completed").result == ["quoted", "paid", 1]


def test_a_removed_step_does_not_wait_for_another_tasks_sleep(stack, deploy, monkeypatch):
    monkeypatch.setattr("worker.process.tasks.owner.PATIENCE", 600)
    lines = (
        "done = asyncio.Event(); async def nap():;     await asyncio.sleep(0.9); "
        "async def work():;     {};     await done.wait(); "
        "async def last():;     await ctx.sleep(0.1);     done.set(); "
        "await asyncio.gather(nap(), work(), last())"
    )
    go_on(stack, deploy, lines.format(AUDIT), lines.format("pass"), "completed")
    assert stack.journal.events() == ["billing"]
