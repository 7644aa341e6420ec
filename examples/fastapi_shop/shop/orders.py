"""The process. Run it with `worker run shop.orders:app`."""

from shop import payments
from shop.models import Approval, Order
from worker import App, AsyncContext, ReceiveTimeoutError

NEEDS_APPROVAL = 100_000

app = App()
app.include(payments.app)


@app.process(duplicate_key="id")
async def fulfil(ctx: AsyncContext, order: Order) -> str:
    if order.cents >= NEEDS_APPROVAL:
        await ctx.set_progress("waiting for approval")
        try:
            approval = await ctx.receive("approval", timeout="3d", expect=Approval)
        except ReceiveTimeoutError:
            return "expired"
        if not approval.approved:
            return "rejected"
    await ctx.set_progress("charging")
    try:
        return f"paid with {await ctx.step(payments.charge, order)}"
    except payments.DeclinedError as declined:
        return f"declined: {declined}"
