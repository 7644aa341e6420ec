"""Stands in for a payment service. Like a real one, it charges once for each idempotency key."""

import uuid

charges: dict[str, int] = {}


def charge(amount: int, idempotency_key: str | None = None) -> str:
    payment = idempotency_key or str(uuid.uuid4())
    if payment not in charges:
        charges[payment] = amount
        print(f"charged {amount}", flush=True)
    return payment
