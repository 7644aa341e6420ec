"""A shop that does a little of everything, for the tests of metrics and of the web page."""

from tests.support.journal import note, pass_gate
from worker import App, Retry, current_step, step

app = App()


def reserve_stock(order):
    return {"warehouse": "north", "reserved": order.get("items", [])}


@step(retry=Retry(attempts=2, wait=0.01))
def charge_card(order):
    note("charging", order=order["order_id"], attempt=current_step().attempt)
    if "gate" in order:
        pass_gate(order["gate"])
    if "decline" in order:
        raise ValueError(order["decline"])
    return {"payment": f"pay-{order['order_id']}", "note": order.get("note")}


def send_receipt(order, payment):
    return f"receipt for {payment['payment']}"


@app.process(queue="watched-orders", duplicate_key="order_id", search={"customer": "customer"})
def fulfil(ctx, order):
    ctx.step(reserve_stock, order)
    payment = ctx.step(charge_card, order)
    if "approval" in order:
        ctx.receive("approved", timeout=order["approval"])
    if "rows" in order:
        ctx.spawn(import_rows, {"rows": order["rows"], "names": 1}).result()
    if "notify" in order:
        ctx.publish(order["notify"], payment)
    ctx.step(send_receipt, order, payment)
    return payment


@app.process(queue="watched-ledger", serial="account")
def post_entry(ctx, entry):
    ctx.receive("cleared")


@app.process(queue="watched-imports")
async def import_rows(ctx, job):
    async def copy_row(number):
        return number

    for number in range(job["rows"]):
        await ctx.step(step(name=f"copy_{number % job['names']}", checkpoint=False)(copy_row), number)
    await ctx.sleep(job.get("pause", 0))
