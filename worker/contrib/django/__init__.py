"""Django: call `setup(app)`, and for `ctx.transaction` add this package to `INSTALLED_APPS`."""

import os

from worker.app import App
from worker.model.errors import DefinitionError
from worker.model.wording import how_to_install

__all__ = ["setup"]


def setup(app: App) -> None:
    """Set Django up, and have the app's workers treat database connections as Django does around a request.

    Call it before importing any model.
    """
    try:
        import django
    except ImportError:
        raise DefinitionError(f"this needs Django: {how_to_install('django')}") from None
    from django.apps import apps
    from django.conf import settings

    from worker.contrib.django.connections import around_step, refuse_in_atomic, tidy

    if not isinstance(app, App):
        raise DefinitionError("setup takes the worker's App, as in `setup(app)`")
    if not (settings.configured or os.environ.get("DJANGO_SETTINGS_MODULE")):
        raise DefinitionError(
            "Django has no settings: set DJANGO_SETTINGS_MODULE before setup(app), as wsgi.py does"
        )
    if not (apps.ready or apps.loading):
        django.setup()
    if tidy not in app._hooks.around_run:
        app._hooks.around_run.append(tidy)
        app._hooks.before_step.append(refuse_in_atomic)
        app._hooks.around_step.insert(0, around_step)  # outermost, as other hooks may use the database
