"""Chooses the codec of an event class."""

from django.core.exceptions import ImproperlyConfigured

from django_domain_events.declarations.events.codec import ClassCodec, is_plain


class UnresolvedAnnotation(ImproperlyConfigured):
    """A field's type names something that does not exist, or does not exist yet."""


def codec_for(event_class: type) -> ClassCodec:
    """Raises ImproperlyConfigured for a field whose type cannot be stored."""
    label = f"Event class {event_class.__module__}.{event_class.__qualname__}"
    try:
        if hasattr(event_class, "__event_type__") and is_plain(event_class, as_first_released=True):
            return ClassCodec(event_class)
        # Imported here, so that a project with only plain DomainEvent classes never loads it.
        from django_domain_events.declarations.events.extended.codec import ExtendedCodec

        return ExtendedCodec(event_class, label)
    except NameError as error:
        cause = str(error).partition("\n")[0]
        raise UnresolvedAnnotation(
            f"{label}: a field's type cannot be found: {cause}. "
            "Define or import it at the top level of the module, outside `if TYPE_CHECKING`."
        ) from None
    except (TypeError, RecursionError) as error:
        raise ImproperlyConfigured(f"{label}: a field's type cannot be stored: {error}") from None
