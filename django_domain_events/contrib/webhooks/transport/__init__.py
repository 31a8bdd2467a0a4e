"""Sends one signed request to a URL that a customer chose. Needs the extra `webhooks`, and no table."""
