"""Each transfer inserts exactly one row, into a table with no unique constraint. Needs the `sql` extra.

worker dev examples/transactions.py:app
echo '{"reference": "T1", "amount": 5}' | worker send transfers -
"""

import os
from dataclasses import dataclass

from sqlalchemy import Connection, create_engine, text

from worker import App, Context

app = App()
engine = create_engine(os.environ.get("BANK_URL", "sqlite:///bank.db"))


@dataclass
class Transfer:
    reference: str
    amount: int


@app.on_startup
def create_table() -> None:
    with engine.begin() as connection:
        connection.execute(text("CREATE TABLE IF NOT EXISTS transfers (reference TEXT, amount INTEGER)"))


def insert(connection: Connection, transfer: Transfer) -> str:
    connection.execute(text("INSERT INTO transfers VALUES (:reference, :amount)"), vars(transfer))
    return transfer.reference


@app.process(queue="transfers", first_checkpoint="manual")
def move_money(ctx: Context, transfer: Transfer) -> str:
    return ctx.transaction(engine, insert, transfer, duplicate_key=transfer.reference)
