from types import SimpleNamespace

import pytest
import time_machine

from django_domain_events.declarations.discovery import scratch_registry
from tests.admin.conftest import visit_as as visit_as
from tests.schedules.helpers import NOON


@pytest.fixture
def clock(db):
    """A scratch registry, and a clock that stands at noon until the test moves it."""
    # Given a datetime, time_machine would also change the process's zone, away from TIME_ZONE.
    with scratch_registry(), time_machine.travel(NOON.timestamp(), tick=False) as traveller:
        yield SimpleNamespace(move_to=lambda moment: traveller.move_to(moment.timestamp()))
