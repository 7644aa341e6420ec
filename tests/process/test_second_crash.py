"""A worker is killed just before or after a write that guards a step in flight, mostly after a takeover."""

import itertools

import pytest

from tests.support.stack import transition

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("moment", ["hold", "hold_reply"])]

HEAD = """
from tests.support.journal import is_open, note, pass_gate
from worker import App, Retry, step

app = App()


@step(retry=Retry(attempts=4, wait="2.1s"))
def charge():
    note("charge")
    pass_gate("go")
    if not is_open("mended"):
        raise ConnectionError


@app.process
def job(ctx, body):
    {above}
    ctx.step(charge)
    ctx.add_compensation(note, "refund")
    ctx.step(note, "ship")
    ctx.receive("end")
"""
WAIT = "ctx.receive('approve')"


@pytest.fixture
def deploy(stack):
    numbers = itertools.count()

    def run(above="", **settings):
        module = f"code_{next(numbers)}"
        (stack.folder / f"{module}.py").write_text(HEAD.format(above=above))
        return stack.spawn(f"{module}:app", ready=False, **settings)

    return run


@pytest.fixture
def crashed(stack, deploy):
    """The id of an instance whose worker was killed in `charge`."""
    worker = deploy().wait_ready()
    instance_id = stack.client.start("job", {}).id
    stack.journal.wait("charge")
    worker.kill()
    stack.journal.open("go")
    return instance_id


def doomed(stack, deploy, above, write, moment):
    proxy = stack.proxy(stack.redis_server)
    trap = proxy.on(write, moment)
    return deploy(above, redis_url=proxy.address), trap


@pytest.mark.parametrize("write", ["note_marks", "poll", "abandon"])
def test_a_cancel_is_still_held_back_at_a_new_wait(stack, deploy, crashed, write, moment):
    stack.journal.open("mended")
    worker, trap = doomed(stack, deploy, WAIT, transition(write), moment)
    if write == "abandon":
        stack.wait_status(crashed, "waiting")
        stack.client.cancel(crashed)
    trap.wait()
    worker.kill()
    stack.client.cancel(crashed)
    worker = deploy(WAIT)
    assert "may have been in flight" in stack.wait_status(crashed, "paused").error
    worker.stop()
    deploy(f"ctx.patched('approval') and {WAIT}")
    stack.client.resume(crashed)
    stack.wait_status(crashed, "cancelled")
    assert stack.journal.events() == ["charge", "charge", "refund"]


@pytest.mark.parametrize("ends", [False, True], ids=["it is noted", "it is erased"])
def test_a_step_that_was_cut_short_still_ends_before_the_cancel(stack, deploy, crashed, ends, moment):
    def is_the_write(chunk):
        return b":doubt:charge" in chunk and (stack.journal.folder / "gate-mended").exists() == ends

    stack.client.cancel(crashed)
    worker, trap = doomed(stack, deploy, "", is_the_write, moment)
    if ends:
        stack.wait_status(crashed, "waiting")
        stack.journal.open("mended")
    trap.wait()
    worker.kill()
    stack.journal.open("mended")
    before = stack.journal.events()
    deploy()
    stack.wait_status(crashed, "cancelled")
    in_flight = "ship" if ends and moment == "hold_reply" else "charge"  # as far as the journal shows
    assert stack.journal.events() == [*before, in_flight, "refund"]
    assert set(before) == {"charge"}


def test_a_rare_branch_never_runs_before_its_entry_is_stored(stack, deploy, moment):
    """Killed before the entry, it has not begun, and other code may choose anew. After it, that pauses."""
    choice = "if len(body) > {}:\n        return ctx.step(rare)\n    ctx.step(note, 'common'); return"
    choice = f"def rare():\n        note('rare')\n    {choice}"

    def is_the_entry(chunk):
        return b"rare#1" in chunk and b"running" in chunk

    worker, trap = doomed(stack, deploy, choice.format(0), is_the_entry, moment)
    worker.wait_ready()
    stack.wait_status(stack.client.start("job", {}).id, "completed")
    instance_id = stack.client.start("job", {"is_rare": True}).id
    trap.wait()
    worker.kill()
    deploy(choice.format(1))
    stack.wait_status(instance_id, "completed" if moment == "hold" else "paused")
    assert stack.journal.events() == ["common"] * (2 if moment == "hold" else 1)
