import pytest

from tests.outcomes.test_in_processes import check_export, check_failures, publish_export, publish_failures

pytestmark = pytest.mark.runners


def test_hangs_and_crashes_in_celery_publish_one_failure_event_each_and_repeat_no_atomic_step(
    project, celery
):
    publish_export(project, runner="celery")
    publish_failures(project, runner="celery")
    project.manager()
    celery.worker()

    project.wait_for(succeeded=2, discarded=3, failed=1, timeout=90)
    check_failures()
    check_export()
