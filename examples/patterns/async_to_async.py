"""A process asks a second one, which sleeps and calls back. Neither holds anything while it waits.

worker dev examples/patterns/async_to_async.py:app
echo '{"loan_id": 1, "amount": 900}' | worker send loans -
"""

from dataclasses import dataclass

from worker import App, Callback, Context

app = App()


@dataclass
class Loan:
    loan_id: int
    amount: int


@app.process(
    queue="loans",
    duplicate_key="loan_id",
    callbacks=[Callback("rating", queue="ratings", correlation_id="loan_id")],
)
def apply_for_loan(ctx: Context, loan: Loan) -> str:
    ctx.publish("rating-requests", loan)
    rating = ctx.receive("rating", correlation_id=loan.loan_id, timeout="1d")
    return "granted" if rating["score"] >= 600 else "refused"


def score(loan: Loan) -> int:
    return 700 if loan.amount <= 1000 else 500


# The request's message_id is the same on every repeat, and is this process's duplicate key.
@app.process(queue="rating-requests")
def rate(ctx: Context, loan: Loan) -> None:
    ctx.sleep("0.2s")
    ctx.publish("ratings", {"loan_id": loan.loan_id, "score": ctx.step(score, loan)})
