"""Rules of docs/reference/architecture.md that the import linter cannot check."""

import ast
import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import django_domain_events

PACKAGE = Path(django_domain_events.__file__).parent
GATE_OPTIONS = {"ordered_by", "dedupe_by", "sequential", "concurrency", "rate", "breaker"}
STATE_FIELDS = {
    "status",
    "due_at",
    "ready_at",
    "first_due_at",
    "finished_at",
    "token",
    "order_state",
    "sends",
    "suspect",
}
HOT_WRITES = {
    "insert",
    "insert_each",
    "claim",
    "start",
    "renew",
    "succeed",
    "succeed_in_transaction",
    "update_each",
}

# Each optional part's files and folders.
OPTIONAL_PARTS = {
    "admin": ["admin", "templatetags", "templates", "static"],
    "test helpers": ["testing", "pytest_plugin.py"],
    "command": ["management/commands/domain_events.py", "management/subcommands"],
    "contracts": ["contracts"],
    "sources": ["sources"],
    "extending": ["extending.py"],
    "webhooks": ["contrib/webhooks"],
    "task back end": ["contrib/task_backend"],
    "cloudevents": ["contrib/cloudevents"],
    "opentelemetry": ["contrib/opentelemetry.py"],
    "prometheus": ["contrib/prometheus.py", "contrib/prometheus_collector.py"],
    "django-tenants": ["contrib/tenants.py"],
    "celery": ["contrib/celery.py"],
    "django.tasks": ["contrib/tasks.py"],
    "remote worker": ["runners/remote_worker.py", "runners/direct_claims.py", "runners/green_timeouts.py"],
    "other event classes": ["declarations/events/extended"],
    "json schema": ["declarations/events/json_schema"],
    "groups": ["publishing/groups.py", "queue/groups"],
    "backfiller": ["manager/maintenance/backfiller.py"],
    "on_failure": ["handling/on_failure.py"],
}
# The other parts, and the files of the core, that import each part. Nothing imports those that are left out.
IMPORTERS = {
    "contracts": {"admin", "command"},
    "extending": {"webhooks"},
    "celery": {"contrib/senders.py"},
    "django.tasks": {"contrib/senders.py"},
    "remote worker": {"celery", "django.tasks"},
    "other event classes": {"declarations/events/codecs.py", "declarations/subscribers/keys.py"},
    "json schema": {"declarations/events/event_type.py"},
    "groups": {
        "admin",
        "test helpers",
        "publishing/api.py",
        "publishing/commit.py",
        "manager/worker/group_checks.py",
    },
    "backfiller": {"manager/maintenance/loop.py"},
    "on_failure": {"handling/execution.py"},
}

SMALL_PROJECT = {
    "settings.py": """
SECRET_KEY = "test"
INSTALLED_APPS = ["django_domain_events", "shop"]
DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "db.sqlite3"}}
""",
    "shop/__init__.py": "",
    "shop/subscribers.py": """
from pathlib import Path

import django_domain_events
from django_domain_events import DomainEvent, subscribe

class OrderPlaced(DomainEvent, name="order.placed"):
    order_id: int

@subscribe(OrderPlaced, ordered_by="order_id")
def note(event):
    Path("handled").write_text(f"{event.order_id} {django_domain_events.__file__}")
""",
    "place_order.py": """
import django
from django.core.management import call_command

django.setup()
from django_domain_events import publish
from shop.subscribers import OrderPlaced

call_command("check")
call_command("migrate")
publish(OrderPlaced(order_id=7))
""",
}


@cache
def nodes_by_file():
    return {
        path.relative_to(PACKAGE).as_posix(): list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        for path in PACKAGE.rglob("*.py")
    }


def files_with(matches):
    return {file for file, nodes in nodes_by_file().items() if any(map(matches, nodes))}


def part_of(path):
    """The optional part that this file, or this dotted name with slashes, lies in."""
    for part, own_paths in OPTIONAL_PARTS.items():
        if any(f"{path.removesuffix('.py')}/".startswith(f"{own.removesuffix('.py')}/") for own in own_paths):
            return part
    return None


def imported_parts(node):
    if not isinstance(node, ast.Import | ast.ImportFrom):
        return set()
    prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
    names = [(prefix + alias.name).partition(".") for alias in node.names]
    return {part_of(rest.replace(".", "/")) for top, _, rest in names if top == PACKAGE.name} - {None}


def reads_a_gate_option(node):
    return isinstance(node, ast.Attribute) and node.attr in GATE_OPTIONS


def writes_delivery_state(node):
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)):
        return False
    if ast.unparse(node.func.value).endswith("db") and node.func.attr in HOT_WRITES:
        return True
    return node.func.attr in ("update", "create") and any(word.arg in STATE_FIELDS for word in node.keywords)


def test_only_the_declaration_and_the_policy_read_order_and_limit_options():
    assert files_with(reads_a_gate_option) == {"declarations/subscribers/subscriber.py", "queue/policy.py"}


def test_only_the_transitions_write_a_deliverys_state():
    assert {file.rpartition("/")[0] for file in files_with(writes_delivery_state)} == {"queue/transitions"}


def test_optional_parts_are_imported_only_where_listed():
    found = {}
    for file, nodes in nodes_by_file().items():
        importer = part_of(file) or file
        for part in set().union(*map(imported_parts, nodes)) - {importer}:
            found.setdefault(part, set()).add(importer)

    assert found == IMPORTERS


def test_a_manager_delivers_an_event_after_all_optional_parts_are_deleted(tmp_path):
    copy = shutil.copytree(PACKAGE, tmp_path / PACKAGE.name)
    for path in (copy / own for own_paths in OPTIONAL_PARTS.values() for own in own_paths):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    (tmp_path / "shop").mkdir()
    for name, text in SMALL_PROJECT.items():
        (tmp_path / name).write_text(text)
    env = {**os.environ, "DJANGO_SETTINGS_MODULE": "settings", "PYTHONPATH": str(tmp_path)}

    for arguments in (["place_order.py"], ["-m", "django", "run_event_manager", "--once"]):
        command = [sys.executable, *arguments]
        process = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=120)
        assert process.returncode == 0, process.stderr
        assert "Traceback" not in process.stderr

    assert (tmp_path / "handled").read_text() == f"7 {copy / '__init__.py'}"
