"""Starting, finding and operating instances from outside a worker."""

from worker.client.client import Client
from worker.client.handle import Handle

__all__ = ["Client", "Handle"]
