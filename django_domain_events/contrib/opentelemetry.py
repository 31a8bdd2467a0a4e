"""Traces: a producer span for each publish and a consumer span for each attempt.

Names, kinds and attributes follow OpenTelemetry's conventions for messaging spans.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any
from uuid import UUID

from opentelemetry import context as ambient
from opentelemetry import propagate, trace
from opentelemetry.context import Context
from opentelemetry.trace import Link, Span, SpanContext, SpanKind, StatusCode

from django_domain_events.declarations.outgoing import OutgoingEvent
from django_domain_events.failures import Failure, describe_error
from django_domain_events.handling.attempt import Attempt, current_attempt
from django_domain_events.handling.context import DeliveryContext
from django_domain_events.handling.outcomes import Outcome
from django_domain_events.scope import caller, event_metadata

if TYPE_CHECKING:
    from django_domain_events.models import Event
    from django_domain_events.publishing.hooks import Write

__all__ = ["tracing"]

_SYSTEM = "django_domain_events"
_OWN = f"messaging.{_SYSTEM}"
_tracer = trace.get_tracer(_SYSTEM)


class _Tracing:
    def __call__(self, context: DeliveryContext) -> AbstractContextManager[None]:
        # Middleware is entered for each event of a batch, but the batch is one call, and gets one span.
        attempt = current_attempt()
        return (
            _processing(attempt) if attempt and context._delivery is attempt.deliveries[0] else nullcontext()
        )

    def _around_publish(self, group: Sequence[OutgoingEvent], write: "Write") -> "list[Event]":
        attributes = _operation("publish", "send", group[0].name)
        if len(group) > 1:
            attributes["messaging.batch.message_count"] = len(group)
        with _span(SpanKind.PRODUCER, attributes) as span:
            carrier: dict[str, str] = {}
            propagate.inject(carrier)
            try:
                with event_metadata(**carrier):
                    events = write()
            except Exception as error:
                _record_failure(span, describe_error(error))
                raise
            if span.is_recording():
                _describe_published(span, events)
            return events


#: For HANDLER_MIDDLEWARE. Listing it there traces publishes too.
tracing = _Tracing()


def _describe_published(span: Span, events: "list[Event]") -> None:
    first = events[0]
    span.set_attributes(_tenant(first.tenant))
    if len(events) == 1:
        span.set_attributes(_message(first.uuid, first.correlation_id))
    if not first.created:
        span.set_attribute(f"{_OWN}.duplicate", True)
    # The stored trace context may not be this span's: a duplicate keeps the context that it was first stored
    # with, and a caller may give one in `metadata`. Then link to it.
    stored = _span_context(_extract(first.metadata))
    if stored.is_valid and stored.span_id != span.get_span_context().span_id:
        span.add_link(stored)


@contextmanager
def _processing(attempt: Attempt) -> Iterator[None]:
    contexts = [attempt.context(delivery) for delivery in attempt.deliveries]
    origins = [_extract(context.metadata) for context in contexts]
    names = {context.name for context in contexts}
    attributes = _operation("process", "process", names.pop() if len(names) == 1 else None)
    attributes["messaging.destination.subscription.name"] = attempt.subscriber.name
    attributes |= _tenant(attempt.tenant)
    if len(contexts) == 1:
        parent = origins[0]
        attributes |= _delivery(contexts[0])
    else:
        # A span has one parent, so a batch starts a trace, and only links to its events.
        parent = Context()
        attributes["messaging.batch.message_count"] = len(contexts)

    links = [
        Link(producer, _delivery(context))
        for context, producer in zip(contexts, map(_span_context, origins), strict=True)
        if producer.is_valid
    ]
    # A span may be active already: a middleware's, or that of the code which runs this inline. Link to it.
    enclosing = _span_context(None)
    if not enclosing.is_valid and (outside := caller.get()):
        enclosing = outside.run(_span_context, None)
    if enclosing.is_valid and all(link.context.span_id != enclosing.span_id for link in links):
        links.append(Link(enclosing))

    # Only naming the parent would hide the publisher's baggage from the handler. So attach its context.
    token = ambient.attach(parent)
    try:
        with _span(SpanKind.CONSUMER, attributes, links) as span:
            try:
                yield
            except BaseException as error:
                _describe_outcome(span, attempt, error)
                raise
            _describe_outcome(span, attempt, None)
    finally:
        ambient.detach(token)


def _describe_outcome(span: Span, attempt: Attempt, error: BaseException | None) -> None:
    if not span.is_recording():
        return
    # The error alone does not give the outcome: RetryLater is no failure, and a handler can swallow its
    # timeout.
    result = attempt.conclude(error)[-1]
    span.set_attribute(f"{_OWN}.outcome", result.outcome.value)
    if result.failure:
        _record_failure(span, result.failure)
    elif result.error is not None and result.outcome is Outcome.RELEASED:
        _record_failure(span, describe_error(result.error))


def _record_failure(span: Span, failure: Failure) -> None:
    """Mark the span as failed.

    A Failure's text is bounded and can always be encoded, unlike an exception's.
    """
    span.set_status(StatusCode.ERROR, failure.summary)
    span.set_attribute("error.type", failure.error_class)
    span.add_event(
        "exception",
        {
            "exception.type": failure.error_class,
            "exception.message": failure.summary,
            "exception.stacktrace": failure.traceback,
        },
    )


def _span(
    kind: SpanKind, attributes: dict[str, Any], links: Sequence[Link] = ()
) -> AbstractContextManager[Span]:
    words = (attributes["messaging.operation.name"], attributes.get("messaging.destination.name"))
    return _tracer.start_as_current_span(
        " ".join(filter(None, words)),
        kind=kind,
        attributes=attributes,
        links=links,
        record_exception=False,
        set_status_on_exception=False,
    )


def _operation(name: str, kind: str, event_name: str | None) -> dict[str, Any]:
    return {
        # The conventions have renamed messaging.system to messaging.system.name, and tracing backends know
        # one or the other.
        "messaging.system": _SYSTEM,
        "messaging.system.name": _SYSTEM,
        "messaging.operation.name": name,
        "messaging.operation.type": kind,
        **({"messaging.destination.name": event_name} if event_name else {}),
    }


def _message(uuid: UUID, correlation_id: UUID) -> dict[str, Any]:
    return {"messaging.message.id": str(uuid), "messaging.message.conversation_id": str(correlation_id)}


def _tenant(tenant: str | None) -> dict[str, Any]:
    return {} if tenant is None else {f"{_OWN}.tenant": tenant}


def _delivery(context: DeliveryContext) -> dict[str, Any]:
    return {
        **_message(context.event_uuid, context.correlation_id),
        "messaging.destination.name": context.name,
        f"{_OWN}.delivery_id": context._delivery.id,
        f"{_OWN}.attempt": context.attempt,
    }


def _extract(metadata: Mapping[str, Any]) -> Context:
    # Propagators expect headers, and raise on other values.
    headers = {name: value for name, value in metadata.items() if isinstance(value, str)}
    return propagate.extract(headers, Context())


def _span_context(context: Context | None) -> SpanContext:
    return trace.get_current_span(context).get_span_context()
