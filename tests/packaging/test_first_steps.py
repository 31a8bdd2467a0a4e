"""From an empty environment to a delivery retried in the admin."""

import pytest

from tests.packaging.conftest import EVENTS, SUBSCRIBERS
from tests.packaging.newcomer import Site
from tests.packaging.reader import Reader, has_same_lines, matches
from tests.packaging.visitor import Visitor
from tests.support.project import ROOT
from tests.support.waiting import wait_until

pytestmark = pytest.mark.packaging

PUBLISH = """
    from django_domain_events import publish
    from shop.events import OrderPlaced
    publish(OrderPlaced(order_id=7))
"""


def files_in(folder):
    found = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {path for path in found if "__pycache__" not in path.parts}


def sign_in(site):
    site.shell("from django.contrib.auth.models import User; User.objects.create_superuser('ann', '', 'pw')")
    visitor = Visitor(f"{site.serve()}/admin/")
    visitor.press("Log in", username="ann", password="pw")
    return visitor


@pytest.mark.parametrize("installed", ["from_wheel", "from_git"])
def test_every_file_of_the_package_is_installed_and_only_the_gevent_plugin_beside_it(
    installed, repository, request
):
    package = request.getfixturevalue(installed).package
    [record] = package.parent.glob("django_transactional_events-*.dist-info/RECORD")

    assert files_in(package) == files_in(repository / "django_domain_events")
    paths = [line.partition(",")[0] for line in record.read_text().splitlines()]
    assert {path.partition("/")[0] for path in paths if not path.endswith(".pyc")} == {
        package.name,
        "django_domain_events_gevent.py",
        record.parent.name,
    }


def test_the_readme_s_example_is_delivered(from_git, tmp_path):
    with Site.create(from_git, tmp_path) as site:
        site.write("shop/events.py", EVENTS)
        site.write("shop/subscribers.py", SUBSCRIBERS)
        site.manage("migrate")
        manager = site.start("run_event_manager")

        site.shell(PUBLISH)

        wait_until(
            lambda: "Confirmed order 7" in manager.output, "the handler", explain=lambda: manager.output
        )
        assert manager.stop() == 0


def test_the_tutorial_works_as_written(from_wheel, tmp_path):
    page = (ROOT / "docs/tutorial/first-steps.md").read_text(encoding="utf-8")

    with Site(from_wheel, tmp_path) as site:
        reader = Reader(site)
        followed = reader.follow(page)

        # The reader finds the steps in the admin by their wording, so a rewording must not hide them.
        assert {"log_in", "click", "press", "read"} <= set(followed)
        for name in ("Overview", "Event map", "Events", "Deliveries", "Failures"):
            reader.visitor.follow(name)
            assert reader.visitor.fetch_own_assets()


@pytest.mark.parametrize(
    ("compare", "shown", "output", "is_same"),
    [
        (matches, "...\nRan 3 tests in 0.1s\n", "Found 3\nRan 3 tests in 2.5s\n", True),
        (matches, "...\nRan 3 tests in 0.1s\n", "Found 2\nRan 2 tests in 0.1s\n", False),
        (matches, "", "A warning\n", False),
        (has_same_lines, "one\ntwo\n    ...\n", "two\n    Traceback\none\n", True),
        (has_same_lines, "one\ntwo\n", "one\n", False),
        (has_same_lines, "one\n", "one\none\n", False),
    ],
)
def test_output_that_differs_from_the_tutorial_is_noticed(compare, shown, output, is_same):
    assert compare(shown, output) is is_same


def test_pytest_finds_the_plugin(from_git, site):
    site.write(
        "test_shop.py",
        """
        from django_domain_events import publish
        from django_domain_events.testing import drain
        from shop.events import OrderPlaced

        def test_an_order_is_confirmed(events):
            publish(OrderPlaced(order_id=7))
            assert events.names == ["shop.order_placed"]
            assert drain() == {"succeeded": 1}
        """,
    )

    output = Site(from_git, site.folder).python("-m", "pytest", "--ds=mysite.settings", "-W", "error")

    assert "1 passed" in output
