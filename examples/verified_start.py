"""Start an instance from a program, exactly once for each invoice, and find it by its customer.

worker dev examples/verified_start.py:app
python examples/verified_start.py        # with the variables that `worker dev` prints
"""

from dataclasses import dataclass

from worker import App, Context, Handle, StartUnknownError

app = App()


@dataclass
class Invoice:
    number: str
    customer: str


@app.process(duplicate_key="number", duplicate_key_ttl="7d", search={"customer": "customer"})
def bill(ctx: Context, invoice: Invoice) -> str:
    return f"billed {invoice.customer}"


def start(invoice: Invoice) -> Handle[str]:
    while True:
        try:
            return app.client().start(bill, invoice)
        except StartUnknownError:
            continue  # the same key again can never make a second instance


if __name__ == "__main__":
    for _ in range(2):
        handle = start(Invoice("2026-001", "Acme"))
        print(f"created={handle.created} result={handle.result(timeout=30)}")
    print("found", [each.duplicate_key for each in app.client().find({"customer": "ACME"})])
