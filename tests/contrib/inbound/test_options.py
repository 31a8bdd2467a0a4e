"""The options of `as_view`, and a view for another sender."""

import subprocess
import sys
import time

import pytest
from django.core.exceptions import ImproperlyConfigured
from django.http import Http404
from django.views.debug import ExceptionReporter

from django_domain_events import InvalidEvent, event_tenant
from django_domain_events.contrib.webhooks import inbound
from django_domain_events.models import Event
from tests.support.inbound import INVOICE, OTHER_SECRET, SECRET, stripe


async def find_secrets(request):
    return [SECRET]


@pytest.mark.parametrize(
    ("view", "options", "message"),
    [
        *((inbound.Stripe, {"secrets": bad}, "secrets must be a list") for bad in ([], None, SECRET)),
        *((inbound.Stripe, {"secrets": [SECRET, bad]}, "not empty") for bad in ("", " \n", None, b"key")),
        (inbound.Stripe, {"secrets": lambda: [SECRET]}, r"function of \(request\)"),
        (inbound.Stripe, {"secrets": find_secrets}, "sync function"),
        (inbound.Stripe, {"tenant": "acme"}, r"function of \(request, data\)"),
        (inbound.Stripe, {"max_bytes": None}, "max_bytes must be"),
        *((inbound.Stripe, {"prefix": bad}, "prefix must be") for bad in ("", "a*", "a.", "a" * 101)),
        (inbound.Standard, {}, "prefix is missing"),
        (inbound.Standard, {"prefix": "a", "secrets": ["whsec_"]}, "base64"),
        (inbound.WebhookView, {"prefix": "a"}, r"must define signatures\(\)"),
    ],
)
def test_a_bad_option_is_refused_when_the_urls_load(view, options, message):
    with pytest.raises(ImproperlyConfigured, match=message) as raised:
        view.as_view(**{"secrets": [SECRET], **options})

    assert SECRET not in str(raised.value)


def test_a_function_chooses_the_secrets_and_no_empty_one_counts(serve):
    known = {"acme": [SECRET], "bare": SECRET, "blank": ["", None], "empty": ""}
    post = serve(
        pattern="<account>/", secrets=lambda request: known.get(request.resolver_match.kwargs["account"])
    )

    for account in (*known, "unknown"):
        for secret in ("", "w", OTHER_SECRET):
            assert post(stripe(secret=secret), f"/{account}/").status_code == 401
    assert not Event.objects.exists()
    assert [post(stripe(), url).status_code for url in ("/acme/", "/bare/")] == [200, 200]


def test_the_current_tenant_is_never_assumed(serve):
    with event_tenant("from-a-host-header"):
        serve()(stripe())

    assert Event.objects.get().tenant is None


def test_the_tenant_function_sees_only_verified_data_and_repeats_count_within_a_tenant(serve):
    seen = []

    def tenant(request, data):
        seen.append(request.body)
        return data["account"]

    post = serve(tenant=tenant)
    requests = [stripe({**INVOICE, "account": account}) for account in ("a", 7, "a", None)]

    post(stripe(secret=OTHER_SECRET))
    with event_tenant("other"):
        assert {post(request).status_code for request in requests} == {200}

    assert seen == [request["data"] for request in requests]
    assert [event.tenant for event in Event.objects.order_by("id")] == ["a", "7", None]


def test_a_tenant_function_that_returns_no_tenant_is_the_projects_error(serve):
    with pytest.raises(InvalidEvent, match="What tenant= returns must not be empty"):
        serve(tenant=lambda request, data: "")(stripe())


def test_an_error_report_hides_the_secrets(serve):
    post = serve(tenant=lambda request, data: data["account"])

    with pytest.raises(KeyError) as raised:
        post(stripe())

    frames = ExceptionReporter(None, raised.type, raised.value, raised.tb).get_traceback_frames()
    assert SECRET not in repr([frame["vars"] for frame in frames])


def test_a_subclass_may_use_methods_and_a_scheme_of_its_own(serve):
    class Bank(inbound.WebhookView):
        prefix = "bank"

        def verify(self, request, body, secrets):
            return request.headers["X-Key"] in secrets

        def identify(self, request, data):
            return "booked", data[0]

        def tenant(self, request, data):
            return self.kwargs["branch"]

    post, request = serve(Bank, "<branch>/"), stripe([7])

    assert post(request, "/north/").status_code == 401
    assert post({**request, "headers": {"X-Key": SECRET}}, "/north/").status_code == 200
    assert list(Event.objects.values_list("name", "tenant", "data")) == [("bank.booked", "north", [7])]


def test_the_views_need_no_other_app_and_no_http_client():
    code = """
import sys
sys.modules.update(dict.fromkeys(["aiohttp", "yarl"]))
import django
from django.conf import settings
settings.configure(INSTALLED_APPS=["django_domain_events"])
django.setup()
from django_domain_events.contrib.webhooks import inbound, testing
inbound.Stripe.as_view(secrets=["secret"])
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("signed", ["right", b"right"])
@pytest.mark.parametrize("wrap", [str, str.encode, lambda text: ["other", text]])
def test_a_signature_may_be_text_or_bytes_and_a_time_an_integer(serve, signed, wrap):
    class Bank(inbound.WebhookView):
        prefix = "bank"

        def signatures(self, request):
            return wrap(request.headers["X-Signature"])

        def sign(self, request, body, secret):
            return signed

        def timestamp(self, request):
            return int(request.headers["X-Time"])

        def identify(self, request, data):
            return "booked", data[0]

    post = serve(Bank)

    def status(signature, at):
        return post({**stripe([7]), "headers": {"X-Signature": signature, "X-Time": str(at)}}).status_code

    now = int(time.time())
    assert [status("wrong", now), status("right", now - 600), status("right", now)] == [401, 401, 200]
    assert status("right", "noon") == 401


def test_the_tenant_function_may_refuse_a_request(serve):
    def refuse(request, data):
        raise Http404

    assert serve(inbound.Stripe, tenant=refuse)(stripe(INVOICE)).status_code == 404
    assert not Event.objects.exists()
