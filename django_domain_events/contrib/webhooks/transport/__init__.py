"""Sends one signed request to a URL that a customer chose. Needs the extra `webhooks`, and no table."""

from importlib.util import find_spec

from django.core.exceptions import ImproperlyConfigured

if find_spec("aiohttp") is None:
    raise ImproperlyConfigured(
        "Sending webhooks needs aiohttp. Install this package with its extra `webhooks`."
    )
