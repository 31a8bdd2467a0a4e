from django.db import migrations

from django_domain_events.models.claim_function import ClaimFunction
from django_domain_events.models.database_function import AddFunction


class Migration(migrations.Migration):
    dependencies = [("domain_events", "0020_group_members")]

    operations = [AddFunction(model_name="event", constraint=ClaimFunction(name="domain_events_claim"))]
