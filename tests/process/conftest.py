import os

import pytest

from tests.support.deploys import deployer


@pytest.fixture(autouse=True)
def replay_after_every_wait(monkeypatch):
    """These tests sleep in order to be replayed. tests/runtime/test_shortcuts.py has the waits that stay."""
    if not os.environ.get("KEEP_SHORT_WAITS"):
        monkeypatch.setattr("worker.process.flow.SHORT_WAIT", 0)


@pytest.fixture
def deploy(stack, monkeypatch):
    return deployer(stack, monkeypatch)
