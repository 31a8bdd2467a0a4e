from django.apps.registry import Apps
from django.db import migrations
from django.db.backends.base.schema import BaseDatabaseSchemaEditor

from django_domain_events.models.sqlite_alterations import RemoveConstraintKeepingIds
from django_domain_events.models.table_locks import WithTablesLocked


def delete_targets(apps: Apps, schema_editor: BaseDatabaseSchemaEditor) -> None:
    """The old constraint allows a subscriber only one delivery of an event."""
    deliveries = apps.get_model("domain_events", "Delivery").objects.using(schema_editor.connection.alias)
    deliveries.exclude(target_key=0).only("id").delete()
    # PostgreSQL cannot alter a table while checks of its foreign keys are pending.
    if schema_editor.connection.vendor == "postgresql":
        schema_editor.connection.check_constraints()


class Migration(migrations.Migration):
    dependencies = [("domain_events", "0014_target_index")]

    # Earlier releases leave `target_key` at 0, so the new index keeps their rows as unique as this did.
    operations = [
        WithTablesLocked(
            [RemoveConstraintKeepingIds(model_name="delivery", name="domain_events_delivery_once")]
        ),
        migrations.RunPython(migrations.RunPython.noop, delete_targets, hints={"model_name": "delivery"}),
    ]
