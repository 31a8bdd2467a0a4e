"""The tree of what caused an event and what it caused, in a fixed number of queries."""

from collections import defaultdict
from dataclasses import dataclass
from uuid import UUID

from django_domain_events.models import Event
from django_domain_events.operations.reach import reachable_events

_MOST_EVENTS = 100
_DEEPEST_INDENT = 8


@dataclass(frozen=True)
class CauseTree:
    #: Each event with its indent, from the first cause down.
    nodes: list[tuple[Event, int]]
    #: The chain has more events than were read.
    is_partial: bool
    #: The first event shown has a cause too, which is purged, is another tenant's or was not read.
    has_earlier: bool


def cause_tree(event: Event) -> CauseTree:
    events = (
        reachable_events()
        .only("uuid", "name", "subject", "tenant", "causation_id", "published_by")
        .order_by()
    )
    chain = list(events.filter(correlation_id=event.correlation_id)[: _MOST_EVENTS + 1])
    # This event's own cause and effects may be beyond the limit, or have another correlation id. Read those
    # too, so that the reader can always step up or down from here.
    nearest = [
        *events.filter(uuid=event.causation_id or event.uuid),
        *events.filter(causation_id=event.uuid)[:_MOST_EVENTS],
    ]
    is_partial = len(chain) > _MOST_EVENTS or not set(nearest) <= set(chain)
    by_uuid: dict[UUID | None, Event] = {member.uuid: member for member in [*chain, *nearest, event]}

    path = [event]
    while cause := by_uuid.pop(path[0].causation_id, None):
        path.insert(0, cause)
    effects = defaultdict(list)
    for member in sorted(by_uuid.values(), key=lambda member: -member.pk):
        effects[member.causation_id].append(member)

    nodes = [(cause, depth) for depth, cause in enumerate(path[:-1])]
    to_visit = [(event, len(nodes))]
    while to_visit:
        node, depth = to_visit.pop()
        nodes.append((node, depth))
        to_visit += [(effect, depth + 1) for effect in effects.pop(node.uuid, [])]
    indented = [(node, min(depth, _DEEPEST_INDENT)) for node, depth in nodes]
    return CauseTree(indented, is_partial, has_earlier=path[0].causation_id is not None)
