"""Health checks, metrics and traces. A worker that asks for none of them loads none of their libraries."""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

from worker.runtime.core import Core

if TYPE_CHECKING:
    from worker.runtime.monitoring.endpoint import Endpoint
    from worker.runtime.monitoring.monitor import Monitor

__all__ = ["serve_for_children", "serve_for_worker", "trace_if_wanted"]


def serve_for_worker(address: str, lease: float, problems: Callable[[], list[str]]) -> "Monitor":
    """Serve one worker's health and metrics until `.close()`, or raise `SettingsError`."""
    from worker.runtime.monitoring.monitor import Monitor

    return Monitor(address, lease, problems)


def serve_for_children(address: str, children: Callable[[], dict[int, str | None]]) -> "Endpoint":
    """Serve the health and metrics of a supervisor's workers until `.close()`, or raise `SettingsError`.

    `children` gives each slot's own "HOST:PORT", or None while it is down. It is called on other threads.
    """
    from worker.runtime.monitoring.children import Children
    from worker.runtime.monitoring.endpoint import Endpoint

    return Endpoint(address, Children(children))


def trace_if_wanted(core: Core) -> None:
    """Trace the worker's instances if the program has set an OpenTelemetry tracer provider."""
    # A program that has set one has imported this module.
    if "opentelemetry.trace" in sys.modules:
        from worker.runtime.monitoring.tracing import Tracing, chosen_provider

        if provider := chosen_provider():
            core.observers += (Tracing(provider, core.id),)
