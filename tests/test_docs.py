"""The manual's examples run, and its links lead somewhere."""

import inspect
import re
import sys
import textwrap
import unittest
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from types import ModuleType, SimpleNamespace
from unittest import mock
from urllib.parse import unquote

import pytest
from asgiref.sync import async_to_sync
from django.apps import apps
from django.core import mail
from django.db import connection, transaction
from django.dispatch import Signal
from django.test.utils import isolate_apps

from django_domain_events import signals
from django_domain_events.models import Event
from django_domain_events.testing import override_subscribers

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*/*.md"))]
FORWARDING_PAGES = sorted((ROOT / "docs").glob("*.md"))

FENCE = re.compile(r"^( *)```(?P<info>[^\n`]*)\n(?P<code>.*?)^\1```$", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\(([^)\s]+)[^)]*\)|^\[[^\]]+\]: +(\S+)|(?:src|href)=\"([^\"]+)\"", re.MULTILINE)


@pytest.fixture
def run_page(transactional_db, request, monkeypatch, tmp_path):
    def run_page(page):
        module = ModuleType("manual_page")
        # A block that starts with a comment such as "# shop/events.py" can be imported by that name.
        files = re.findall(r"^```python\n# ((\w+)/\w+)\.py$", page.read_text(encoding="utf-8"), re.MULTILINE)
        for name in (module.__name__, *(path.replace("/", ".") for paths in files for path in paths)):
            monkeypatch.setitem(sys.modules, name, module)
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("STRIPE_WEBHOOK_SECRET", "whsec_example")
        # A page's receivers end with its test.
        for signal in vars(signals).values():
            if isinstance(signal, Signal):
                monkeypatch.setattr(signal, "receivers", list(signal.receivers))
        with override_subscribers(), ExitStack() as tables:
            for code, is_fragment in python_blocks(page):
                if is_fragment:
                    continue
                if "Model" in code.co_names:
                    tables.enter_context(own_models(code, module))
                else:
                    exec(code, vars(module))
            run_tests_of(module, request)

    return run_page


@contextmanager
def own_models(code, module):
    """Run a block that defines models. They get tables meanwhile, and never join the project's apps."""
    shop = SimpleNamespace(label="shop")
    with isolate_apps() as registry, mock.patch.object(apps, "get_containing_app_config", return_value=shop):
        exec(code, vars(module))
    models = registry.all_models["shop"].values()
    with connection.schema_editor() as editor:
        for model in models:
            editor.create_model(model)
    try:
        yield
    finally:
        with connection.schema_editor() as editor:
            for model in reversed(models):
                editor.delete_model(model)


def python_blocks(page):
    text = page.read_text(encoding="utf-8")
    for block in FENCE.finditer(text):
        if block["info"].split()[:1] in (["python"], ["py"]):
            # Padded, so that a traceback shows the page's own lines.
            source = "\n" * text.count("\n", 0, block.start("code")) + textwrap.dedent(block["code"])
            yield compile(source, str(page), "exec"), 'title="fragment"' in block["info"]


def run_tests_of(module, request):
    """Each starts without the events and mail of the examples before it."""
    for name, value in list(vars(module).items()):
        if getattr(value, "__module__", None) != module.__name__:
            continue
        if inspect.isfunction(value) and name.startswith("test_"):
            forget_examples()
            run_test_function(value, request)
        elif inspect.isclass(value) and issubclass(value, unittest.TestCase):
            forget_examples()
            result = unittest.defaultTestLoader.loadTestsFromTestCase(value).run(unittest.TestResult())
            assert result.wasSuccessful(), "\n".join(text for _, text in result.errors + result.failures)


def run_test_function(function, request):
    fixtures = {name: request.getfixturevalue(name) for name in inspect.signature(function).parameters}
    commits = "transactional_db" in fixtures
    with nullcontext() if commits else transaction.atomic():
        (async_to_sync(function) if inspect.iscoroutinefunction(function) else function)(**fixtures)
        if not commits:
            transaction.set_rollback(True)


def forget_examples():
    Event.objects.all().delete()
    mail.outbox.clear()


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ +(.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.strip().lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    broken = []
    for groups in LINK.findall(re.sub(r"`[^`\n]*`", "", prose(page))):
        link = "".join(groups)
        if re.match(r"[a-z]+:", link):
            continue
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(link)
    return broken


# These pages need a project of their own, or packages that this suite lacks.
RUN_ELSEWHERE = {
    "channels.md",  # tests/ecosystem/test_channels.py
    "first-steps.md",  # tests/packaging/test_first_steps.py
    "multi-tenant.md",  # tests/test_multi_tenant_recipe.py
    "sending-webhooks.md",  # tests/webhooks/test_manual.py
}


@pytest.mark.parametrize(
    "page", [one for one in PAGES if one.name not in RUN_ELSEWHERE], ids=lambda one: one.name
)
def test_the_examples_run(run_page, page):
    run_page(page)


@pytest.mark.parametrize("page", PAGES + FORWARDING_PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_links_resolve(page):
    assert broken_links(page) == []


@pytest.mark.parametrize(
    ("info", "code", "error"),
    [
        ("python", "1 / 0", ZeroDivisionError),
        ('python title="fragment"', "def broken(:", SyntaxError),
        ("python", "def test_it(events):\n    assert events", AssertionError),
        (
            "python",
            "from django.test import TestCase\nclass It(TestCase):\n    def test_it(self):\n        1 / 0",
            AssertionError,
        ),
    ],
    ids=["block", "fragment", "function", "class"],
)
def test_a_broken_example_is_noticed(run_page, tmp_path, info, code, error):
    page = tmp_path / "page.md"
    page.write_text(f"```{info}\n{code}\n```\n")

    with pytest.raises(error):
        run_page(page)


def test_a_broken_link_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# The `top`\n[a](#the-top) [b](page.md#bottom) [`c`](gone.md) [d](https://example.com)")

    assert broken_links(page) == ["page.md#bottom", "gone.md"]
