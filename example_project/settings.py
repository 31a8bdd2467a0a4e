"""Settings of the example shop. The defaults suit a laptop; .env.example lists what can be changed."""

from pathlib import Path

import django
import environ

from example_project.env_file import load_env_file

PROJECT_DIR = Path(__file__).resolve().parent
BASE_DIR = PROJECT_DIR.parent

load_env_file(BASE_DIR / ".env")
env = environ.Env()

DEBUG = env.bool("DEBUG", default=True)
SECRET_KEY = env.str("SECRET_KEY", default="django-insecure-example-shop")
ALLOWED_HOSTS = ["127.0.0.1", "localhost"]
TIME_ZONE = env.str("TIME_ZONE", default="UTC")
ROOT_URLCONF = "example_project.urls"
STATIC_URL = "static/"
STATICFILES_DIRS = [PROJECT_DIR / "static"]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"

INSTALLED_APPS = [
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.messages",
    "django.contrib.sessions",
    "django.contrib.staticfiles",
    "django_domain_events",
    "django_domain_events.contrib.webhooks",
    "example_project.catalogue",
    "example_project.orders",
    "example_project.payments",
    "example_project.integrations",
    "example_project.inventory",
    "example_project.shipping",
    "example_project.notifications",
    "example_project.search",
    "example_project.analytics",
    "example_project.privacy",
    "example_project.launcher",
]
MIDDLEWARE = [
    "django.middleware.security.SecurityMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    # Optional: events that a request publishes carry its id and its user's.
    "django_domain_events.middleware.EventMetadataMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
]
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "DIRS": [PROJECT_DIR / "templates"],
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]

if database_url := env.str("DATABASE_URL", default=""):
    database = env.db_url_config(database_url)
else:
    database = {"ENGINE": "django.db.backends.sqlite3", "NAME": BASE_DIR / "shop.sqlite3"}
if database["ENGINE"] == "django.db.backends.sqlite3":
    # The manager is a second writer. Without these, a view could fail with "database is locked".
    database["OPTIONS"] = {
        "transaction_mode": "IMMEDIATE",
        "init_command": "PRAGMA journal_mode=WAL",
        "timeout": 20,
    }
DATABASES = {"default": database}

DOMAIN_EVENTS = {
    "STRICT_NAMES": True,
    # Only for the accountant's stand-in. Without this, webhooks go to public https addresses alone.
    "WEBHOOKS": {"ALLOWED_NETWORKS": ["127.0.0.1"], "ALLOW_HTTP": True},
}

if CELERY_BROKER_URL := env.str("CELERY_BROKER_URL", default=""):
    # A project that always has Celery imports its app in __init__.py instead.
    import example_project.celery  # noqa: F401

    DOMAIN_EVENTS["SUBSCRIBER_DEFAULTS"] = {"runner": "celery"}

# Once the project has a handler for this log, the manager prints failures without their tracebacks. The
# shop's deliveries fail on purpose, so this handler drops the tracebacks. The admin still shows them, and so
# does `run_event_manager -v 2`.
LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "handlers": {"nowhere": {"class": "logging.NullHandler"}},
    "loggers": {"django_domain_events": {"handlers": ["nowhere"]}},
}

mail_backend = "example_project.notifications.mailbox.MailboxBackend"
if django.VERSION >= (6, 1):
    MAILERS = {"default": {"BACKEND": mail_backend}}
else:
    EMAIL_BACKEND = mail_backend
DEFAULT_FROM_EMAIL = "shop@example.com"
STAFF_EMAIL = "staff@example.com"

PAYMENT_DEADLINE = "10 minutes"
PARTNER_URL = env.str("PARTNER_URL", default="http://127.0.0.1:8001")
STRIPE_WEBHOOK_SECRET = env.str("STRIPE_WEBHOOK_SECRET", default="whsec_insecure-example-shop")
