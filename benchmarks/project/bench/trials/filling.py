"""Fills our tables on PostgreSQL. The package writes one event's rows, and SQL multiplies them.

So the copies have whatever columns, and whatever rows in other tables, the package gives an event.
"""

from contextlib import contextmanager

from django.apps import apps
from django.db import connection, transaction

from bench.trials.workers import run_manager_once
from bench.work import OTHERS
from django_domain_events import operations

_SUBSCRIBERS_OF_OLD_EVENTS = 5
_MODELS = ("event", "delivery", "failedattempt", "partitionwakeup", "partitionstate", "storedschedule")


def add_finished(spec, adapter):
    per_event = _SUBSCRIBERS_OF_OLD_EVENTS
    delivery = {
        "event_id": f"(n - 1) / {per_event} + 1",
        "subscriber": f"'bench.s' || mod(n, {per_event})",
        "status": "'succeeded'",
        "attempts": "1",
        "due_at": "NULL",
        "finished_at": "now()",
    }
    with _copying() as copier:
        adapter.publish(0)
        copier.multiply("event", spec.finished // per_event, _event(numbered_after=0))
        copier.multiply("delivery", spec.finished, delivery)


def add_backlog(spec, adapter):
    """As if each event was published alone, while no manager ran."""
    with _copying(before=spec.others) as copier:
        adapter.publish(0)
        if spec.tenants:
            copier.multiply_for_tenants("tenant", spec.tenants, spec.backlog, _event(spec.others))
        else:
            copier.multiply("event", spec.backlog, _event(spec.others))
            copier.multiply("delivery", spec.backlog, {"event_id": "n"})


def add_history(spec, adapter):
    """As if each event was published before its subscriber existed."""
    with _copying() as copier:
        adapter.publish(0)
        copier.multiply("event", spec.history, _event(numbered_after=0))
        copier.multiply("delivery", 0, {})


def add_schedules(spec, adapter, count, cron):
    """Each publishes a job of its own."""
    changes = {"name": "name || n", "data": _event(numbered_after=0)["data"]}
    if spec.tenants:
        changes["tenant"] = f"'tenant-' || mod(n, {spec.tenants})"
    with _copying() as copier:
        adapter.set_schedule(cron)
        copier.multiply("storedschedule", count, changes)


def add_others(spec, adapter):
    with _copying() as copier:
        OTHER_TENANTS[spec.others_are](spec, adapter, copier)


def _one_group(spec, adapter, copier):
    """A group has one wake-up for all its deliveries."""
    adapter.publish(OTHERS, tenant="other-0")
    copier.multiply("event", spec.others, _event())
    copier.multiply("delivery", spec.others, {"event_id": "n"})


def _not_due(spec, adapter, copier):
    adapter.publish(OTHERS, tenant="other-0", after="1 day")
    copier.multiply_for_tenants("other", spec.others, spec.others, _event())


def _paused(spec, adapter, copier):
    adapter.publish(OTHERS, tenant="other-0")
    operations.pause("bench.s0", partition="other-0")
    run_manager_once()
    copier.multiply_for_tenants("other", spec.others, spec.others, _event())


def _open(spec, adapter, copier):
    adapter.publish(OTHERS, tenant="other-0")
    # The first run opens the breaker. The second is sure to meet the retry.
    run_manager_once()
    run_manager_once()
    copier.multiply_for_tenants("other", spec.others, spec.others, _event())


OTHER_TENANTS = {
    "busy": _one_group,
    "noisy": _one_group,
    "slow": _one_group,
    "not due": _not_due,
    "paused": _paused,
    "open": _open,
}


def _event(numbered_after=None):
    """The columns that differ between copies. Jobs are numbered from 0, after that many other events."""
    changes = {"uuid": "lpad(to_hex(n), 32, '0')::uuid"}
    changes["correlation_id"] = changes["uuid"]
    if numbered_after is not None:
        changes["data"] = f"data || jsonb_build_object('number', n - 1 - {numbered_after})"
    return changes


@contextmanager
def _copying(before=0):
    with connection.cursor() as cursor:
        # Skips the foreign keys' triggers, which would take longer than the inserts.
        cursor.execute("SET session_replication_role = replica")
        yield _Copier(cursor, before)
        cursor.execute("RESET session_replication_role")


class _Copier:
    """Replaces the rows that were written since it was made. Copy `n` belongs to the event with id `n`."""

    def __init__(self, cursor, before):
        self._cursor, self._before = cursor, before
        models = apps.get_app_config("domain_events").get_models()
        self._models = {
            model._meta.model_name: model for model in models if model._meta.model_name in _MODELS
        }
        self._last_ids = {
            name: model.objects.order_by("-id").values_list("id", flat=True).first() or 0
            for name, model in self._models.items()
        }

    def multiply_for_tenants(self, prefix, tenants, count, event):
        # Imported here, since a commit from before tenants lacks the second.
        from django_domain_events.backends.rows import hash_key
        from django_domain_events.queue.partitions.ids import partition_key

        self._cursor.execute("CREATE TEMPORARY TABLE tenants (t int, t_name text, t_key bigint, t_hash uuid)")
        with self._cursor.copy("COPY tenants FROM STDIN") as copy:
            for number in range(tenants):
                name = f"{prefix}-{number}"
                copy.write_row((number, name, partition_key(name), hash_key(name)))
        joined = f"JOIN tenants ON t = mod(n - 1 - {self._before}, {tenants})"
        key = {"partition_key": "t_key"}
        self.multiply("event", count, event | {"tenant": "t_name", "context_key": "t_hash"}, joined)
        self.multiply("delivery", count, key | {"event_id": "n"}, joined)
        self.multiply("failedattempt", count, {"delivery_id": "n"})
        self.multiply("partitionwakeup", count, key, joined)
        label = {"label": "CASE WHEN label IS NOT NULL THEN t_name END"}
        self.multiply("partitionstate", tenants, key | label, joined)
        self._cursor.execute("DROP TABLE tenants")

    def multiply(self, name, count, changes, joined=""):
        model, quote = self._models[name], connection.ops.quote_name
        table, new = model._meta.db_table, f"id > {self._last_ids[name]}"
        columns = [field.column for field in model._meta.concrete_fields]
        # Each row that was written gets its own range of ids. An event and its delivery have one row each.
        id = f"{self._last_ids[name] - self._before} + (seed_number - 1) * {count} + n"
        values = [({"id": id} | changes).get(column, quote(column)) for column in columns]
        numbers = f"generate_series({self._before + 1}, {self._before + count}) n"
        with transaction.atomic():
            self._cursor.execute(
                "CREATE TEMPORARY TABLE seed ON COMMIT DROP AS "
                f"SELECT *, row_number() OVER () AS seed_number FROM {table} WHERE {new};"
                f"DELETE FROM {table} WHERE {new};"
                f"INSERT INTO {table} ({', '.join(map(quote, columns))}) "
                f"SELECT {', '.join(values)} FROM seed CROSS JOIN {numbers} {joined} ORDER BY n;"
                f"SELECT setval(pg_get_serial_sequence('{table}', 'id'), max(id)) FROM {table}"
            )
