"""A shop that reserves stock, charges a card and sends a receipt, once for each order.

Run it with `worker dev examples/orders/shop.py:app`, and in a second terminal
`worker send orders examples/orders/orders.jsonl`.
"""

import json
import logging
import os
import time
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from worker import App, Context, current_step

app = App()
log = logging.getLogger("shop")


@dataclass
class Order:
    order_id: int
    customer: str
    item: str
    amount: Decimal


@dataclass
class Payment:
    id: str
    amount: Decimal


@app.process(queue="orders", duplicate_key="order_id", search={"customer": "customer"})
def fulfil(ctx: Context, order: Order) -> str:
    ctx.step(reserve_stock, order)  # each step's outcome is checkpointed
    payment = ctx.step(charge_card, order)  # after a crash, another worker carries on here
    ctx.step(send_receipt, order, payment)
    return payment.id


def reserve_stock(order: Order) -> str:
    return call_service("warehouse", order, current_step().idempotency_key)


def charge_card(order: Order) -> Payment:
    # A worker can die after the charge and before its checkpoint, and the step then runs again.
    # The key is the same each time, so the gateway answers with the first charge.
    return Payment(call_service("gateway", order, current_step().idempotency_key), order.amount)


def send_receipt(order: Order, payment: Payment) -> None:
    call_service("mail", order, current_step().idempotency_key)
    log.info("order %s: %s paid %s (%s)", order.order_id, order.customer, payment.amount, payment.id)


# What follows stands in for the warehouse, the card gateway and the mail service.

LEDGER = Path(os.environ.get("SHOP_LEDGER", "shop-ledger.jsonl"))


def call_service(service: str, order: Order, idempotency_key: str) -> str:
    """Write the call in the ledger. As at a real gateway, all calls with one key are one action."""
    action = f"{service}-{idempotency_key}"
    call = {"service": service, "order_id": order.order_id, "action": action, "pid": os.getpid()}
    with LEDGER.open("a", encoding="utf-8") as ledger:
        ledger.write(json.dumps(call) + "\n")
    # While a file such as shop-ledger.stall-gateway exists, that service acts and does not answer.
    while LEDGER.with_suffix(f".stall-{service}").exists():
        time.sleep(0.02)
    return action
