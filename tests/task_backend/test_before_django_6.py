import pytest
from django.core.exceptions import ImproperlyConfigured

from django_domain_events.declarations.discovery import get_registry


def test_the_back_end_says_which_django_it_needs(configure):
    configure()

    with pytest.raises(ImproperlyConfigured, match=r"needs django\.tasks.*Upgrade to Django 6\.0"):
        get_registry().subscriber("any")
