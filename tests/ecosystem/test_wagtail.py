"""The timeline tag in Wagtail's admin."""

import pytest

pytestmark = pytest.mark.ecosystem

SITE = "tests.ecosystem.wagtail_site"
WAGTAIL = ["wagtail", *(f"wagtail.{name}" for name in ("admin", "search", "snippets", "users")), "taggit"]
DJANGO = [
    f"django.contrib.{name}" for name in ("auth", "contenttypes", "messages", "sessions", "staticfiles")
]


def test_the_docs_panel_shows_a_snippets_timeline_to_those_who_may_view_events(project, settings, tmp_path):
    labels = ["wagtailcore", "wagtailadmin", "wagtailsearch", "wagtailsnippets", "wagtailusers", "taggit"]
    project.subscribe("mail")
    project.settings |= {
        "DATABASES": {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": str(tmp_path / "cms.db")}},
        "INSTALLED_APPS": [*WAGTAIL, *DJANGO, "django_domain_events", "tests.testapp", SITE],
        # Wagtail's migrations take many times as long as the rest of this test.
        "MIGRATION_MODULES": dict.fromkeys([*labels, "auth", "contenttypes"]),
        "MIDDLEWARE": settings.MIDDLEWARE,
        "ROOT_URLCONF": f"{SITE}.urls",
        "WAGTAIL_SITE_NAME": "Notes",
    }

    process = project.start("-c", f"import django; django.setup(); from {SITE}.steps import *; edit_a_note()")
    assert process.wait(150) == 0, process.output
