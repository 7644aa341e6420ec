"""Deleting the rows of `ctx.transaction` that no instance can need again."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

from worker.client.session import Session
from worker.model.durations import Duration
from worker.process.sql.libraries import Row, library_for
from worker.process.waits import duration
from worker.store import listing
from worker.store.addresses import Address

_PAGE = 500


def prune(session: Session, namespace: str, engine: Any, older_than: Duration) -> int:
    def unneeded(rows: list[Row]) -> list[Row]:
        addresses = [Address.parse(instance_id) for instance_id in {row.instance_id for row in rows}]
        stored = session.run(lambda servers: listing.summaries(servers.store, addresses))
        # A failed instance can be retried, so it needs its rows for as long as it is kept.
        live = {each.id: each.restarts for each in stored if each.status not in ("completed", "cancelled")}
        return [row for row in rows if row.instance_id not in live or row.restarts < live[row.instance_id]]

    before = datetime.now(UTC) - timedelta(seconds=duration(older_than, "older_than"))
    return delete_rows(engine, namespace, before, unneeded)


def delete_rows(
    engine: Any, namespace: str, before: datetime, unneeded: Callable[[list[Row]], list[Row]]
) -> int:
    """Delete those rows from before a time that `unneeded` picks. Returns how many."""
    library, deleted, after = library_for(engine), 0, "-"  # below every id; Oracle takes "" for NULL
    while found := library.rows(namespace, before, after, _PAGE):
        # The usual collations of MySQL and SQL Server ignore case, and Redis does not.
        rows = [row for its_namespace, row in found if its_namespace == namespace]
        if rows and (ids := [row.id for row in unneeded(rows)]):
            deleted += library.delete(ids)
        after = found[-1][1].id
    return deleted
