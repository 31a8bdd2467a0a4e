"""Signals for observers. A receiver that raises is logged and changes no outcome."""

from django.dispatch import Signal

#: After the publisher's commit. Sends `event`, the Event row.
event_published = Signal()

#: Before each attempt. Sends `context`.
delivery_started = Signal()

#: After each attempt. Sends `context`, `outcome` and `error`.
delivery_finished = Signal()

#: Once a delivery is stored as failed for good. Sends `context`, `outcome` and `error`.
delivery_failed = Signal()

#: Once a breaker is stored as open. Sends `subscriber`, `partition`, `whole_subscriber`, `opened_at` and
#: `probe_at`.
breaker_opened = Signal()

#: Once a breaker is stored as closed. Sends `subscriber`, `partition`, `whole_subscriber`, `opened_at` and
#: `reason`.
breaker_closed = Signal()
