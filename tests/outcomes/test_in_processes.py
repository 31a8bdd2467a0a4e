"""With a real manager, whose workers hang and crash."""

import pytest

from django_domain_events import Continue, RetryPolicy, publish
from django_domain_events.models import Delivery, Event
from tests.support import scripted
from tests.testapp.models import Note


def report(data, error):
    """Runs the script under "then" first."""
    for step in filter(None, [data.get("then")]):
        name, _, argument = step.partition(" ")
        scripted._STEPS[name](argument)
    return "job.failed", {"n": data["n"], "error": type(error).__name__}


def publish_failures(project, **options):
    project.subscribe("work", on_failure=report, timeout=1, retry=RetryPolicy(max_attempts=1), **options)
    publish("job", {"n": "error", "do": "fail"})
    publish("job", {"n": "stuck", "do": "block 60"})
    publish("job", {"n": "function crashes once", "do": "fail", "then": "crash_once function"})
    publish("job", {"n": "function is stuck", "do": "fail", "then": "block 60"})


def check_failures(**others):
    published = Event.objects.filter(name="job.failed").values_list("data", flat=True)
    assert sorted((data["n"], data["error"]) for data in published) == sorted(
        {
            "error": "ValueError",
            "stuck": "HandlerTimeout",
            "function crashes once": "ValueError",
            **others,
        }.items()
    )
    failed = Delivery.objects.get(event__data__n="function is stuck")
    assert (failed.status, failed.attempts, failed.last_error) == (
        "failed",
        1,
        "ValueError: scripted failure",
    )
    assert failed.failed_attempts.last().error.startswith("on_failure raised HandlerTimeout")


def export(data, context):
    step = context.checkpoint or 0
    Note.objects.create(text=f"{data['n']} {step}")
    if step == data.get("crash_at"):
        scripted._crash_once("step")
    return Continue(step + 1) if step < 7 else None


def publish_export(project, **options):
    project.subscribe("export", "export", handler=export, atomic=True, ordered_by="key", **options)
    publish("export", {"key": 1, "n": "first", "crash_at": 3})
    publish("export", {"key": 1, "n": "second"})


def check_export():
    written = Note.objects.order_by("id").values_list("text", flat=True)
    assert list(written) == [f"{n} {step}" for n in ("first", "second") for step in range(8)]


@pytest.mark.faults
def test_hangs_and_crashes_publish_one_failure_event_each_and_repeat_no_atomic_step(project):
    publish_export(project)
    publish_failures(project)
    # On its last chance, since each crash before that would cost the start of a worker.
    publish("job", {"n": "crash", "do": "crash"}).deliveries.update(suspect=True, crashes=2)

    manager = project.manager()

    project.wait_for(succeeded=2, discarded=4, failed=1, timeout=150)
    check_failures(crash="WorkerCrashed")
    check_export()
    assert manager.stop() == 0
