"""Every option, setting, flag, signal and check id is on the page where a reader would look for it."""

import inspect
import re
from argparse import SUPPRESS
from dataclasses import fields
from pathlib import Path

import pytest
from django.core.management import BaseCommand, load_command_class
from django.dispatch import Signal

import django_domain_events
import django_domain_events as app
from django_domain_events import operations, signals, testing
from django_domain_events.conf import Settings
from django_domain_events.declarations.subscribers.options import Options
from tests.support.project import ROOT

# Under tox this is the installed wheel.
FOLDER = Path(django_domain_events.__file__).parent
SOURCE = "".join(path.read_text(encoding="utf-8") for path in FOLDER.rglob("*.py"))
CHECK_IDS = {f"domain_events.{number}" for number in re.findall(r'"([EW]\d{3})"', SOURCE)}


def options_of(*functions):
    parameters = [one for function in functions for one in inspect.signature(function).parameters.values()]
    return {one.name for one in parameters if one.kind is one.KEYWORD_ONLY}


def flags_of(parser):
    found = set()
    for action in parser._actions:
        if isinstance(action.choices, dict):
            found.update(action.choices, *map(flags_of, action.choices.values()))
        elif action.option_strings and action.help != SUPPRESS:
            found.add(next(flag for flag in action.option_strings if flag.startswith("--")))
    return found


def own_flags(command):
    parser = load_command_class("django_domain_events", command).create_parser("manage.py", command)
    return flags_of(parser) - flags_of(BaseCommand().create_parser("manage.py", command))


def quoted_words(*patterns):
    pages = [page for pattern in patterns for page in (ROOT / "docs").glob(f"*/{pattern}.md")]
    code = re.findall(r"```.*?```|`[^`]+`", "".join(page.read_text(encoding="utf-8") for page in pages), re.S)
    return set(re.findall(r"domain_events\.[EW]\d+|--[\w-]+|\w+", " ".join(code)))


REFERENCE = {
    "exports": (app.__all__, ["*"]),
    "event options": (options_of(app.declare_event), ["events"]),
    "publish options": (options_of(app.publish, app.publish_group), ["publishing"]),
    "subscribe options": ([*Options.__annotations__, "batch"], ["subscribing"]),
    "retry options": (inspect.signature(app.RetryPolicy).parameters, ["subscribing"]),
    "context": ([name for name in vars(app.DeliveryContext) if name[0] != "_"], ["subscribing"]),
    "schedule options": (options_of(app.schedule), ["schedules"]),
    "testing helpers": ([*testing.__all__, *options_of(testing.drain)], ["testing"]),
    "operations": (operations.__all__, ["operations"]),
    "settings": ([field.name.upper() for field in fields(Settings)], ["settings"]),
    "manager flags": (own_flags("run_event_manager"), ["manager"]),
    "subcommands and their flags": (own_flags("domain_events"), ["commands", "contracts"]),
    "signals": ([name for name, value in vars(signals).items() if isinstance(value, Signal)], ["signals"]),
    "check ids": (CHECK_IDS, ["checks"]),
}


@pytest.mark.parametrize(("names", "pages"), REFERENCE.values(), ids=REFERENCE)
def test_each_name_is_documented(names, pages):
    assert names
    assert set(names) - quoted_words(*pages) == set()


def test_no_check_is_documented_that_does_not_exist():
    assert {word for word in quoted_words("*") if word.startswith("domain_events.")} == CHECK_IDS


def test_the_readme_links_to_every_page():
    linked = re.findall(r"\]\(docs/\w+/([\w-]+\.md)\)", (ROOT / "README.md").read_text(encoding="utf-8"))

    assert {page.name for page in (ROOT / "docs").glob("*/*.md")} - set(linked) == set()


def test_the_files_that_the_architecture_page_names_exist():
    paths = re.findall(
        r"`(\w+/[\w.]*)`", (ROOT / "docs/reference/architecture.md").read_text(encoding="utf-8")
    )

    assert paths
    assert [path for path in paths if not (FOLDER / path).exists()] == []
