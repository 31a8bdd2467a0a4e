"""Sources in real Wagtail and Oscar projects, with the manual's own lines, and beside other hooks on save."""

import json
import signal
import sqlite3
from contextlib import closing

import pytest

from tests.support.manual import python_block

pytestmark = pytest.mark.ecosystem

TRACKED_MODELS = """
from django.db import models
from model_utils import FieldTracker
from simple_history.models import HistoricalRecords

class Ticket(models.Model):
    status = models.CharField(max_length=10, default="open")
    tracker = FieldTracker(["status"])
    history = HistoricalRecords(inherit=True)

class Bug(Ticket):
    severity = models.IntegerField(default=1)
    own_tracker = FieldTracker(["severity"])
"""
TRACKED_EVENTS = """
from django_domain_events.sources import publish_on_delete, publish_on_save

@publish_on_save("tracked.Ticket", changed="status", to="done")
def done(ticket, before):
    return "ticket.done", {"stored": before["status"], "tracked": ticket.tracker.previous("status")}

@publish_on_delete("tracked.Ticket")
def deleted(ticket):
    return "ticket.deleted", {}
"""
DJANGO = [f"django.contrib.{name}" for name in ("auth", "contenttypes")]


@pytest.fixture
def site(project, tmp_path):
    """Writes an app, and returns a function that runs a step in a project with it, on SQLite."""

    def site(app, files, others):
        (tmp_path / app).mkdir()
        for name, code in {"__init__": "", **files}.items():
            (tmp_path / app / f"{name}.py").write_text(code)
        project.settings |= {
            "DATABASES": {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": str(tmp_path / "db")}},
            "INSTALLED_APPS": [*others, "django_domain_events", "tests.testapp", app],
        }
        return run

    def run(module, function, exits_with=0):
        code = f"import django; django.setup(); from tests.ecosystem.{module} import *; {function}()"
        process = project.start("-c", code, env={"PYTHONPATH": str(tmp_path)})
        assert process.wait(150) == exits_with, process.output

    return site


def query(folder, sql):
    with closing(sqlite3.connect(folder / "db")) as db:
        return db.execute(sql).fetchall()


def events(folder):
    rows = query(folder, "SELECT name, subject, data FROM domain_events_event ORDER BY id")
    return [(name, subject, json.loads(data)) for name, subject, data in rows]


def recipe(app, *names):
    return {name: python_block("guides/sources.md", f"# {app}/{name}.py") for name in names}


def test_under_15_lines_make_wagtails_page_events_durable_and_visible(project, site, settings, tmp_path):
    files = recipe("blog", "events", "models", "wagtail_hooks")
    lines = [line for code in files.values() for line in code.split("\n") if line and line[0] != "#"]
    # The project already has the page's class, and its import.
    assert len(lines) - 2 < 15
    project.subscribe("index", "cms.*")
    own = ["admin", "search", "users", "documents", "images"]
    more = [f"django.contrib.{name}" for name in ("messages", "sessions", "staticfiles")]
    run = site("blog", files, ["wagtail", *(f"wagtail.{name}" for name in own), "taggit", *DJANGO, *more])
    labels = ["wagtailcore", "wagtailadmin", "wagtailsearch", "wagtailusers", "wagtaildocs", "wagtailimages"]
    project.settings |= {
        # Wagtail's migrations take many times as long as the rest of this test.
        "MIGRATION_MODULES": dict.fromkeys([*labels, "taggit", "auth", "contenttypes"]),
        "MIDDLEWARE": settings.MIDDLEWARE,
        "ROOT_URLCONF": "tests.ecosystem.wagtail_site.urls",
        "WAGTAIL_SITE_NAME": "Blog",
        "WAGTAILADMIN_BASE_URL": "http://localhost",
    }

    run("wagtail_site.pages", "publish_in_every_way_and_die", exits_with=-signal.SIGKILL)

    [(page_id,)] = query(tmp_path, "SELECT id FROM wagtailcore_page WHERE slug = 'last' AND live")
    assert events(tmp_path) == [("cms.page_published", f"blog.blogpage:{page_id}", {"page_id": page_id})]


def test_oscars_orders_publish_once_and_survive_a_kill(project, site, tmp_path):
    import oscar
    from oscar import defaults

    run = site("store", recipe("store", "events"), oscar.INSTALLED_APPS)
    labels = [name.split(".")[-3] for name in oscar.INSTALLED_APPS if ".apps." in name]
    own = {name: value for name, value in vars(defaults).items() if name.startswith("OSCAR_")}
    # These hold lazy texts and addresses, for pages that this test does not open.
    own |= {"OSCAR_DASHBOARD_NAVIGATION": [], "OSCAR_HOMEPAGE": "/"}
    project.settings |= json.loads(json.dumps(own, default=str)) | {
        "MIGRATION_MODULES": dict.fromkeys([*labels, "admin", "auth", "contenttypes", "flatpages", "sites"]),
        "HAYSTACK_CONNECTIONS": {"default": {"ENGINE": "haystack.backends.simple_backend.SimpleEngine"}},
        "OSCAR_INITIAL_ORDER_STATUS": "Pending",
        "OSCAR_ORDER_STATUS_PIPELINE": {"Pending": ["Paid"], "Paid": []},
        "SITE_ID": 1,
    }

    run("oscar_steps", "order_and_die", exits_with=-signal.SIGKILL)

    assert query(tmp_path, "SELECT COUNT(*) FROM order_line") == [(2,)]
    assert events(tmp_path) == [
        ("store.order_placed", "order.order:1", {"number": "1"}),
        ("store.status_changed", "order.order:1", {"number": "1", "from": "Pending", "to": "Paid"}),
        ("store.order_placed", "order.order:2", {"number": "2"}),
    ]


def test_field_trackers_and_histories_work_as_before_beside_sources(site):
    run = site("tracked", {"models": TRACKED_MODELS, "events": TRACKED_EVENTS}, [*DJANGO, "simple_history"])

    run("tracked_steps", "save_and_delete")
