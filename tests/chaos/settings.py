"""Settings of every process in a fault run."""

import os
from pathlib import Path

import environ

SECRET_KEY = "chaos"
INSTALLED_APPS = ["django_domain_events", "tests.chaos.ledger"]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"

DATABASES = {"default": environ.Env.db_url_config(os.environ["DATABASE_URL"])}
ON_SQLITE = "sqlite" in DATABASES["default"]["ENGINE"]
if ON_SQLITE:
    DATABASES["default"]["OPTIONS"] = {
        "transaction_mode": "IMMEDIATE",
        "timeout": 20,
        "init_command": "PRAGMA journal_mode=WAL",
    }

LEASE_SECONDS = TIMEOUT_SECONDS = 2
DOMAIN_EVENTS = {
    "LEASE": LEASE_SECONDS,
    "SUBSCRIBER_DEFAULTS": {"timeout": TIMEOUT_SECONDS},
    "TENANCY": "tests.support.variable_tenancy.VariableTenancy",
}

FOLDER = Path(os.environ["CHAOS_FOLDER"])
EVENTS_PER_SECOND = int(os.environ["CHAOS_RATE"])
SABOTAGE = os.environ["CHAOS_SABOTAGE"].split()
#: Only the new release has the subscribers with `backfill`.
IS_NEW_RELEASE = os.environ.get("CHAOS_RELEASE") == "new"
WITH_CELERY = "TEST_BROKER_URL" in os.environ
if WITH_CELERY:
    import tests.support.celery_app  # noqa: F401
