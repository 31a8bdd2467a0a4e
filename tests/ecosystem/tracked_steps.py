"""Runs in the process of a project whose models use django-model-utils and django-simple-history."""

from django.core.management import call_command
from django.db.models.signals import post_save
from tracked.models import Bug, Ticket

from django_domain_events.models import Event


def save_and_delete():
    call_command("migrate", run_syncdb=True, verbosity=0)
    seen = []
    post_save.connect(lambda instance, **_: seen.append(instance.tracker.changed()), Ticket, weak=False)

    for model in (Ticket, Bug):
        ticket = model.objects.create()
        stale = model.objects.get()
        for instance in (ticket, stale):
            instance.status = "done"
            instance.save()
            assert instance.tracker.changed() == {}
        history = ticket.history.model.objects.order_by("history_id")
        ticket.delete()

        assert [one.history_type for one in history] == ["+", "~", "~", "-"]
        assert list(Event.objects.order_by("id").values_list("name", "data")) == [
            ("ticket.done", {"stored": "open", "tracked": "open"}),
            ("ticket.deleted", {}),
        ]
        Event.objects.all().delete()

    assert seen[1:] == [{"status": "open"}] * 2
