import pytest
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import Permission, User

from django_domain_events import event_tenant, publish
from django_domain_events.contrib.webhooks.models import Endpoint
from django_domain_events.testing import drain

LIST = "/admin/domain_events_webhooks/endpoint/"
ACTIONS = ["ping", "resend", "rotate", "disable", "enable"]
FORM = {"since": "1 day", "overlap": "1 day"}

pytestmark = pytest.mark.usefixtures("exposed")


@pytest.fixture
def staff(client):
    def staff(*codenames):
        user = User.objects.create_user("staff", is_staff=True)
        user.user_permissions.set(Permission.objects.filter(codename__in=codenames))
        client.force_login(user)
        return client

    return staff


def test_an_endpoint_is_added_and_changed(admin_client, receiver):
    admin_client.post(
        f"{LIST}add/", {"url": receiver.url, "events": "order.*\r\n\r\n user.joined", "tenant": "a"}
    )
    added = Endpoint.objects.get()
    admin_client.post(f"{LIST}{added.id}/change/", {"url": receiver.url, "events": "*", "tenant": "b"})
    changed = Endpoint.objects.get()

    assert (added.events, added.tenant) == (["order.*", "user.joined"], "a")
    assert (changed.events, changed.tenant, changed.secret) == (["*"], "a", added.secret)


@pytest.mark.parametrize(
    ("fields", "problem"),
    [
        ({"url": "no URL"}, "must start with"),
        ({"events": "ordr.*"}, "No exposed event matches"),
        ({"events": " "}, "required"),
        ({"tenant": "a\0"}, "Null characters"),
    ],
)
def test_the_form_names_what_it_refuses(admin_client, receiver, fields, problem):
    page = admin_client.post(f"{LIST}add/", {"url": receiver.url, "events": "*", **fields})

    assert problem in page.text
    assert not Endpoint.objects.exists()


def test_the_form_refuses_an_address_that_is_not_public(admin_client, receiver, settings):
    settings.DOMAIN_EVENTS = {"WEBHOOKS": {"ALLOW_HTTP": True}}
    page = admin_client.post(f"{LIST}add/", {"url": receiver.url, "events": "*"})

    assert "only to public addresses" in page.text
    assert not Endpoint.objects.exists()


def test_each_button_does_its_work_and_leaves_no_secret_in_the_history(admin_client, receiver, endpoint):
    publish("order.paid")
    drain()
    said = []
    for action in ACTIONS:
        assert admin_client.get(f"{LIST}{endpoint.id}/{action}/").status_code == 200
        assert LogEntry.objects.count() == len(said)
        admin_client.post(f"{LIST}{endpoint.id}/{action}/", FORM)
        stored = Endpoint.objects.get()
        said.append((len(receiver.got), stored.secret != endpoint.secret, stored.is_enabled))
        drain()

    assert said == [(2, False, True), (2, False, True), (3, True, True), (3, True, False), (3, True, True)]
    assert "whsec_" not in str(list(LogEntry.objects.values()))


def test_a_bad_duration_is_refused_in_the_form(admin_client, endpoint):
    assert "errorlist" in admin_client.post(f"{LIST}{endpoint.id}/rotate/", {"overlap": "soon"}).text
    assert Endpoint.objects.get().secret == endpoint.secret


def test_the_secret_needs_its_own_permission(staff, endpoint):
    client = staff("view_endpoint", "change_endpoint", "delete_endpoint")

    for page in ("", *(f"{endpoint.id}/{view}/" for view in ("change", "history", "delete", "ping"))):
        response = client.get(LIST + page)
        assert (response.status_code, "whsec_" in response.text) == (200, False)
    assert client.get(f"{LIST}{endpoint.id}/secret/").status_code == 403
    assert client.post(f"{LIST}{endpoint.id}/rotate/", FORM).status_code == 403
    assert client.get(LIST, {"secret__startswith": "whsec_"}).status_code == 400


def test_a_viewer_may_be_shown_the_secret_and_can_change_nothing(staff, receiver, endpoint):
    client = staff("view_endpoint", "view_endpoint_secret")
    page = client.get(f"{LIST}{endpoint.id}/secret/")

    assert endpoint.secret in page.text
    assert "no-store" in page["Cache-Control"]
    assert "order.*" in client.get(f"{LIST}{endpoint.id}/change/").text
    assert {client.post(f"{LIST}{endpoint.id}/{action}/", FORM).status_code for action in ACTIONS} == {403}


def test_a_tenant_reaches_only_its_own_endpoints(admin_client, receiver, make_endpoint):
    own, *others = [make_endpoint(f"/of-{tenant}", tenant=tenant) for tenant in ("acme", "globex", None)]
    with event_tenant("acme"):
        listed = admin_client.get(LIST).context["cl"]
        assert (list(listed.result_list), listed.full_result_count) == ([own], 1)
        for other in others:
            for view in ("secret", *ACTIONS):
                assert admin_client.post(f"{LIST}{other.id}/{view}/", FORM).status_code == 404
            for view in ("change", "history", "delete"):
                assert admin_client.get(f"{LIST}{other.id}/{view}/").status_code == 302
            admin_client.post(
                LIST, {"action": "delete_selected", "_selected_action": other.id, "post": "yes"}
            )
        admin_client.post(f"{LIST}add/", {"url": receiver.url, "events": "*", "tenant": "globex"})

    assert Endpoint.objects.get(url=receiver.url).tenant == "acme"
    assert Endpoint.objects.count() == 4


def test_a_search_takes_a_url_a_tenant_or_an_id(admin_client, make_endpoint):
    wanted, _ = make_endpoint("/wanted", tenant="acme"), make_endpoint()

    for term in ("wanted", "acme", wanted.id):
        assert list(admin_client.get(LIST, {"q": term}).context["cl"].result_list) == [wanted]


@pytest.mark.parametrize("text", ['""', "x" * 300], ids=["empty", "long"])
def test_a_search_may_be_for_text_that_can_be_no_tenant(admin_client, text):
    assert admin_client.get(LIST, {"q": text}).status_code == 200


def test_an_answer_stays_text(admin_client, receiver, endpoint):
    receiver.answer(500, "<script>alert(1)</script>")
    page = admin_client.post(f"{LIST}{endpoint.id}/ping/", follow=True).text

    assert "The test failed. The endpoint answered 500." in page
    assert "&lt;script&gt;alert(1)" in page
    assert "<script>alert" not in page
    assert "alert" not in LogEntry.objects.get().change_message
