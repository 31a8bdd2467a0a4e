"""Publishes events when a model is saved or deleted, or when a signal is sent."""

from django_domain_events.sources.api import publish_on_delete, publish_on_save, publish_on_signal

__all__ = ["publish_on_delete", "publish_on_save", "publish_on_signal"]
