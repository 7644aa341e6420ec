"""The worker's app. Run it with `worker run project.tasks:app`."""

import os

from worker import App
from worker.contrib.django import setup

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "project.settings")
app = App()
setup(app)

from orders import processes  # noqa: E402  (models can be imported only after the set-up)

app.include(processes.app)
