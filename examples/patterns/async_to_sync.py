"""No commit between start and end. A crash rolls back to the message, which is delivered again.

worker dev examples/patterns/async_to_sync.py:app
echo '{"quote_id": 1, "items": 3}' | worker send quotes -
"""

import logging
from dataclasses import dataclass

from worker import App, Context, current_step

app = App()
log = logging.getLogger("quotes")


@dataclass
class Quote:
    quote_id: int
    items: int


def unit_price(quote: Quote) -> int:
    log.info("pricing quote %s with idempotency key %s", quote.quote_id, current_step().idempotency_key)
    return 40


def total(ctx: Context, quote: Quote) -> int:
    """A called process: part of the same instance."""
    return quote.items * ctx.step(unit_price, quote)


@app.process(queue="quotes", duplicate_key="quote_id", confirm="on_completion", first_checkpoint="manual")
def make_quote(ctx: Context, quote: Quote) -> int:
    price = total(ctx, quote)
    ctx.reply({"quote_id": quote.quote_id, "price": price})  # stored at the end, and sent after that
    return price
