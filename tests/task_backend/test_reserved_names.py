"""The core's side of tasks, which needs no Django 6."""

import pytest
from django.core.exceptions import ImproperlyConfigured

from django_domain_events import InvalidEvent, declare_event, publish, subscribe
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.extending import name_matches
from django_domain_events.testing import override_subscribers

TASK = "django.tasks:shop.tasks.refund"


def test_a_project_cannot_publish_declare_or_subscribe_to_a_tasks_name(configure):
    with pytest.raises(InvalidEvent, match="reserved for tasks"):
        publish(TASK, {})
    with pytest.raises(ImproperlyConfigured, match="reserved for tasks"):
        declare_event(TASK)
    with pytest.raises(ImproperlyConfigured, match="reserved for tasks"):
        subscribe("django.tasks:*")


@pytest.mark.parametrize("pattern", ["*", "django.*", "*.refund", "django.tasks*"])
def test_no_pattern_matches_a_tasks_name(pattern):
    assert not name_matches(TASK, ["other", pattern])
    assert name_matches(TASK.replace(":", "."), ["other", pattern])


@pytest.mark.parametrize("value", [["resize"], {"nightly": "0 3 * * *"}, {"default": {"BACKEND": "no.Such"}}])
def test_a_tasks_setting_of_another_kind_is_left_alone(configure, settings, value):
    settings.TASKS = value

    assert get_registry().subscribers == ()


class OtherBackend:
    _subscribers = ()


def test_another_packages_back_end_is_left_alone(db, settings):
    settings.TASKS = {"default": {"BACKEND": f"{__name__}.OtherBackend"}}

    with override_subscribers():
        assert not publish("job").deliveries.exists()
