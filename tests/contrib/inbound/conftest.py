import pytest

from django_domain_events.contrib.webhooks import inbound
from django_domain_events.testing import override_subscribers
from tests.support.inbound import SECRET, route


@pytest.fixture
def serve(db, settings, client):
    """Routes a view, and returns the function that posts a request to it."""

    def post(request, url="/hook/"):
        return client.post(url, **request)

    def serve(view=inbound.Stripe, pattern="hook/", **options):
        route(settings, view.as_view(**{"secrets": [SECRET], **options}), pattern)
        return post

    with override_subscribers():
        yield serve
