from django.contrib.auth.models import Permission
from wagtail import hooks
from wagtail.admin.panels import FieldPanel, HelpPanel
from wagtail.snippets.models import register_snippet
from wagtail.snippets.views.snippets import SnippetViewSet

from tests.testapp.models import Note


@register_snippet
class Notes(SnippetViewSet):
    model = Note
    panels = [FieldPanel("text"), HelpPanel(template="domain_events/wagtail_panel.html")]


@hooks.register("register_permissions")
def event_permissions():
    codenames = ["view_event", "view_delivery"]
    return Permission.objects.filter(content_type__app_label="domain_events", codename__in=codenames)
