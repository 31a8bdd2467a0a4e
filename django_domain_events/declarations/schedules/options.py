"""Reads a schedule's options, whether the code declares it or it is made at run time. Raises ValueError."""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import TYPE_CHECKING, get_args
from zoneinfo import ZoneInfo, available_timezones

from django.conf import settings

from django_domain_events.conf import must_be
from django_domain_events.declarations.schedules.schedule import CatchUp
from django_domain_events.text import did_you_mean

if TYPE_CHECKING:
    from django_domain_events.declarations.schedules.cron import Cron

_FIXED_OFFSET = re.compile(r"UTC([+-])([01]\d|2[0-3]):([0-5]\d)", re.IGNORECASE)


def read_cron(expression: object, zone: tzinfo) -> "Cron":
    # Imported here, so that projects without schedules do not import croniter.
    from django_domain_events.declarations.schedules.cron import Cron

    return Cron(expression, zone)


@lru_cache(maxsize=128)
def shared_cron(expression: str, zone_name: str) -> "Cron":
    """Thousands of stored schedules tend to have a few timings between them."""
    return read_cron(expression, read_timezone(zone_name))


def read_timezone(zone: object) -> tzinfo:
    """None means TIME_ZONE."""
    if isinstance(zone, tzinfo):
        return zone
    zone = settings.TIME_ZONE if zone is None else zone
    if not isinstance(zone, str):
        raise must_be("timezone", 'a name such as "Europe/Berlin", or a tzinfo', zone)
    if fixed := _FIXED_OFFSET.fullmatch(zone.strip()):
        offset = timedelta(hours=int(fixed[2]), minutes=int(fixed[3]))
        return timezone(-offset if fixed[1] == "-" else offset)
    try:
        return _named_zone(zone)
    except (KeyError, OSError, ValueError):
        known = {name.casefold(): name for name in available_timezones()}
    if name := known.get(zone.strip().casefold()):
        return _named_zone(name)
    cities = {name.rpartition("/")[2].replace("_", " "): own for name, own in sorted(known.items())}
    meant = cities.get(zone.strip().casefold(), zone)
    raise ValueError(f"the time zone {zone!r} is unknown.{did_you_mean(meant, known.values())}")


def timezone_name(zone: tzinfo) -> str:
    """The text from which `read_timezone` makes this zone again."""
    if isinstance(zone, timezone):
        name = timezone(zone.utcoffset(datetime.min)).tzname(None)
    else:
        # ZoneInfo has `key`, and pytz `zone`.
        name = getattr(zone, "key", None) or getattr(zone, "zone", "")
    try:
        read_timezone(name)
    except ValueError:
        raise must_be("a stored schedule's timezone", 'a named zone, such as "Europe/Berlin"', zone) from None
    return name


def read_catch_up(value: object) -> CatchUp:
    choices: tuple[CatchUp, ...] = get_args(CatchUp)
    for choice in choices:
        if isinstance(value, str) and value.strip().lower() == choice:
            return choice
    raise must_be("catch_up", '"latest", "all" or "none"', value)


@lru_cache(maxsize=1024)
def _named_zone(name: str) -> ZoneInfo:
    """ZoneInfo itself keeps only eight unused zones, and reads any other from its file again."""
    return ZoneInfo(name)
