import logging

import environ

from bench.neighbours.incidents import INCIDENTS
from bench.spec import current

_spec = current()
_APPS = {
    "ours": ["django_domain_events"],
    "webhooks": ["django_domain_events", "django_domain_events.contrib.webhooks"],
    "soak": ["django_domain_events"],
    "workflows": ["django_domain_events"],
    "procrastinate": ["procrastinate.contrib.django"],
    "tasks_db": ["django_tasks_db"],
    "ox": ["django_ox"],
    "domain_events": ["django.contrib.contenttypes", "django.contrib.auth", "django_domain_events"],
}
_TASK_BACKENDS = {"tasks_db": "django_tasks_db.DatabaseBackend", "ox": "django_ox.backend.OxBackend"}

SECRET_KEY = "benchmark"
TIME_ZONE = "UTC"
# First, so that its handlers are declared before a contender looks for them.
INSTALLED_APPS = ["bench", *_APPS.get(_spec.adapter, [])]

_database = environ.Env.db_url_config(_spec.database_url)
DATABASES = {"default": _database}
if "sqlite" in _database["ENGINE"]:
    # What any project with a second writer needs. Each commit is still synced.
    _database["OPTIONS"] = {
        "transaction_mode": "IMMEDIATE",
        "init_command": "PRAGMA journal_mode=WAL",
        # An incident gets SQLite's default, as a project that follows docs/guides/deployment.md does.
        "timeout": 5 if _spec.incident else 20,
    }

if _spec.incident:
    _timeout = max(one.options.get("timeout", 0) for one in INCIDENTS[_spec.incident].subscribers)
    if _timeout > 60:
        DOMAIN_EVENTS = {"MAX_TIMEOUT": _timeout}

if _spec.handler == "fail":
    # What a logged traceback costs depends on the project's log handlers, and not on the queue.
    logging.disable(logging.ERROR)

if _spec.adapter == "webhooks":
    DOMAIN_EVENTS = {"WEBHOOKS": {"ALLOWED_NETWORKS": ["127.0.0.1"], "ALLOW_HTTP": True}}
    ROOT_URLCONF = "bench.trials.inbound"

if _spec.adapter in _TASK_BACKENDS:
    TASKS = {"default": {"BACKEND": _TASK_BACKENDS[_spec.adapter]}}

if _spec.tuned:
    # With Django's default of 0, most peers connect afresh for each job.
    _database["CONN_MAX_AGE"] = None
    # Celery closes connections after each task whatever their age, unless it is told this.
    CELERY_DB_REUSE_MAX = 1_000_000
    # PyPI's django-domain-events otherwise sends one NOTIFY in half a second at most.
    DJANGO_DOMAIN_EVENTS = {"NOTIFY_COALESCE_SECONDS": 0}
