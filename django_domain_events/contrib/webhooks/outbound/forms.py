"""The admin's forms."""

from typing import TYPE_CHECKING, Any

from django import forms
from django.utils.html import format_html
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from django_domain_events import InvalidDuration
from django_domain_events.contrib.webhooks.outbound.endpoint import Endpoint
from django_domain_events.contrib.webhooks.outbound.exposures import exposed_names, stored_names
from django_domain_events.extending import to_timedelta

# ModelForm takes a type argument only in the stubs.
if TYPE_CHECKING:
    _ModelForm = forms.ModelForm[Endpoint]
else:
    _ModelForm = forms.ModelForm


class _LinesField(forms.CharField):
    def prepare_value(self, value: Any) -> Any:
        return "\n".join(value) if isinstance(value, list) else value

    def to_python(self, value: Any) -> Any:
        lines = (super().to_python(value) or "").splitlines()
        return list(dict.fromkeys(filter(None, map(str.strip, lines))))


class EndpointForm(_ModelForm):
    events = _LinesField(label=_("Events"), widget=forms.Textarea({"rows": 4, "class": "vLargeTextField"}))

    class Meta:
        model = Endpoint
        fields = ["url", "events", "tenant"]
        widgets = {"url": forms.TextInput({"class": "vLargeTextField"})}
        help_texts = {"tenant": _("Without a tenant, it gets only the events that have none.")}

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        if "events" in self.fields:
            # The admin shows a help text as HTML.
            self.fields["events"].help_text = format_html(
                gettext("One name or pattern a line, such as order.*. The exposed events are: {names}"),
                names=", ".join(exposed_names()) or gettext("none yet"),
            )

    def clean_events(self) -> list[str]:
        patterns: list[str] = self.cleaned_data["events"]
        for pattern in patterns:
            # One that is stored stays, so that a name which is no longer exposed blocks no other change.
            if pattern not in (self.instance.events or ()) and not stored_names([pattern]):
                raise forms.ValidationError(
                    gettext("No exposed event matches “%(pattern)s”."), "unknown", {"pattern": pattern}
                )
        return patterns


class _DurationField(forms.CharField):
    def clean(self, value: Any) -> Any:
        try:
            return to_timedelta(super().clean(value), str(self.label))
        except InvalidDuration as error:
            raise forms.ValidationError(str(error), "invalid") from None


class RotateForm(forms.Form):
    overlap = _DurationField(label=_("Overlap"), initial="1 day")


class ResendForm(forms.Form):
    since = _DurationField(label=_("Period"), initial="1 day")
