"""The one handler that the histories run."""

from django.core.exceptions import ImproperlyConfigured

from django_domain_events import BackOff, Discard, GiveUp, Partition, RetryLater, subscribe
from tests.ordering.model import configurations as given
from tests.support.variable_tenancy import active_tenant
from tests.testapp.models import Note

ERRORS = {
    "fail": ValueError,
    "give up": GiveUp,
    "discard": Discard,
    "later": lambda: RetryLater(given.TICK),
    "back off": lambda: BackOff(given.BACK_OFF_TICKS * given.TICK),
}


class Handler:
    """Notes the events that it gets, and ends as it was told to."""

    def __init__(self):
        self.got, self.outcome = [], "succeed"

    def subscribe(self, name, *, is_async=False, first_release=False, tenants=False, **options):
        def handler(payload, context):
            pairs = list(zip(payload, context, strict=True)) if options.get("batch") else [(payload, context)]
            self.got += [(data["n"], one.tenant, active_tenant.get(), one.partition) for data, one in pairs]
            if options.get("atomic"):
                Note.objects.bulk_create(Note(text=str(data["n"])) for data, _ in pairs)
            if self.outcome in ERRORS:
                raise ERRORS[self.outcome]()

        async def async_handler(payload, context):
            handler(payload, context)

        name = given.NEW_NAME if "aliases" in options else name
        subscribe("saved", "deleted", name=name, **_declared(options))(async_handler if is_async else handler)


def _declared(options):
    """Joins the parts of `partition=`, which the histories vary one by one."""
    parts = {k.removeprefix("partition_"): v for k, v in options.items() if k.startswith("partition_")}
    declared = {k: v for k, v in options.items() if not k.startswith("partition_")}
    if parts and "partition" in declared:
        raise ImproperlyConfigured("`partition` is False or a Partition, and cannot be both.")
    return {"partition": Partition(**parts), **declared} if parts else declared
