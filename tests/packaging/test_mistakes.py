"""Each of a newcomer's mistakes gets a message that names the fix, or an entry in the manual that does."""

import re

import pytest

from tests.packaging.test_first_steps import PUBLISH, sign_in
from tests.support.project import ROOT

pytestmark = pytest.mark.packaging


def last_line(output):
    return output.strip().splitlines()[-1]


def advice_on(symptom):
    """The troubleshooting entries that quote these words."""
    page = (ROOT / "docs/guides/troubleshooting.md").read_text(encoding="utf-8")
    entries = (" ".join(entry.split()) for entry in re.split(r"^#+ |^\| ", page, flags=re.MULTILINE))
    return " ".join(entry for entry in entries if symptom in entry)


def test_without_migrate(site):
    (site.folder / "db.sqlite3").unlink()

    assert "Run `manage.py migrate`" in site.manage("run_event_manager", fails=True)
    assert "Run `manage.py migrate`" in site.manage("domain_events", "status", fails=True)
    symptom = "no such table: domain_events_event"
    assert symptom in last_line(site.shell(PUBLISH, fails=True))
    assert "migrate" in advice_on(symptom)


def test_without_the_package_in_installed_apps(site):
    site.uninstall_app("django_domain_events")

    assert 'Add "django_domain_events" to INSTALLED_APPS' in last_line(site.shell(PUBLISH, fails=True))
    symptom = "Unknown command: 'run_event_manager'"
    assert symptom in site.manage("run_event_manager", fails=True)
    assert "INSTALLED_APPS" in advice_on(symptom)


def test_without_a_manager(site):
    site.shell(PUBLISH)

    assert "Start one with: manage.py run_event_manager" in site.manage("domain_events", "status")
    visitor = sign_in(site)
    visitor.follow("Overview")
    assert "manage.py run_event_manager" in visitor.words


def test_with_a_misspelt_name(site):
    output = site.shell("from django_domain_events import publish; publish('shop.order_plased', {})")
    assert "Did you mean 'shop.order_placed'?" in output

    site.write("shop/subscribers.py", "@subscribe('shop.oder_placed')\ndef count(data): ...")
    assert "Did you mean 'shop.order_placed'?" in site.manage("check")


def test_with_a_wrong_handler_signature(site):
    site.write("shop/subscribers.py", "@subscribe(OrderPlaced)\ndef count(): ...")

    message = last_line(site.manage("run_event_manager", fails=True))

    assert "shop.subscribers.count: a handler takes (event) or (event, context)" in message


@pytest.mark.parametrize("arguments", ["OrderPlaced(order_id=User())", "'order.paid', {'order_id': User()}"])
def test_with_a_model_instance_in_a_payload(site, arguments):
    code = f"{PUBLISH}    from django.contrib.auth.models import User\n    publish({arguments})"

    message = last_line(site.shell(code, fails=True))

    assert "data.order_id must not be a model instance. Send its primary key" in message


def test_with_subscribers_in_an_app_that_is_not_installed(site):
    site.uninstall_app("shop")
    site.shell(PUBLISH)

    symptom = "There are no subscribers to serve"
    output = site.manage("run_event_manager", "--once")
    assert f"{symptom}. They go in subscribers.py, in an installed app." in output
    assert all(step in advice_on(symptom) for step in ("INSTALLED_APPS", "replay"))

    site.install_apps("shop")
    site.manage("domain_events", "replay", "--to", "shop.confirm", "--all", "--noinput")
    assert "Confirmed order 7" in site.manage("run_event_manager", "--once")
