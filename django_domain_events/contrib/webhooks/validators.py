"""The guard on URLs, for a form or a model field."""

from asgiref.sync import async_to_sync
from django.core.exceptions import ValidationError

from django_domain_events.conf import get_settings
from django_domain_events.contrib.webhooks.transport.guard import RefusedURL, check_if_resolvable, check_url
from django_domain_events.contrib.webhooks.transport.lookup import look_up

__all__ = ["validate_webhook_url"]


def validate_webhook_url(url: str) -> None:
    """Raise ValidationError, with the cause, for a URL that no webhook would be sent to.

    This looks the name up, for two seconds at most, and connects to nothing. A name that does not resolve
    yet passes, since sending checks again.
    """
    rules = get_settings().webhooks
    try:
        async_to_sync(check_if_resolvable)(check_url(url, rules), rules, look_up)
    except RefusedURL as refusal:
        raise ValidationError(str(refusal), code="refused_url") from None
