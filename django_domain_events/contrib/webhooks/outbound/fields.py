"""The columns of an endpoint that fill or check themselves. The migration imports them by this path."""

from typing import TYPE_CHECKING, Any

from django.core.exceptions import ValidationError
from django.db import models, router

from django_domain_events.contrib.webhooks.outbound.exposures import is_pattern
from django_domain_events.models import Event

MOST_PATTERNS = 200

# Django's fields take type arguments only in the stubs.
if TYPE_CHECKING:
    _BigIntegerField = models.BigIntegerField[int, int]
else:
    _BigIntegerField = models.BigIntegerField


class PatternsField(models.JSONField):
    """Names and `*` patterns. Each save checks them, since a bare string would be read letter by letter."""

    def validate(self, value: Any, model_instance: models.Model | None) -> None:
        super().validate(value, model_instance)
        _check_patterns(value)

    def pre_save(self, model_instance: models.Model, add: bool) -> Any:
        _check_patterns(value := getattr(model_instance, self.attname))
        return value


class NewestEventField(_BigIntegerField):
    """The id of the newest event when the row was made. Unlike a time, it needs no two clocks to agree."""

    def pre_save(self, model_instance: models.Model, add: bool) -> Any:
        if add:
            events = Event.objects.using(router.db_for_write(Event))
            setattr(model_instance, self.attname, events.aggregate(newest=models.Max("pk"))["newest"] or 0)
        return super().pre_save(model_instance, add)


def _check_patterns(value: object) -> None:
    if not (
        isinstance(value, list | tuple) and 0 < len(value) <= MOST_PATTERNS and all(map(is_pattern, value))
    ):
        raise ValidationError(
            f'events must be a list of 1 to {MOST_PATTERNS} names or patterns, such as ["order.*"].',
            code="invalid",
        )
