"""RabbitMQ, and the only code that talks to it."""
