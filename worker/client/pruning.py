"""Deleting the rows of `ctx.transaction` that no instance can need again."""

from datetime import UTC, datetime, timedelta
from typing import Any

from worker.client.session import Session
from worker.model.durations import Duration
from worker.process.waits import duration
from worker.store import listing
from worker.store.addresses import Address


def prune(session: Session, namespace: str, engine: Any, older_than: Duration) -> int:
    from worker.process import transactions  # SQLAlchemy is an extra

    def unneeded(rows: list[transactions.Row]) -> list[transactions.Row]:
        addresses = [Address.parse(instance_id) for instance_id in {row.instance_id for row in rows}]
        stored = session.run(lambda servers: listing.summaries(servers.store, addresses))
        # A failed instance can be retried, so it needs its rows for as long as it is kept.
        live = {each.id: each.restarts for each in stored if each.status not in ("completed", "cancelled")}
        return [row for row in rows if row.instance_id not in live or row.restarts < live[row.instance_id]]

    before = datetime.now(UTC) - timedelta(seconds=duration(older_than, "older_than"))
    return transactions.prune(engine, namespace, before, unneeded)
