"""The suite's settings, with the app of outbound webhooks. The other tests prove that nothing needs it."""

from tests.settings import *  # noqa: F403
from tests.settings import INSTALLED_APPS

INSTALLED_APPS = [*INSTALLED_APPS, "django_domain_events.contrib.webhooks"]
DOMAIN_EVENTS = {"WEBHOOKS": {"ALLOWED_NETWORKS": ["127.0.0.1"], "ALLOW_HTTP": True}}
