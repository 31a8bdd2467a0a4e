"""Signals for observers. A receiver that raises is logged and changes no outcome, except where noted."""

from django.dispatch import Signal

#: After the publisher's commit. Sends `event`, the Event row.
event_published = Signal()

#: In the transaction that erases or purges events, which a receiver's error rolls back. Sends `event_uuids`
#: and `using`. It is for an app that keeps rows about events.
events_removed = Signal()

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
