# Two workers and both servers on one machine. Copy it to your project with Dockerfile, redis.conf and
# rabbitmq.conf. Put RABBITMQ_PASSWORD and REDIS_PASSWORD, of letters and digits, into a file named .env, and
# list that file in .dockerignore.

services:
  worker:
    build: .
    deploy:
      replicas: 2
    environment:
      WORKER_AMQP_URL: amqp://shop:${RABBITMQ_PASSWORD:?set it in .env}@rabbitmq:5672/
      WORKER_REDIS_URL: redis://:${REDIS_PASSWORD:?set it in .env}@redis:6379/0
    depends_on:
      rabbitmq: {condition: service_healthy}
      redis: {condition: service_healthy}
    # shutdown_grace, and time to hand over.
    stop_grace_period: 45s
    restart: unless-stopped

  rabbitmq:
    image: rabbitmq:4
    # RabbitMQ keeps its data under its host name, so under a new one it would start empty.
    hostname: rabbitmq
    environment:
      RABBITMQ_DEFAULT_USER: shop
      RABBITMQ_DEFAULT_PASS: ${RABBITMQ_PASSWORD:?set it in .env}
    ports: ["127.0.0.1:5672:5672"]
    volumes:
      - rabbitmq:/var/lib/rabbitmq
      - ./rabbitmq.conf:/etc/rabbitmq/conf.d/20-worker.conf:ro
    healthcheck:
      # Not rabbitmq-diagnostics, which as root can make a cookie file that the server cannot read.
      test: ["CMD", "bash", "-c", "</dev/tcp/127.0.0.1/5672"]
      interval: 5s
      start_period: 60s
    stop_grace_period: 60s
    restart: unless-stopped

  redis:
    image: redis:7
    command: ["redis-server", "/etc/redis.conf", "--dir", "/data", "--requirepass", "${REDIS_PASSWORD:?set it in .env}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in .env}
    volumes:
      - redis:/data
      - ./redis.conf:/etc/redis.conf:ro
    healthcheck:
      test: ["CMD-SHELL", "redis-cli ping | grep -q PONG"]
      interval: 5s
      start_period: 60s
    stop_grace_period: 60s
    restart: unless-stopped

volumes:
  rabbitmq:
  redis:
