from dataclasses import dataclass

from orders.models import Payment
from worker import App, Context

app = App()


@dataclass
class Order:
    reference: str
    cents: int


def book(order: Order) -> int:
    """An outcome is stored, so return the row's id and not the model."""
    return Payment.objects.create(reference=order.reference, cents=order.cents).pk


def note_receipt(payment_id: int) -> None:
    Payment.objects.filter(pk=payment_id).update(has_receipt=True)


@app.process(queue="payments", duplicate_key="reference")
def pay(ctx: Context, order: Order) -> int:
    payment_id = ctx.transaction("default", book, order)  # an insert must not happen twice
    ctx.step(note_receipt, payment_id)  # this update may
    return payment_id
