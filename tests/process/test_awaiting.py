"""A call that an async process forgets to await is reported, and never skipped in silence."""

import asyncio
from contextlib import suppress

import pytest

from tests.support.journal import note
from worker import App, Context, Limit, Retry, UsageError, step

pytestmark = pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")


def run(stack, function, status):
    app = App()
    app.process(name="job")(function)
    stack.embed(app)
    return stack.wait_status(stack.client.start("job", {}).id, status)


def test_a_call_that_is_a_whole_statement_fails_at_once(stack, caplog):
    async def job(ctx: Context, body):
        ctx.step(
            note,
            "charge",
        )
        await ctx.step(note, "ship")

    failed = run(stack, job, "failed")
    assert ("ctx.step(note) is never awaited" in failed.error, stack.journal.events()) == (True, [])
    assert "annotate its ctx with AsyncContext" in caplog.text


def test_one_that_is_kept_and_never_awaited_is_warned_of(stack, caplog):
    async def job(ctx, body):
        sent = ctx.publish("out", "paid")
        return bool(sent)

    run(stack, job, "completed")
    assert "in process job, ctx.publish is never awaited" in caplog.text


def test_calls_that_are_awaited_later_cancelled_or_refused_are_left_alone(stack, caplog):
    async def job(ctx, body):
        later = ctx.step(note, "later")
        await ctx.sleep(0.01)
        match later:
            case call:
                await call
        ctx.add_compensation(note, "undo")
        with suppress(UsageError):
            await ctx.publish("out", 1, colour="red")
        if "tasks" in body:
            done = asyncio.Event()

            async def signal():
                await ctx.step(int)
                done.set()

            _ = asyncio.create_task(signal()), await done.wait()
            return
        if "cancels" in body:
            asyncio.create_task(ctx.step(note, "cancelled")).cancel()
            for call in (ctx.receive("x"), ctx.spawn("job", {}), ctx.publish("out", 1)):
                asyncio.create_task(call).cancel()
            await asyncio.wait(
                [asyncio.create_task(ctx.sleep(n)) for n in (0, 60)], return_when="FIRST_COMPLETED"
            )

    run(stack, job, "completed")
    stack.client.start("job", {"tasks": 1}).result(30)
    stack.client.start("job", {"cancels": 1}).result(30)
    assert (stack.journal.events(), "never awaited" in caplog.text) == (["later"] * 3, False)


@pytest.mark.parametrize(
    ("line", "call"),
    [
        ("if ctx.step(note, 'x'): pass", "ctx.step(note)"),
        ("got = 1 if body or ctx.patched('new') else 2", "ctx.patched"),
        ("got = not ctx.receive('x')", "ctx.receive"),
        ("got = ctx.step(note, 'x') == 1", "ctx.step(note)"),
        ("got = f'{ctx.step(note, 1)}'", "ctx.step(note)"),
        ("[ctx.publish('audit', n) for n in (1, 2)]", "ctx.publish"),
        ("ctx.restart(1)", "ctx.restart"),
        ("ctx.confirm()", "ctx.confirm"),
        ("ok = ctx.receive('approval'); if not ok: return", "ctx.receive"),
        ("if ok := ctx.step(note, 'x'): pass", "ctx.step(note)"),
        ("child = ctx.spawn('job', {}); await child.result()", "ctx.spawn"),
        ("paid = ctx.step(note, 'x'); await ctx.step(note, paid['id'])", "ctx.step(note)"),
    ],
)
def test_so_does_one_whose_value_is_used_up_on_the_spot(stack, deploy, line, call):
    deploy(f"{line}; await ctx.step(note, 'ship')")
    failed = stack.wait_status(stack.client.start("job", {}).id, "failed")
    assert (f"{call} is never awaited" in failed.error, stack.journal.events()) == (True, [])


def test_each_forgotten_call_and_task_is_warned_of(stack, caplog):
    async def refund(ctx):
        await ctx.step(note, "refund")

    async def job(ctx, body):
        await asyncio.gather(ctx.step(note, "a"), ctx.step(note, "a"))
        kept = [ctx.step(print), ctx.publish("out", 1)]
        asyncio.gather(ctx.step(note, "b"), refund(ctx))
        return len(kept)

    run(stack, job, "completed")
    assert stack.journal.events() == ["a", "a"]
    for what in ("ctx.step(print)", "ctx.publish", "ctx.step(note)", "the task refund"):
        assert f"in process job, {what} is never awaited" in caplog.text


def test_so_is_one_whose_error_is_caught_and_one_before_a_restart(stack, caplog):
    async def job(ctx, body):
        with suppress(Exception):
            ctx.step(print)
        if not body:
            _ = ctx.step(note, "kept")
            await ctx.restart({"again": True})

    run(stack, job, "completed")
    for call in ("ctx.step(print)", "ctx.step(note)"):
        assert f"in process job, {call} is never awaited" in caplog.text


@pytest.mark.parametrize(
    "options",
    [{"limit": Limit("mail", rate="1/h")}, {"retry": Retry(3, wait=1.5)}, {"retry": Retry(3, wait=60)}],
    ids=["throttled", "short back-off", "long back-off"],
)
def test_so_is_a_step_that_has_begun_and_that_the_end_of_its_process_cuts_off(stack, caplog, options):
    mail = step(name="mail", **options)(lambda: 1 / ("limit" in options))

    async def job(ctx, body):
        asyncio.gather(ctx.step(mail), ctx.step(mail))
        await ctx.step(asyncio.sleep, 0.2)

    run(stack, job, "completed")
    assert "process job has ended before its call mail had" in caplog.text
