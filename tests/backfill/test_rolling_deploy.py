"""Two versions of a project as real processes, beside a publisher of the first release."""

import os
import threading
from contextlib import nullcontext

import pytest
from django.db import connection

from django_domain_events.models import Event
from django_domain_events.models.backfill import Backfill
from tests.backfill.helpers import job
from tests.compatibility import releases
from tests.support import scripted
from tests.support.project import add_subscriber
from tests.support.threads import uncommitted

pytestmark = pytest.mark.faults


def note(data, context):
    scripted.write_journal(n=data["n"], replayed=context.replayed)


def never_returns(data):
    threading.Event().wait()


def subscriber(event, handler=note, **options):
    return add_subscriber, (handler, event), options


OLD = [subscriber("other", scripted.handler, name="other")]
NEW = [
    *OLD,
    subscriber("stuck", name="stuck", backfill="all", when=never_returns),
    subscriber("job", name="view", backfill="all", ordered_by="key"),
]


@pytest.fixture
def first_release(project, tmp_path_factory):
    own = tmp_path_factory.getbasetemp()
    installed = releases.install((own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "releases")
    deployment = releases.Deployment(installed, tmp_path_factory.mktemp("first_release"))
    yield deployment.console("old")
    deployment.close()


def test_nothing_is_missed_or_doubled_through_a_deploy_a_rollback_and_purges(
    project, settings, first_release
):
    def seen():
        return [(entry["n"], entry["replayed"]) for entry in project.journal() if "replayed" in entry]

    def wait_for(count):
        project.wait_until(lambda: len(seen()) >= count, f"{count} calls")

    settings.DOMAIN_EVENTS = {"RETENTION": 0.001, "LEASE": 6}
    job(0, "stuck")
    first_release.publish("job", {"n": 1, "key": "k"})
    job(2, key="k")

    new = project.manager(declarations=NEW)
    project.wait_until(lambda: Backfill.objects.count() == 2, "the start to be on record")
    project.manager(declarations=OLD)
    wait_for(2)
    assert "The backfill of stuck waits until its `when` or key function returns." in new.output

    # SQLite has one writer at a time, so nothing commits late there.
    commits_late = connection.vendor != "sqlite"
    with uncommitted(lambda: job(4, key="k")) if commits_late else nullcontext():
        first_release.publish("job", {"n": 3, "key": "k"})
        wait_for(3)
    if not commits_late:
        job(4, key="k")
    wait_for(4)

    assert new.stop() == 0
    first_release.publish("job", {"n": 5, "key": "k"})
    job(6, key="k")
    unwanted = Event.objects.filter(id=job(0, "unwanted").id)
    project.wait_until(lambda: not unwanted.exists(), "the old manager to purge")
    assert len(seen()) == 4

    project.once(declarations=[NEW[-1]])
    assert seen() == [(n, n < 3) for n in range(1, 7)]
