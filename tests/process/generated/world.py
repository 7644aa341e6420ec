"""What generated processes call. It uses only the public API, so it runs on any release."""

import asyncio
import os
import signal
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.support.journal import FOLDER, is_open, note
from worker import App, InstanceCancelledError, Retry, StepError, WorkerError, current_step, step

__all__ = [
    "InstanceCancelledError",
    "Opaque",
    "Run",
    "app",
    "billing",
    "cheap",
    "child",
    "crm",
    "first_of",
    "on_loop",
    "undo",
]

app = App()
twice = step(retry=Retry(attempts=2, wait=0.01))


class Opaque:
    def __init__(self, order):
        self.order = order


def crash():
    os.kill(os.getpid(), signal.SIGKILL)


def begin(order):
    """Log the effect, and do what an operator or a fault does in the middle of it."""
    instance, number, fails, takes, causes = getattr(order, "order", order)
    this, outcome = current_step(), f"{number}:{os.urandom(4).hex()}"
    failing = {
        "at first": this.attempt == 1,
        "until retried": not is_open(f"retried-{instance}"),
        "always": True,
    }.get(fails)
    note("effect", instance=instance, number=number, key=this.idempotency_key, outcome=outcome, fails=failing)
    with suppress(FileExistsError, WorkerError):
        if causes:
            Path(os.environ[FOLDER], f"caused-{instance}-{number}").touch(exist_ok=False)
            if causes == "crash":
                crash()
            elif causes == "late crash":
                threading.Timer(takes * 0.8, crash).start()
            else:
                getattr(app.client(), causes)(instance)
    return takes, ConnectionError(outcome) if failing else outcome


def end(outcome):
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def on_thread(order):
    takes, outcome = begin(order)
    time.sleep(takes)
    return end(outcome)


class Billing:
    @twice
    def create(self, order, _=None):
        return on_thread(order)


class Crm:
    @twice
    def create(self, order, _=None):
        return on_thread(order)


billing, crm = Billing(), Crm()


@twice
async def on_loop(order, _=None):
    takes, outcome = begin(order)
    await asyncio.sleep(takes)
    return end(outcome)


@step(checkpoint=False)
def cheap(order, _=None):
    return on_thread(order).partition(":")[0]


async def undo(instance, number):
    note("undo", instance=instance, number=number, key=current_step().idempotency_key)
    await asyncio.sleep(0.02)


@app.process
def child(ctx, body: list):
    parent, number, fails = body
    if fails and not is_open(f"retried-{parent}"):
        raise ValueError("a child that fails until it is retried")
    return f"{number}:{ctx.instance_id}"


async def first_of(tasks, cancel_losers):
    await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    done = [task.done() for task in tasks]
    for task in tasks if cancel_losers else ():
        task.cancel()
    return done


def words(value):
    if isinstance(value, BaseExceptionGroup):
        return " and ".join(sorted(map(words, value.exceptions)))
    if isinstance(value, BaseException):
        return f"{type(value).__name__} {getattr(value, 'message', '')}".strip()
    return [words(each) for each in value] if isinstance(value, list) else value


class Run:
    """Logs all that one run of a process does and sees, in order."""

    def __init__(self, ctx):
        self.kept, self._tasks = [], []
        self._about = {"instance": ctx.instance_id, "run": os.urandom(6).hex()}

    def order(self, number, *behaviour):
        note("order", number=number, **self._about)
        return self._about["instance"], number, *behaviour

    @contextmanager
    def call(self, number):
        try:
            yield lambda value: note("saw", number=number, what=words(value), **self._about)
        except BaseException as error:
            if "Unwind" not in words(error):
                failure = isinstance(error, Exception)
                note("saw", number=number, what=words(error), raised=True, failure=failure, **self._about)
            else:
                note("left", **self._about)
            raise

    def start(self, coroutine):
        self._tasks.append(asyncio.create_task(coroutine))
        self._tasks[-1].add_done_callback(lambda task: task.cancelled() or task.exception())
        return self._tasks[-1]

    def undoing(self, number):
        note("undoing", number=number, **self._about)

    def undone(self, number):
        note("undone", number=number, **self._about)

    def succeeded(self, items, ends):
        """They come all at once. Failures are logged first, as a retry of one holds up the others too."""
        for item, end in sorted(zip(items, ends, strict=True), key=lambda each: isinstance(each[1], str)):
            with suppress(StepError), self.call(item[0]) as saw:
                if isinstance(end, BaseException):
                    self.kept += [end] * isinstance(end, StepError)
                    raise end
                saw(end)
        return [item for item, end in zip(items, ends, strict=True) if isinstance(end, str)]

    def raise_what_was_kept(self):
        if self.kept:
            raise self.kept[0]
