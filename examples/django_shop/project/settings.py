"""SQLite, or PostgreSQL if PGHOST is set. Its driver reads PGPORT, PGUSER and PGPASSWORD too."""

import os

SECRET_KEY = "only for this example"
ALLOWED_HOSTS = ["localhost", "127.0.0.1"]
ROOT_URLCONF = "project.urls"
INSTALLED_APPS = ["orders", "worker.contrib.django"]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"

if "PGHOST" in os.environ:
    DATABASES = {
        "default": {
            "ENGINE": "django.db.backends.postgresql",
            "NAME": os.environ.get("PGDATABASE", "postgres"),
        }
    }
else:
    # The tests use a file too, since the steps run on other threads.
    DATABASES = {
        "default": {
            "ENGINE": "django.db.backends.sqlite3",
            "NAME": "shop.db",
            "TEST": {"NAME": "test-shop.db"},
        }
    }
