"""Exceptions that are outcomes, and steps that ask to be tried later."""

import enum
import time
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal

import pytest
from pydantic import TypeAdapter

from tests.support.journal import is_open, note, until
from worker import App, DefinitionError, Retry, RetryLaterError, StepError, UsageError, current_step, step
from worker.model.encryption_keys import new_key


class Reason(enum.Enum):
    FUNDS = 1


class DeclinedError(Exception):
    def __init__(self, reason: Reason, *, amount):
        super().__init__(f"declined: {reason.name}")
        self.reason, self.amount = reason, amount


class StolenError(DeclinedError):
    pass


def charge(make):
    note("charge")
    if not is_open("mended"):
        raise make()


def app_of(function):
    app = App()
    app.process(name="job")(function)
    return app


@pytest.mark.parametrize("keys", [[], [new_key()]], ids=["plain", "encrypted"])
@pytest.mark.parametrize(
    "make", [lambda: StolenError(Reason.FUNDS, amount=Decimal("1.50")), lambda: OSError(2, "gone", "a.txt")]
)
def test_it_is_not_retried_and_comes_as_itself_on_every_run(stack, make, keys):
    def facts(error):
        return type(error), str(error), error.args, vars(error), getattr(error, "errno", None)

    seen = []

    def job(ctx, body):
        try:
            ctx.step(step(raises=(DeclinedError, OSError))(charge), make)
        except (DeclinedError, OSError) as error:
            seen.append(facts(error))
        ctx.sleep(0.2)

    stack.embed(app_of(job), encryption_keys=keys)
    stack.new_client(encryption_keys=keys).start("job", {}).result(30)
    assert (seen, stack.journal.events()) == ([facts(make())] * 2, ["charge"])
    stored = b"".join(stack.redis().hvals(next(stack.redis().scan_iter(f"{{{stack.namespace}*:steps:*"))))
    assert (b"args" in stored) == (not keys)


def test_uncaught_it_fails_the_instance_and_a_retry_makes_the_call_again(stack):
    declined = step(raises=DeclinedError)(charge)
    stack.embed(app_of(lambda ctx, body: ctx.step(declined, lambda: DeclinedError(Reason.FUNDS, amount=1))))
    failed = stack.wait_status(stack.client.start("job", {}).id, "failed")
    assert failed.error == failed.steps[0].error == "DeclinedError: declined: FUNDS"
    stack.journal.open("mended")
    stack.client.retry(failed.id)
    stack.wait_status(failed.id, "completed")
    assert stack.journal.events() == ["charge"] * 2


def test_one_that_cannot_be_kept_fails_the_step_and_others_are_step_errors(stack):
    def job(ctx, body):
        for make in (lambda: DeclinedError(Reason.FUNDS, amount=object()), KeyError):
            try:
                ctx.step(step(raises=DeclinedError, retry=Retry(2, wait=0))(charge), make)
            except StepError as error:
                body.append(str(error))
        return body

    stack.embed(app_of(job))
    unkept, other = stack.client.start("job", []).result(30)
    assert ("its attribute amount cannot be kept" in unkept, other) == (True, "step charge failed: KeyError")
    assert len(stack.journal.events()) == 3


def test_an_instance_pauses_if_the_class_is_no_longer_declared(stack):
    def app_with(raises):
        def job(ctx, body):
            try:
                ctx.step(step(raises=raises)(charge), KeyError)
            except KeyError:
                ctx.receive("go")

        return app_of(job)

    worker = stack.embed(app_with(KeyError))
    instance_id = stack.wait_status(stack.client.start("job", {}).id, "waiting").id
    worker.stop()
    stack.embed(app_with(ValueError))
    stack.client.send_callback(instance_id, "go")
    assert "builtins.KeyError, which is not one of" in stack.wait_status(instance_id, "paused").error


@pytest.mark.parametrize("raises", [KeyboardInterrupt, "KeyError", (KeyError, StopIteration)])
def test_what_cannot_be_an_outcome_is_refused(raises):
    with pytest.raises(DefinitionError, match="raises"):
        step(raises=raises)


def test_a_step_that_asks_for_later_waits_that_long_and_uses_up_no_attempt(stack):
    @step(retry=Retry(attempts=1, on=KeyError), raises=Exception)
    def call_api():
        note("call", attempt=current_step().attempt, key=current_step().idempotency_key)
        if (count := len(stack.journal.events())) < 3:
            raise RetryLaterError("2.5s" if count == 1 else 0.05)

    worker = stack.embed(app_of(lambda ctx, body: ctx.step(call_api)))
    handle = stack.client.start("job", {})
    until(lambda: handle.status() == "waiting")
    worker.stop()
    stack.embed(app_of(lambda ctx, body: ctx.step(call_api)))
    handle.result(30)
    calls = stack.journal.read()
    assert (len(calls), len({(each["attempt"], each["key"]) for each in calls})) == (3, 1)
    assert calls[0]["at"] + 2.5 <= calls[1]["at"] <= time.time()
    with pytest.raises(UsageError, match="RetryLaterError"):
        RetryLaterError("soon")


@pytest.mark.parametrize("after", [0, -1.5, timedelta(seconds=-1)])
def test_retry_later_with_a_time_that_has_passed_still_pauses(stack, after):
    def call_api():
        note("call")
        if len(stack.journal.read()) < 4:
            raise RetryLaterError(after)

    stack.embed(app_of(lambda ctx, body: ctx.step(call_api)))
    stack.client.start("job", {}).result(30)
    first, *_, last = stack.journal.read()
    assert last["at"] - first["at"] >= 0.3


def outcome_of(stack, function, hooked=False):
    app = App()
    if hooked:
        app.around_step(lambda step: (yield))

    @app.process
    def job(ctx, body):
        try:
            ctx.step(function)
        except Exception as error:
            return f"{type(error).__name__}: {error}"

    stack.embed(app)
    return stack.client.start(job, {}).result(30)


def test_the_steps_own_timeout_is_no_answer(stack):
    slow = step(raises=OSError, timeout=0.05, retry=Retry(2, wait=0))(lambda: note("try") or time.sleep(1))
    assert outcome_of(stack, slow).startswith("StepError")
    assert len(stack.journal.read("try")) == 2


@pytest.mark.parametrize("hooked", [False, True])
def test_a_frozen_dataclass_is_an_answer_like_any_other(stack, hooked):
    @dataclass(frozen=True)
    class FrozenError(Exception):
        code: int

    @step(raises=FrozenError)
    def refuse():
        note("try")
        raise FrozenError(7)

    assert (outcome_of(stack, refuse, hooked), stack.journal.events()) == ("FrozenError: 7", ["try"])


def test_one_that_cannot_be_made_again_says_so(stack):
    invalid = step(raises=ValueError)(lambda: TypeAdapter(int).validate_python("x"))
    assert "ValidationError is in the step's raises, and cannot be made again" in outcome_of(stack, invalid)
