"""Runs in the process of a project whose app `blog` is the manual's recipe."""

import os
from datetime import timedelta

from blog.models import BlogPage
from django.contrib.auth.models import Group, Permission, User
from django.core.management import call_command
from django.db import connection
from django.test import Client
from django.utils import timezone
from django.utils.html import strip_tags
from wagtail import hooks
from wagtail.models import Collection, GroupPagePermission, Locale, Page, Revision
from wagtail.signals import page_published

from django_domain_events.models import Event
from django_domain_events.testing import drain
from tests.ecosystem.wagtail_site.steps import timeline

PUBLISHED, UNPUBLISHED = "cms.page_published", "cms.page_unpublished"


def take_events():
    found = [(event.name, event.data["page_id"]) for event in Event.objects.order_by("id")]
    Event.objects.all().delete()
    return found


def editor(root):
    group = Group.objects.create(name="Editors")
    offered = [one for hook in hooks.get_hooks("register_permissions") for one in hook()]
    group.permissions.set(one for one in offered if one.content_type.app_label == "domain_events")
    group.permissions.add(Permission.objects.get(codename="access_admin"))
    for kind in ("add", "change", "publish"):
        GroupPagePermission.objects.create(group=group, page=root, permission_type=kind)
    user = User.objects.create_user("ann", password="secret")
    user.groups.add(group)
    client = Client(SERVER_NAME="localhost")
    client.force_login(user)
    return client


def publish_in_every_way_and_die():
    call_command("migrate", run_syncdb=True, verbosity=0)
    # Wagtail's migrations would have made these.
    root = Page.add_root(title="Root", slug="root", locale=Locale.objects.create(language_code="en"))
    Collection.add_root(name="Root")
    client, form = editor(root), {"title": "Hello", "slug": "hello"}
    take_events()
    had_transaction = []
    page_published.connect(lambda **_: had_transaction.append(connection.in_atomic_block), weak=False)

    assert client.post(f"/cms/pages/add/blog/blogpage/{root.pk}/", form).status_code == 302
    page = BlogPage.objects.get()
    edit = f"/cms/pages/{page.pk}/edit/"
    assert take_events() == []

    client.post(edit, form | {"action-publish": "1"})
    client.post(edit, form | {"title": "A draft"})
    client.post(edit, form | {"action-publish": "1"})
    client.post(f"/cms/pages/{page.pk}/unpublish/")
    drain()
    words = " ".join(strip_tags(timeline(client.get(edit))).split())
    assert [words.count(text) for text in (PUBLISHED, UNPUBLISHED, "Succeeded index")] == [2, 1, 3], words
    assert take_events() == [(PUBLISHED, page.pk), (PUBLISHED, page.pk), (UNPUBLISHED, page.pk)]

    page = BlogPage.objects.get()
    page.go_live_at = timezone.now() + timedelta(days=1)
    revision = page.save_revision()
    revision.publish()
    assert take_events() == []
    past = timezone.now() - timedelta(days=1)
    Revision.objects.filter(pk=revision.pk).update(
        approved_go_live_at=past, content=revision.content | {"go_live_at": past.isoformat()}
    )
    call_command("publish_scheduled")
    assert take_events() == [(PUBLISHED, page.pk)]

    alias = BlogPage.objects.get().create_alias(update_slug="alias")
    assert take_events() == [(PUBLISHED, alias.pk)]
    BlogPage.objects.get(pk=page.pk).save_revision().publish()
    assert take_events() == [(PUBLISHED, page.pk), (PUBLISHED, alias.pk)]
    # The manual gives this as the reason to watch the save and not the signal.
    assert had_transaction[:3] + had_transaction[-2:] == [False] * 5, had_transaction

    page_published.connect(lambda **_: os.kill(os.getpid(), 9), weak=False)
    root.refresh_from_db()
    root.add_child(instance=BlogPage(title="Last", slug="last", live=False)).save_revision().publish()
