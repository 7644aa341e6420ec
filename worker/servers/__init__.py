"""Private RabbitMQ and Redis servers on free loopback ports, for development and tests.

They need no root, share nothing with the machine's own services, and end with the OS process
that started them, even if it is killed.
"""

from worker.servers.ports import free_port
from worker.servers.rabbit import RabbitServer
from worker.servers.redis import RedisServer

__all__ = ["RabbitServer", "RedisServer", "free_port"]
