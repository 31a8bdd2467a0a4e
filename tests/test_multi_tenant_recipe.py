"""Follows docs/recipes/multi-tenant.md in a new project."""

import pytest

from tests.support.recipe_project import RecipeProject

# The new project has its own SQLite database, whichever one this suite uses.
pytestmark = [pytest.mark.only_on("sqlite"), pytest.mark.slow]


def test_the_project_does_what_the_page_says_and_passes_its_own_tests(tmp_path):
    with RecipeProject("recipes/multi-tenant.md", tmp_path) as site:
        site.run_printed("makemigrations billing")
        own_tests = site.start("test")
        site.run_printed("migrate")
        site.shell('("globex", 700)')
        site.run_printed("run_event_manager --once")

        _heading, delivery = site.run_printed("domain_events list --tenant acme").splitlines()
        assert {"billing.book_invoice", "succeeded", "acme"} <= set(delivery.split())
        assert site.shell("print(list(LedgerEntry") == "[('Invoice 1001', 5000)]\n"

        assert own_tests.wait() == 0, own_tests.output
        assert "Ran 5 tests" in own_tests.output
        assert "no issues" in own_tests.output
