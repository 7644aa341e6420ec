"""The pytest plugin. Every pytest run loads it, so it starts nothing until its fixture is used."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import pytest

from worker.app import App
from worker.testing.kit import Kit


@pytest.fixture
def worker_kit() -> Iterator[Callable[..., Kit]]:
    """`worker_kit(app, **settings)` returns a running `worker.testing.Kit`, which ends with the test."""
    with ExitStack() as kits:

        def start(app: App, **settings: Any) -> Kit:
            return kits.enter_context(Kit(app, **settings))

        yield start
