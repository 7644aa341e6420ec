"""Replacing a worker with one whose process has other lines."""

import asyncio
import itertools
import sys
import types

from tests.support.journal import is_open, note, pass_gate, until
from worker import App, current_step

FUNCTION = "def create(*_):\n    note(__name__)\n    return __name__"


class Payee:
    def __init__(self, name):
        self.name = name


def pay(to, key=True):
    name = getattr(to, "name", to)
    note("pay", to=name, key=key and current_step().idempotency_key)
    if name == "broken":
        raise ConnectionError
    if name == "slow":
        pass_gate("go")


async def pay_async(to):
    note("pay", to=to, key=current_step().idempotency_key)
    while to == "slow" and not is_open("go"):
        await asyncio.sleep(0.01)


async def pay_when_told(ctx, to):
    if to != "slow":
        await ctx.receive("paid")
    await ctx.step(pay, to)


def deployer(stack, monkeypatch):
    """`deploy(lines)` replaces the worker with one whose process has these lines, and then waits."""
    workers, numbers = [], itertools.count()
    for queue in ("payout", "audit"):
        stack.amqp.declare(queue)

    def run(lines, modules=("billing", "crm"), wait=True, then_receive=True, **options):
        if workers and wait:
            stack.wait_counts("job", running=0, enqueued=0, outboxes=0)
            workers.pop().stop()
        names = {each.__name__: each for each in (note, is_open, pass_gate, pay, pay_async, Payee)}
        for name in ("billing", "crm", "payments"):
            monkeypatch.delitem(sys.modules, name, raising=False)
        for name in modules:
            names[name] = module = types.ModuleType(name)
            module.note = note
            exec(FUNCTION, vars(module))
            monkeypatch.setitem(sys.modules, name, module)
        head = "async def" if "await" in lines else "def"
        last = "await ctx.receive('go')" if "await" in lines else "ctx.receive('go')"
        last = last if then_receive else "pass"
        body = "".join(f"    {line}\n" for line in [*lines.split("; "), last, "return locals().get('got')"])
        file = stack.folder / f"deploy_{next(numbers)}.py"
        file.write_text(f"import asyncio\nfrom worker import *\n{head} job(ctx, body):\n{body}")
        exec(compile(file.read_text(), str(file), "exec"), names)
        app = run.app = App()
        app.process(**options)(names["job"])
        workers.append(stack.embed(app))
        return workers[-1]

    return run


def go_on(stack, deploy, before, after, status, **options):
    deploy(before)
    handle = stack.client.start("job", {})
    stack.wait_counts("job", waiting=1, outboxes=0)
    until(lambda: "callback go" in stack.wait_status(handle.id, "waiting").waiting_for[0])
    deploy(after, **options)
    stack.client.send_callback(handle.id, "go")
    found = stack.wait_status(handle.id, status)
    stack.wait_counts("job", outboxes=0)
    return found


def crash_in(stack, deploy, lines, effects):
    """Kill the worker in the last of these effects, which the step `pay` holds back."""
    worker = deploy(lines)
    handle = stack.client.start("job", {})
    stack.journal.wait("pay", effects)
    worker.stop(grace=0)
    stack.journal.open("go")
    return handle.id


def paid(stack):
    keys = list(dict.fromkeys(each["key"] for each in stack.journal.read("pay")))
    return [f"{each['to']} {keys.index(each['key'])}" for each in stack.journal.read("pay")]


def hand_over_after(stack, deploy, lines):
    """Stop the worker gracefully after the payment to "slow", which is then the journal's last entry."""
    worker = deploy(lines)
    handle = stack.client.start("job", {})
    stack.journal.wait("pay", to="slow")
    stack.client.pause(handle.id)
    stack.journal.open("go")
    stack.wait_status(handle.id, "paused")
    worker.stop()
    return handle.id
