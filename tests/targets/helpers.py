from django_domain_events.models import Delivery


def statuses(**filters):
    return dict(Delivery.objects.filter(**filters).values_list("target", "status"))


def targets(calls):
    """Those of the calls since the last time, sorted."""
    found = sorted(context.target for context in calls)
    calls.clear()
    return found


def failing_for(*broken):
    def act(data, context):
        if context.target in broken:
            raise ValueError(f"{context.target} is down")

    return act


def listed(data):
    return data["to"]


def numbers(data):
    return range(data["count"])
