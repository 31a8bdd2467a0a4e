"""Not a measurement: builds the database from which a contender's trials start."""

import time

from django.core.management import call_command
from django.db import connection


def run(spec, adapter):
    call_command("migrate", run_syncdb=True, verbosity=0)
    if hasattr(adapter, "install"):
        adapter.install()
    if not (spec.others or spec.backlog or spec.finished or spec.history or spec.schedules):
        return {}
    if hasattr(adapter, "add_others"):
        adapter.add_others()
    else:
        _fill_our_tables(spec, adapter)
    # A new session, so that the server has counted the inserts and does not vacuum them again later.
    connection.close()
    with connection.cursor() as cursor:
        cursor.execute("VACUUM ANALYZE")
    return {}


def _fill_our_tables(spec, adapter):
    # Imported here, since a peer's environment lacks our package.
    from bench.trials import filling

    if spec.others:
        filling.add_others(spec, adapter)
    if spec.backlog:
        filling.add_backlog(spec, adapter)
    if spec.finished:
        filling.add_finished(spec, adapter)
    if spec.history:
        filling.add_history(spec, adapter)
    if spec.schedules:
        in_half_a_year = (time.gmtime().tm_mon + 5) % 12 + 1
        filling.add_schedules(spec, adapter, spec.schedules, f"0 9 1 {in_half_a_year} *")
