import pytest

from django_domain_events import subscribe


class View:
    """A read model that lists the numbers of the events that it has got."""

    def __init__(self):
        self.contexts = []

    def subscribe(self, *events, **options):
        subscribe(*(events or ["job"]), name="view", **options)(self.apply)

    def apply(self, data, context):
        if data.get("fails") and context.attempt == 1:
            raise ValueError
        self.contexts.append(context)

    def reset(self):
        self.contexts.clear()

    def numbers(self, **match):
        return [c.data["n"] for c in self.contexts if all(getattr(c, k) == v for k, v in match.items())]


@pytest.fixture
def view(project):
    return View()
