"""The admin in projects that are set up in other ways."""

import re
from html import unescape
from pathlib import Path

import pytest
from django.utils import translation

import django_domain_events
from django_domain_events import publish, publish_group, schedule
from django_domain_events.admin import register
from django_domain_events.backends import database
from django_domain_events.models import Delivery
from tests.admin import back_office
from tests.admin.helpers import APP, add_manager, press, words


def crawl(client, start):
    """Open every page that is linked under `start`, and return them by path."""
    pages, to_open = {}, {start}
    while to_open:
        path = to_open.pop()
        pages[path] = client.get(path)
        assert pages[path].status_code == 200, path
        links = map(unescape, re.findall(r'href="([^"#]*)"', pages[path].text))
        to_open |= {link for link in links if link.startswith(start)} - pages.keys()
    return pages


@pytest.fixture
def busy(local):
    schedule("0 3 * * *", "job")
    publish("job", {"do": "publish effect, fail"}, subject="order:7")
    local.run_due()
    add_manager("mail")
    return local


@pytest.mark.urls("tests.admin.back_office")
def test_every_page_and_button_works_on_a_custom_site(busy, operator):
    register(back_office.site)
    pages = crawl(operator, "/office/domain_events/")
    assert len(pages) > 20
    assert not any('"/bare/' in page.text or '"/admin/' in page.text for page in pages.values())
    question = press(operator, pages["/office/domain_events/failures/"], "Discard all")
    assert press(operator, question, "Yes, discard").url == "/office/domain_events/failures/"
    assert busy.statuses() == {"discarded": 1}


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/Los_Angeles"])
def test_times_are_right_without_time_zone_support(transactional_db, project, operator, settings, zone):
    settings.USE_TZ, settings.TIME_ZONE = False, zone
    project.subscribe("mail")
    publish("job", {})
    publish("job", {}, after="150 minutes")
    assert re.search(
        r"due in 2 hours .* due \d+ seconds? ago", words(operator.get(f"{APP}/delivery/?time=hour"))
    )
    assert "1 delivery" in words(operator.get(f"{APP}/delivery/?status=due"))
    assert "1 Due now 0 Running 1 Due later" in words(operator.get(f"{APP}/overview/"))


def test_a_locale_formats_numbers_but_neither_ids_nor_charts(local, operator, settings):
    settings.USE_THOUSAND_SEPARATOR, settings.LANGUAGE_CODE = True, "de"
    publish_group("job", [{}] * 1001, pace=False)
    minute = int(database().now().timestamp()) // 60 * 60
    database().add_stats([(60, minute, "mail", 3, 0, 0, 0, 0, 0, 1, 3, 1)])
    with translation.override("de"):
        overview = operator.get(f"{APP}/overview/")
        page = operator.get(f"{APP}/delivery/{Delivery.objects.latest('pk').pk}/change/")
        press(operator, press(operator, page, "Discard"), "Yes, discard")
    assert "1.001 Due now" in words(overview)
    assert 'height="100.0"' in overview.text
    assert local.statuses() == {"pending": 1000, "discarded": 1}


def test_reads_go_to_the_database_that_takes_the_writes(busy, operator, settings):
    class Replica:
        def db_for_read(self, model, **hints):
            return "other" if model._meta.app_label == "domain_events" else None

    # This test may not use "other", so any read from it fails.
    settings.DATABASE_ROUTERS = [Replica()]
    assert len(crawl(operator, f"{APP}/")) > 20


def test_pages_have_no_inline_code_and_no_outside_assets(busy, operator):
    for path, page in crawl(operator, f"{APP}/").items():
        assert not re.search(
            r'<script(?![^>]*\bsrc=)| on\w+="| style="|(src|href)="(https?:)?//', page.text
        ), path


def test_all_text_in_the_templates_is_translatable():
    templates = list((Path(django_domain_events.__file__).parent / "templates").rglob("*.html"))
    assert templates
    translated = r"{% blocktranslate.*?endblocktranslate %}"
    class_names = r"{% block (coltype|bodyclass) %}.*?{% endblock %}"
    not_text = "|".join([translated, class_names, r"{%.*?%}|{{.*?}}|{#.*?#}"])
    for template in templates:
        rest = re.sub(r"<[^>]*>|&\w+;", "", re.sub(not_text, "", template.read_text(), flags=re.DOTALL))
        assert not re.findall(r"[A-Za-z]+", rest), template


def test_the_app_works_without_the_admin(project):
    program = """
import sys, django
django.setup()
from django.core.management import call_command
from django.template import engines
from django_domain_events import publish
call_command("check")
engines.all()
publish("job", {})
assert "django.contrib.admin" not in sys.modules
"""
    project.subscribe("mail")
    process = project.start("-c", program)
    assert process.wait() == 0, process.output
    assert project.statuses() == {"pending": 1}
