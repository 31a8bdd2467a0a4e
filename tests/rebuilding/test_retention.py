from datetime import timedelta

import pytest
import time_machine
from django.utils import timezone

from django_domain_events import DomainEventsError, declare_event, operations, publish
from django_domain_events.testing import drain


@pytest.mark.parametrize("subscribed", ["job", "j*"])
def test_it_refuses_once_the_database_is_older_than_the_retention(view, subscribed):
    publish("job", {"n": 1})
    with time_machine.travel(timezone.now() + timedelta(days=31)):
        assert operations.purge() == 1
        view.subscribe(subscribed)

        with pytest.raises(DomainEventsError, match=r"is kept for 30 days.*force=True"):
            operations.rebuild("view", pytest.fail)
        assert operations.pause("view") == 1


def test_events_that_are_kept_for_ever_need_no_force(view):
    declare_event("job", retention=None)
    view.subscribe("j*")
    publish("job", {"n": 1}), publish("other")
    drain(advance="300 days")

    assert operations.rebuild("view") == 1


def test_events_from_before_their_class_was_kept_for_ever_still_expire(view):
    view.subscribe()
    publish("job", {"n": 1})
    drain(advance="31 days")
    declare_event("job", retention=None)

    with pytest.raises(DomainEventsError, match="job is kept for 30 days"):
        operations.rebuild("view", pytest.fail)


def test_it_notices_a_purge_under_an_earlier_setting(view, settings):
    view.subscribe()
    publish("job", {"n": 1})
    drain(advance="31 days")
    assert operations.purge() == 1
    settings.DOMAIN_EVENTS = {"RETENTION": None}

    with pytest.raises(DomainEventsError, match="no longer stored"):
        operations.rebuild("view", pytest.fail)


def test_a_forced_rebuild_keeps_purges_from_what_is_left(view):
    view.subscribe()
    publish("job", {"n": 1}), publish("other")
    drain(advance="31 days")

    assert operations.rebuild("view", operations.purge, force=True) == 1
    assert operations.purge() == 1
