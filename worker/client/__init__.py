"""Starting, finding and operating instances from outside a worker."""

from worker.client.async_client import AsyncClient
from worker.client.client import Client
from worker.client.handle import AsyncHandle, Handle

__all__ = ["AsyncClient", "AsyncHandle", "Client", "Handle"]
