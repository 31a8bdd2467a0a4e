from contextlib import ExitStack

from django.test.utils import TestContextDecorator

from django_domain_events.declarations.discovery import scratch_registry


class override_subscribers(TestContextDecorator):
    """Declare events, subscribers, schedules and sources inside a test, and forget them afterwards.

    The project's events and sources stay. Its subscribers and schedules do only with `keep=True`.
    Use it in a `with`, or to decorate a test or a TestCase class.
    """

    def __init__(self, *, keep: bool = False) -> None:
        super().__init__()
        self._keep = keep
        self._entered: list[ExitStack] = []

    def enable(self) -> None:
        stack = ExitStack()
        stack.enter_context(scratch_registry(self._keep))
        self._entered.append(stack)

    def disable(self) -> None:
        self._entered.pop().close()
