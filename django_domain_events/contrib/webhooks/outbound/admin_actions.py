"""What the buttons on an endpoint's page do. Each asks first, on a page of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import TYPE_CHECKING

from django import forms
from django.utils.translation import gettext, ngettext
from django.utils.translation import gettext_lazy as _

from django_domain_events import DomainEventsError
from django_domain_events.contrib.webhooks.outbound.endpoint import Endpoint
from django_domain_events.contrib.webhooks.outbound.forms import ResendForm, RotateForm

if TYPE_CHECKING:
    from django.utils.functional import _StrOrPromise

CHANGE, SECRET = "change_endpoint", "view_endpoint_secret"


@dataclass(frozen=True)
class Action:
    label: "_StrOrPromise"
    explanation: "_StrOrPromise"
    #: Returns a message, which also goes into the history. So it holds no secret and no answer.
    run: Callable[..., str]
    form: type[forms.Form] = forms.Form
    permissions: tuple[str, ...] = (CHANGE,)
    applies_to: Callable[[Endpoint], bool] = lambda endpoint: True


def _ping(endpoint: Endpoint) -> str:
    request = endpoint.ping()
    if not request.succeeded:
        cause = request.error or gettext("The endpoint answered %d.") % request.status
        raise DomainEventsError(gettext("The test failed. %s") % cause)
    return gettext("The test was answered with %d.") % request.status


def _resend(endpoint: Endpoint, since: timedelta) -> str:
    count = endpoint.resend(since)
    return ngettext("%d event will be sent again.", "%d events will be sent again.", count) % count


def _rotate(endpoint: Endpoint, overlap: timedelta) -> str:
    endpoint.rotate_secret(overlap)
    return gettext("The endpoint has a new secret.")


def _disable(endpoint: Endpoint) -> str:
    endpoint.disable()
    return gettext("The endpoint is disabled.")


def _enable(endpoint: Endpoint) -> str:
    endpoint.enable()
    return gettext("The endpoint is enabled. Resend the events that it has missed.")


ACTIONS = {
    "ping": Action(
        _("Send a test"), _("This sends one signed request now, and waits for the answer."), _ping
    ),
    "resend": Action(
        _("Resend"),
        _("This sends the events of the latest period again, with the same ids, if they are still kept."),
        _resend,
        ResendForm,
        applies_to=lambda endpoint: endpoint.is_enabled,
    ),
    "rotate": Action(
        _("Rotate the secret"),
        _("This makes a new secret. Requests are signed with the present one too, until the overlap ends."),
        _rotate,
        RotateForm,
        permissions=(CHANGE, SECRET),
    ),
    "disable": Action(
        _("Disable"),
        _("The endpoint will get nothing new, and the deliveries that wait for it are discarded."),
        _disable,
        applies_to=lambda endpoint: endpoint.is_enabled,
    ),
    "enable": Action(
        _("Enable"),
        _("The endpoint will get new events. It gets those that it has missed only if you resend them."),
        _enable,
        applies_to=lambda endpoint: not endpoint.is_enabled,
    ),
}
