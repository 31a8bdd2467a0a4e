"""Settings of every process in a fault run."""

import os
from pathlib import Path

import environ

SECRET_KEY = "chaos"
INSTALLED_APPS = ["django_domain_events", "tests.chaos.ledger"]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"

DATABASES = {"default": environ.Env.db_url_config(os.environ["DATABASE_URL"])}
if "sqlite" in DATABASES["default"]["ENGINE"]:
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
SABOTAGE = os.environ["CHAOS_SABOTAGE"].split()
WITH_CELERY = "TEST_BROKER_URL" in os.environ
if WITH_CELERY:
    import tests.support.celery_app  # noqa: F401
