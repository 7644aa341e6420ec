# An image for your app's workers. Copy it to your project, beside a requirements.txt that has
# checkpoint-worker in it, and change shop:app.

FROM python:3.13-slim AS build
# For a requirement that is a git URL.
RUN apt-get update && apt-get install --yes --no-install-recommends git
RUN python -m venv /venv
COPY . /app
WORKDIR /app
RUN /venv/bin/pip install --no-cache-dir --requirement requirements.txt

FROM python:3.13-slim
COPY --from=build /venv /venv
COPY . /app
WORKDIR /app
ENV PATH=/venv/bin:$PATH PYTHONUNBUFFERED=1 WORKER_LOG_FORMAT=json WORKER_HTTP=:8080
USER 10001
EXPOSE 8080
HEALTHCHECK --start-period=60s CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/healthz', timeout=5)"]
# No shell and no init: the worker must get SIGTERM itself, and it reaps orphans as PID 1.
ENTRYPOINT ["worker"]
CMD ["run", "shop:app"]
