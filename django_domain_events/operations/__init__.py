"""What a person does to events and deliveries. The admin and the commands call these same functions.

Each works in bounded batches and returns how many rows it changed.
"""

from django_domain_events.operations.deliveries import cancel, discard, retry
from django_domain_events.operations.erasing import erase
from django_domain_events.operations.limits import set_limits
from django_domain_events.operations.pausing import pause, resume
from django_domain_events.operations.purging import purge
from django_domain_events.operations.rebuilding import rebuild
from django_domain_events.operations.replaying import replay
from django_domain_events.operations.schedules import (
    pause_schedule,
    remove_schedule,
    resume_schedule,
    set_schedule,
)

__all__ = [
    "cancel",
    "discard",
    "erase",
    "pause",
    "pause_schedule",
    "purge",
    "rebuild",
    "remove_schedule",
    "replay",
    "resume",
    "resume_schedule",
    "retry",
    "set_limits",
    "set_schedule",
]
