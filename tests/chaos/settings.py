"""Settings of every process in a fault run."""

import gc
import os
from pathlib import Path

import environ

from tests.chaos.versions import Version

# Collections are a good part of a process's start-up, and a long run starts thousands of processes.
gc.set_threshold(100_000)

FOLDER = Path(os.environ["CHAOS_FOLDER"])
EVENTS_PER_SECOND = int(os.environ["CHAOS_RATE"])
VERSION = Version[os.environ.get("CHAOS_VERSION", "FEATURES")]
HAS_FEATURES = VERSION >= Version.FEATURES
SABOTAGE = os.environ["CHAOS_SABOTAGE"].split() if HAS_FEATURES else []
#: Set by --all-features, which adds the webhooks and the operator.
WEB_ADDRESS = os.environ["CHAOS_WEB_ADDRESS"]
ALL_FEATURES = HAS_FEATURES and bool(WEB_ADDRESS)
WITH_CELERY = "TEST_BROKER_URL" in os.environ
if WITH_CELERY:
    import tests.support.celery_app  # noqa: F401

SECRET_KEY = "chaos"
USE_I18N = False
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
DOMAIN_EVENTS = {"LEASE": LEASE_SECONDS, "SUBSCRIBER_DEFAULTS": {"timeout": TIMEOUT_SECONDS}}
if HAS_FEATURES:
    DOMAIN_EVENTS["TENANCY"] = "tests.support.variable_tenancy.VariableTenancy"
if ALL_FEATURES:
    INSTALLED_APPS += ["django_domain_events.contrib.webhooks"]
    DOMAIN_EVENTS["WEBHOOKS"] = {"ALLOWED_NETWORKS": ["127.0.0.1"], "ALLOW_HTTP": True}
    ALLOWED_HOSTS, ROOT_URLCONF = ["127.0.0.1"], "tests.chaos.ledger.webhooks"
