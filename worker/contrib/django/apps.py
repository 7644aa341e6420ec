from django.apps import AppConfig


class WorkerConfig(AppConfig):  # type: ignore[misc]
    name = "worker.contrib.django"
    label = "checkpoint_worker"
    verbose_name = "checkpoint-worker"
