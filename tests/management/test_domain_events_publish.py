import io
import sys
from decimal import Decimal

import pytest
from django.core.management import CommandError

from django_domain_events import DomainEvent, subscribe
from django_domain_events.models import Event
from tests.management.domain_events import run, run_json

TEXT = '{\r\n  "name": "Zoë 注文"\r\n}\r\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_data_comes_from_an_argument_a_file_or_standard_input(project, tmp_path, monkeypatch, encoding):
    path = tmp_path / "dätä file.json"
    path.write_bytes(TEXT.encode(encoding))
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes()), "ascii"))

    run("publish job --subject user:7", "\ufeff" + TEXT)
    run("publish job --file", path)
    run("publish job -")

    assert list(Event.objects.values_list("data", flat=True)) == [{"name": "Zoë 注文"}] * 3


def test_piped_data_is_not_ignored_when_the_dash_is_forgotten(project):
    command = [sys.executable, "-m", "django", "domain_events", "publish", "job"]
    process = project.start("-c", f"import subprocess; subprocess.run({command}, input={TEXT.encode()!r})")
    process.wait()

    assert Event.objects.get().data == {"name": "Zoë 注文"}, process.output
    assert "No subscriber takes job" in process.output


def test_a_declared_event_is_checked_and_reaches_its_handler_typed(project):
    class Paid(DomainEvent, name="order.paid"):
        total: Decimal

    got = []
    subscribe(Paid, name="books")(lambda event: got.append(event))

    with pytest.raises(CommandError, match="total"):
        run("publish order.paid --dry-run")
    assert "Would publish" in run("""publish order.paid '{"total": "1"}' --dry-run""")
    assert run("""publish order.paid '{"total": "19.90"}'""").endswith(" to books.\n")

    project.run_due()
    assert got == [Paid(total=Decimal("19.90"))]


def test_the_options_of_publish_are_flags(project):
    project.subscribe("work")
    line = """publish job --after '1 day' --subject a:1 --metadata '{"by": "ada"}' --idempotency-key k"""

    first, second = run_json(line), run_json(line)

    event = Event.objects.get()
    assert (first["changed"], second["changed"], second["ids"]) == (1, 0, [str(event.uuid)])
    assert (event.data, event.subject, event.metadata) == ({}, "a:1", {"by": "ada"})
    assert project.run_due() == []
    assert run("publish job [1,2] --group") == "Published 2 x job to work.\n"


def test_bad_data_is_refused_with_its_place_and_nothing_is_stored(project, tmp_path):
    (tmp_path / "old").write_bytes('{\n"a": "é"}'.encode("cp1252"))
    (tmp_path / "empty").touch()
    for arguments, message in {
        ("{'a': 1}",): "line 1, column 2",
        ('{"a": 1, "a": 2}',): "'a' appears more than once",
        ('{"a": NaN}',): "finite",
        ("[" * 100_000,): "nested too deeply",
        ("",): "is empty",
        ("data.json",): "write --file data.json",
        ("--file", tmp_path / "old"): "not UTF-8, at line 2",
        ("--file", tmp_path / "empty"): "is empty",
        ("--file", tmp_path / "missing"): "No such file",
        ("{}", "--file", "x"): "not both",
        ("{}", "--group"): "must be a JSON list",
        ("--metadata", "[]"): "metadata must be a dict",
        ("--after", "soon"): "after: ",
    }.items():
        with pytest.raises(CommandError, match=message):
            run("publish job", *arguments)

    assert not Event.objects.exists()


def test_a_correlation_id_continues_a_chain(db):
    run("publish job --correlation-id req-7")
    run("publish job [{}] --group --correlation-id req-7")
    run("publish job")

    first, second, other = Event.objects.order_by("pk").values_list("correlation_id", flat=True)
    assert first == second != other
