"""Not a measurement: builds the database from which a contender's trials start."""

from django.core.management import call_command
from django.db import connection


def run(spec, adapter):
    call_command("migrate", run_syncdb=True, verbosity=0)
    if hasattr(adapter, "install"):
        adapter.install()
    if not (spec.others or spec.backlog or spec.finished):
        return {}
    # Imported here, since a peer's environment lacks our package.
    from bench.trials import filling

    if spec.others:
        filling.add_others(spec, adapter)
    if spec.backlog:
        filling.add_backlog(spec, adapter)
    if spec.finished:
        filling.add_finished(spec, adapter)
    # A new session, so that the server has counted the inserts and does not vacuum them again later.
    connection.close()
    with connection.cursor() as cursor:
        cursor.execute("VACUUM ANALYZE")
    return {}
