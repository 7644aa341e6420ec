"""The libraries through which a transaction can run. Each is an extra, and is imported at its first use."""

from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any, NamedTuple, Protocol

from worker.model.errors import UsageError
from worker.model.wording import how_to_install
from worker.process.sql.guarantee import Database, Marker

Commit = Callable[[Database, Callable[[], Any]], Any]
"""Runs a function so that it commits once, and returns its outcome."""


class Engine(Protocol):
    """A SQLAlchemy `Engine` or `AsyncEngine`."""

    def connect(self) -> Any: ...


class Row(NamedTuple):
    id: str
    instance_id: str
    restarts: int


class Library(Protocol):
    is_async: bool
    """Whether `run` must be awaited."""
    needs_for_async: str
    unreachable: tuple[type[Exception], ...]
    """What it raises while the database is away."""

    def run(
        self, marker: Marker, commit: Commit, function: Callable[..., Any], args: Sequence[Any]
    ) -> Any: ...

    def rows(self, namespace: str, before: datetime, after: str, limit: int) -> list[tuple[str, Row]]:
        """Return old rows in the order of their ids, each with its namespace, whose case may differ."""

    def delete(self, ids: list[str]) -> int: ...


def library_for(engine: Any) -> Library:
    try:
        if isinstance(engine, str):
            from worker.process.sql.django_orm import DjangoOrm

            return DjangoOrm(engine)
        from worker.process.sql.alchemy import Alchemy

        return Alchemy(engine)
    except ImportError:
        name, extra = ("Django", "django") if isinstance(engine, str) else ("SQLAlchemy", "sql")
        raise UsageError(f"transactions need {name}: {how_to_install(extra)}") from None
