"""A skipped effect is told from a removed one, though its line has been edited or is in a task."""

import pytest

from tests.support.deploys import crash_in, go_on, hand_over_after
from tests.support.journal import until

PAY = "ctx.step(pay, 'ann')"
ONE = f"async def one():;     await {PAY}"
GROUP = "async with asyncio.TaskGroup() as group:"
EACH = "async def one(to):;     await ctx.step(pay, to)"
SKIPS = {
    "conditional expression": (f"{PAY} if True else None", f"{PAY} if False else None"),
    "and": (f"True and {PAY}", f"False and {PAY}"),
    "one-line if": (PAY, f"if body: {PAY}"),
    "edited": (PAY, "if body:;     ctx.step(pay, 'ann', key=False)"),
    "edited beside its like": (
        f"ctx.step(pay, 'bob'); {PAY}",
        "ctx.step(pay, 'bob'); if body:;     ctx.step(pay, 'ann', key=False)",
    ),
    "edited message": ("ctx.publish('payout', 1)", "if body:;     ctx.publish('payout', 2)"),
    "moved to a helper": (PAY, f"def one():;     if body:;         return {PAY}; one()"),
    "filter": ("[ctx.step(pay, to) for to in 'ab']", "[ctx.step(pay, to) for to in 'ab' if to != 'b']"),
    "filter of tasks": (
        "await asyncio.gather(*[ctx.step(pay, to) for to in 'ab'])",
        "await asyncio.gather(*[ctx.step(pay, to) for to in 'ab' if to != 'b'])",
    ),
    "table": tuple(
        f"def card():;     {PAY}; def free():;     pass; ways = [{ways}]; ways[0]()"
        for ways in ("card", "free, card")
    ),
    "context manager": tuple(
        f"import contextlib; @contextlib.contextmanager; def held():;     if {on}:;         {PAY}; "
        "    yield; with held():;     pass"
        for on in (True, False)
    ),
    "task": tuple(f"{ONE}; {GROUP};     if {on}:;         group.create_task(one())" for on in (True, False)),
    "last task": tuple(
        f"{EACH}; {GROUP};     for to in 'ab':;         if to == {to!r}: continue; "
        "        group.create_task(one(to))"
        for to in "zb"
    ),
    "never awaited": tuple(
        f"jobs = [ctx.step(crm.create), {PAY}]; jobs = jobs[:{count}]; await asyncio.gather(*jobs)"
        for count in (2, 1)
    ),
}


def effects(stack):
    return [each for each in stack.journal.events() if each != "ship"]


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
@pytest.mark.parametrize("shape", SKIPS)
def test_it_pauses_before_the_next_step_and_one_resume_accepts_that(stack, deploy, shape):
    wait = "await " * ("await" in SKIPS[shape][0])
    rest = f"; {wait}ctx.receive('go'); {wait}ctx.step(note, 'ship'); return"
    found = go_on(stack, deploy, *(each + rest for each in SKIPS[shape]), "paused")
    assert "has run already, but the code, which still has that call" in found.error
    assert "ship" not in stack.journal.events()
    before = effects(stack)

    stack.client.resume(found.id)
    stack.wait_status(found.id, "completed")
    assert stack.journal.events() == [*before, "ship"]


def test_so_it_does_for_a_task_that_ran_beside_a_wait(stack, deploy):
    lines = (
        f"{ONE}; tasks = []; if ON:;     tasks.append(asyncio.create_task(one())); await ctx.receive('go'); "
    )
    lines += "await ctx.step(note, 'ship', got=await asyncio.gather(*tasks)); return"
    found = go_on(stack, deploy, lines.replace("ON", "True"), lines.replace("ON", "False"), "paused")
    assert "step pay#1@one:1" in found.error
    assert stack.journal.events() == ["pay"]


def test_so_it_does_for_an_edited_line_at_the_foot_of_a_loop(stack, deploy):
    lines = "for to in 'ab':;     ctx.step(crm.create, to);     if to == 'b':;         break;     LAST"
    after = lines.replace("LAST", "body and ctx.step(pay, to)")
    found = go_on(stack, deploy, lines.replace("LAST", "ctx.step(pay, to)"), after, "paused")
    assert "step pay#1" in found.error


UNUSED = "if body:;     ctx.step(pay, 'bob')"
REMOVALS = {
    "below a like line that is not taken": (f"{UNUSED}; {PAY}", UNUSED),
    "the same in a helper": tuple(
        f"def one():;     if body:;         ctx.step(pay, 'bob');     {line};     ctx.step(crm.create); one()"
        for line in (PAY, "pass")
    ),
    "a message": tuple(
        f"if body:;     ctx.publish('audit', 1); {line}" for line in ("ctx.publish('payout', 1)", "pass")
    ),
    "a task": (f"{ONE}; {GROUP};     group.create_task(one()); await asyncio.sleep(0)", f"{ONE}"),
    "an item of a list of helpers": tuple(
        f"def one():;     {PAY}; def two():;     ctx.step(crm.create); for each in [{both}]:;     each()"
        for both in ("two, one", "two")
    ),
    "a call that is awaited later": (
        f"job = {PAY}; await job; await ctx.step(crm.create)",
        f"job = {PAY}; await ctx.step(crm.create); await job",
    ),
}


@pytest.mark.parametrize("shape", REMOVALS)
def test_a_removal_is_no_skip(stack, deploy, shape):
    go_on(stack, deploy, *REMOVALS[shape], "completed")
    assert stack.journal.events().count("pay") == (shape != "a message")


RESTART = "if not body: WAITctx.restart({'again': True})"
RESTARTS = {
    "beside a task": f"{ONE}; task = asyncio.create_task(one()); GUARD; await ctx.receive('go'); await task",
    "in a group": f"{ONE}; {GROUP};     group.create_task(one());     GUARD",
    "in a task": f"{ONE}; async def other():;     GUARD; await asyncio.gather(other(), one())",
    "above a list of helpers": f"def one():;     {PAY}; GUARD; for each in [one]:;     each()",
    "beside a task's wait": f"{ONE};     await ctx.receive('go'); task = asyncio.create_task(one()); "
    "await ctx.step(crm.create); GUARD; await task",
    "between a step and its wait": f"{PAY}; GUARD",
}


@pytest.mark.parametrize("shape", RESTARTS)
def test_a_restart_above_where_the_instance_had_got_to_pauses(stack, deploy, shape):
    lines = RESTARTS[shape]
    guard = RESTART.replace("WAIT", "await " * ("await" in lines))
    found = go_on(stack, deploy, lines.replace("GUARD", "pass"), lines.replace("GUARD", guard), "paused")
    assert "the code calls ctx.restart above" in found.error
    assert stack.journal.events().count("pay") == 1

    stack.client.resume(found.id)
    until(lambda: stack.journal.events().count("pay") == 2)


@pytest.mark.parametrize("wait", ["ctx.receive('go')", "ctx.sleep(3600)"])
def test_so_does_one_above_a_wait_that_is_still_open(stack, deploy, wait):
    deploy(f"pass; {wait}")
    instance_id = stack.client.start("job", {}).id
    stack.wait_status(instance_id, "waiting")
    deploy(f"{RESTART.replace('WAIT', '')}; {wait}")
    stack.client.cancel(instance_id)
    until(lambda: stack.client.get(instance_id).status in ("paused", "failed", "cancelled"))
    assert f"ctx.restart above {wait.partition('(')[0]}" in stack.client.get(instance_id).error


def test_so_does_one_above_an_edited_message(stack, deploy):
    after = f"{RESTART.replace('WAIT', '')}; ctx.publish('audit', 2)"
    assert (
        "ctx.publish#1 to payout" in go_on(stack, deploy, "ctx.publish('payout', 1)", after, "paused").error
    )


@pytest.mark.parametrize(
    "after",
    ["ctx.step(crm.create); ctx.receive('go')", f"{PAY}; ctx.step(crm.create)", "pass; ctx.receive('go')"],
)
def test_an_endless_loop_goes_on_when_a_step_or_its_wait_is_removed(stack, deploy, after):
    lines = "if body: return 'again'; LINES; ctx.restart({'again': True})"
    before = lines.replace("LINES", f"{PAY}; ctx.step(crm.create); ctx.receive('go')")
    found = go_on(stack, deploy, before, lines.replace("LINES", after), "completed", then_receive=False)
    assert found.result == "again"
    assert stack.journal.events() == ["pay", "crm"]


ENDLESS = "if body: return 'again'; LINES; await ctx.restart({'again': True})"


@pytest.mark.parametrize("last", [PAY, "asyncio.sleep(0)"])
def test_so_it_does_when_a_tasks_last_step_is_removed_or_another_task_still_waits(stack, deploy, last):
    task = "async def one():;     await ctx.step(crm.create);     await LAST"
    waits = "asyncio.gather(one(), ctx.receive('go')); other = asyncio.ensure_future(ctx.sleep(3600))"
    lines = f"{task}; both = {waits}; await both"
    before, after = (ENDLESS.replace("LINES", lines.replace("LAST", each)) for each in (PAY, last))
    assert go_on(stack, deploy, before, f"{after}; pass", "completed", then_receive=False).result == "again"


def test_a_skip_that_has_been_accepted_does_not_pause_again_at_the_restart(stack, deploy):
    task = f"async def one():;     if ON:;         await {PAY}"
    lines = f"{task}; await asyncio.gather(one(), ctx.receive('go')); await ctx.step(note, 'ship')"
    before, after = (ENDLESS.replace("LINES", lines.replace("ON", each)) for each in ("True", "False"))
    found = go_on(stack, deploy, before, after, "paused", then_receive=False)
    stack.client.resume(found.id)
    assert stack.wait_status(found.id, "completed").result == "again"


@pytest.mark.parametrize("then", ["ctx.set_progress('recovered')", "ctx.step(note, 'recovered')"])
def test_a_new_restart_pauses_a_run_that_acts_on_being_recovered_too(stack, deploy, then):
    lines = f"if ctx.recovered:;     {then}; GUARD; {PAY}; ctx.step(pay, 'slow')"
    instance_id = crash_in(stack, deploy, lines.replace("GUARD", "pass"), 2)
    deploy(lines.replace("GUARD", RESTART.replace("WAIT", "")), wait=False)
    assert "ctx.restart above step pay#1" in stack.wait_status(instance_id, "paused").error


def test_the_same_code_may_restart_because_it_was_recovered(stack, deploy):
    lines = "if body: return 'again'; if ctx.recovered:;     ctx.restart({'again': True}); "
    lines += f"{PAY}; ctx.step(pay, 'slow')"
    instance_id = crash_in(stack, deploy, lines, 2)
    deploy(lines, wait=False)
    assert stack.wait_status(instance_id, "completed").result == "again"


def test_a_step_in_flight_may_be_followed_by_an_old_restart_after_a_deploy(stack, deploy):
    lines = "if body: return 'again'; ctx.step(pay, 'slow'); ctx.restart({'again': True})"
    instance_id = crash_in(stack, deploy, lines, 1)
    deploy(f"{lines}; pass", wait=False)
    assert stack.wait_status(instance_id, "completed").result == "again"


@pytest.mark.parametrize("wait", ["", "await "])
def test_so_may_one_that_is_mended_and_retried(stack, deploy, wait):
    lines = f"if body: return 'again'; {wait}ctx.step(step(retry=Retry(attempts=1))(pay), TO); "
    lines += f"{wait}ctx.restart({{'again': True}})"
    deploy(lines.replace("TO", "'broken'"))
    handle = stack.client.start("job", {})
    stack.wait_status(handle.id, "failed")
    deploy(lines.replace("TO", "'ann'"))
    stack.client.retry(handle.id)
    assert stack.wait_status(handle.id, "completed").result == "again"


def test_an_accepted_skip_does_not_excuse_a_restart_above_another_step(stack, deploy):
    lines = f"async def one():;     if ON:;         await {PAY}; "
    lines += "await asyncio.gather(one(), ctx.step(crm.create)); NEW; await ctx.step(pay, 'slow')"
    instance_id = hand_over_after(stack, deploy, lines.replace("ON", "True").replace("NEW", "pass"))
    deploy(lines.replace("ON", "False").replace("NEW", RESTART.replace("WAIT", "await ")), wait=False)
    stack.client.resume(instance_id)
    until(lambda: "pay#1@one:1" in (stack.client.get(instance_id).error or ""))
    stack.client.resume(instance_id)
    until(lambda: (each := stack.client.get(instance_id)).status == "paused" or each.restarts)
    assert "ctx.restart above step pay#1 " in str(stack.client.get(instance_id).error)
    assert stack.journal.events().count("pay") == 2


def test_a_restart_is_accepted_only_for_the_code_that_has_paused(stack, deploy):
    lines = f"GUARD; {PAY}; ctx.receive('go'); ctx.step(pay, 'bob'); ctx.receive('last')"
    # It is gone after the run that accepts it, as when the worker is then replaced.
    fleeting = (
        "billing.runs = vars(billing).get('runs', 0) + 1; if billing.runs < 3: ctx.restart({'again': 1})"
    )
    found = go_on(stack, deploy, lines.replace("GUARD", "pass"), lines.replace("GUARD", fleeting), "paused")
    stack.client.resume(found.id)
    until(lambda: "callback last" in str(stack.client.get(found.id).waiting_for))

    deploy(lines.replace("GUARD", RESTART.replace("WAIT", "")))
    stack.client.send_callback(found.id, "last")
    until(lambda: (each := stack.client.get(found.id)).status == "paused" or each.restarts)
    assert [each["to"] for each in stack.journal.read("pay")] == ["ann", "bob"]
    assert "ctx.restart above step pay#1" in stack.client.get(found.id).error
