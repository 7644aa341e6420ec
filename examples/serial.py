"""One posting at a time for each account, in order, with a fencing token against a frozen worker.

worker dev examples/serial.py:app
echo '{"account": "A", "posting_id": 1, "amount": 5}' | worker send postings -
"""

import os
import sqlite3
import time
from contextlib import closing
from dataclasses import dataclass

from worker import App, Context, current_step

app = App()


@dataclass
class Posting:
    account: str
    posting_id: int
    amount: int
    seconds: float = 0
    """How long the mainframe takes."""


def connect() -> sqlite3.Connection:
    return sqlite3.connect(os.environ.get("MAINFRAME_DB", "mainframe.db"), timeout=30)


@app.on_startup
def create_tables() -> None:
    with closing(connect()) as db:
        db.executescript(
            """
            CREATE TABLE IF NOT EXISTS fences (account TEXT PRIMARY KEY, token INTEGER);
            CREATE TABLE IF NOT EXISTS balances (account TEXT PRIMARY KEY, balance INTEGER, last_key TEXT);
            """
        )


def post(posting: Posting) -> None:
    """Read, think, write: two of these at once would lose a posting."""
    this = current_step()
    with closing(connect()) as db:
        with db:
            db.execute(
                "INSERT INTO fences VALUES (?, ?) ON CONFLICT DO UPDATE SET token = max(token, "
                "excluded.token)",
                (posting.account, this.fencing_token),
            )
            row = db.execute("SELECT balance, last_key FROM balances WHERE account = ?", (posting.account,))
            balance, last_key = row.fetchone() or (0, None)
        if last_key == this.idempotency_key:
            return  # done before a crash
        time.sleep(posting.seconds)
        with db:
            # A worker that froze here and was replaced has an old token, so this writes nothing.
            db.execute(
                "INSERT OR REPLACE INTO balances SELECT account, ?, ? FROM fences WHERE account = ? "
                "AND token = ?",
                (balance + posting.amount, this.idempotency_key, posting.account, this.fencing_token),
            )


@app.process(queue="postings", duplicate_key="posting_id", serial="account", on_failure="hold")
def book(ctx: Context, posting: Posting) -> None:
    ctx.step(post, posting)
