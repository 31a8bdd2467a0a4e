import pickle

import pytest
from django.core.exceptions import ImproperlyConfigured

from django_domain_events import BackOff, CircuitBreaker, InvalidDuration, RetryLater


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"failures": 0}, "failures must be a whole number above zero"),
        ({"failures": True}, "failures must be a whole number above zero"),
        ({"failures": 1001}, "failures must be at most 1000"),
        ({"cooldown": 0}, "cooldown"),
        ({"max_cooldown": "soon"}, "max_cooldown"),
        ({"max_cooldown": "10 seconds"}, r"max_cooldown \(10 seconds\) is shorter than cooldown"),
    ],
)
def test_a_bad_option_is_refused_with_the_reason(options, reason):
    with pytest.raises(ImproperlyConfigured, match=f"CircuitBreaker: .*{reason}"):
        CircuitBreaker(**options)


def test_a_long_cooldown_raises_the_default_maximum():
    assert (CircuitBreaker().max_cooldown, CircuitBreaker(cooldown="1 hour").max_cooldown) == (600, 3600)


def test_back_off_is_a_retry_later():
    error = pickle.loads(pickle.dumps(BackOff("2 minutes")))

    assert (isinstance(error, RetryLater), str(error)) == (True, "back off for 2 minutes")
    with pytest.raises(InvalidDuration):
        BackOff(None)
