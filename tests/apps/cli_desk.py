"""A process that does what its message asks, so that commands have every status to work on."""

from decimal import Decimal

from pydantic import BaseModel

from tests.support.journal import note, pass_gate
from worker import App, Context, Retry, step

app = App()


class Job(BaseModel):
    id: int
    do: str = "nothing"
    who: str = "ada"
    amount: Decimal = Decimal(0)


@step(retry=Retry(attempts=1))
def work(job: Job) -> str:
    note("work", id=job.id)
    if job.do == "fail":
        raise ValueError(job.who)
    if job.do == "hold":
        pass_gate("hold")
    return str(job.amount)


@app.process(duplicate_key="id", search={"who": "who"})
def desk(ctx: Context, job: Job) -> object:
    outcome = ctx.step(work, job)
    if job.do == "wait":
        return ctx.receive("answer", timeout="1h")
    if job.do == "branch":
        ctx.spawn(keyed, {"n": job.id}).result()
        ctx.publish("desk-nowhere", {"id": job.id})
        ctx.sleep("1h")
    return outcome


@app.process(duplicate_key=lambda message: message.data["n"])
def keyed(ctx: Context, body: dict) -> int:
    return body["n"]
