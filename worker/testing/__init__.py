"""Test an app on the real runtime, with no servers to set up. docs/testing.md is the guide."""

from worker.testing.errors import CrashTestError, KitError
from worker.testing.handle import KitHandle
from worker.testing.kit import Kit
from worker.testing.stepping import running_step

__all__ = ["CrashTestError", "Kit", "KitError", "KitHandle", "running_step"]
