"""Rules of docs/reference/architecture.md that the import linter cannot check."""

import ast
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


def files_with(matches):
    return {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        if any(map(matches, ast.walk(ast.parse(path.read_text(encoding="utf-8")))))
    }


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
