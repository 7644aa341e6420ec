import os
import time
from dataclasses import dataclass
from pathlib import Path

import bank

from worker import App, Context, ReceiveTimeoutError, current_step

app = App()


@dataclass
class Order:
    order_id: int
    amount: int


def charge(order: Order) -> str:
    return bank.charge(order.amount, idempotency_key=current_step().idempotency_key)


def pack(order: Order) -> None:
    print(f"packing order {order.order_id} in OS process {os.getpid()}", flush=True)
    while Path("hold").exists():  # gives you time to kill the worker
        time.sleep(0.1)


def is_approved(ctx: Context, order: Order) -> bool:
    try:
        return ctx.receive("approval", correlation_id=order.order_id, timeout="3d") is True
    except ReceiveTimeoutError:
        return False


@app.process(queue="orders", duplicate_key="order_id")
def fulfil(ctx: Context, order: Order) -> str:
    if order.amount > 1000 and not is_approved(ctx, order):
        return "refused"
    ctx.step(charge, order)
    ctx.step(pack, order)
    return "packed"
