"""Stands for a web process. Each line of input is a call of a function here, and is answered by a line."""

import fcntl
import itertools
import json
import sys
import threading
import time
from collections import deque
from io import StringIO

import django
from django.core.management import call_command
from django.db import OperationalError, connection, transaction

import django_domain_events

from . import journal

MYSQL_DEADLOCK = 1213

_stop = threading.Event()
_numbers, _times = itertools.count(), deque()


def code():
    return journal.CODE


def command(*arguments):
    output = StringIO()
    call_command(*arguments, stdout=output, skip_checks=True)
    return output.getvalue()


def publish(name, data, **options):
    return django_domain_events.publish(name, data, **options).created


def drain(**options):
    from django_domain_events import testing

    return testing.drain(raise_errors=False, **options)


def post(path, **data):
    """Submit a form of the admin as its superuser. Needs DEPOT_ADMIN."""
    from django.contrib.auth.models import User
    from django.test import Client

    client = Client()
    client.force_login(User.objects.get(is_superuser=True))
    return client.post(path, data).status_code


def start_traffic():
    _traffic.start()


def stop_traffic():
    """Returns False if publishing has raised."""
    was_alive = _traffic.is_alive()
    _stop.set()
    _traffic.join()
    return was_alive


def _publish_until_stopped():
    while not _stop.is_set():
        last = [_publish_next() for _ in range(3)][-1]
        # With a standing backlog, the manager that has a key or a slot could keep it for ever.
        while last.deliveries.filter(finished_at=None).exists() and not _stop.wait(0.03):
            pass
        time.sleep(0.03)
    connection.close()


def _publish_next():
    """Publishers take turns, so that the numbers give the order in which the events must be handled."""
    with open(journal.FOLDER / "count", "ab") as count:
        fcntl.flock(count, fcntl.LOCK_EX)
        n = count.seek(0, 2)
        event = _publish_past_deadlocks("traffic", {"n": n, "key": "Zoë", "by": journal.CODE})
        count.write(b".")
    return event


def _publish_past_deadlocks(name, data):
    """As the manual warns, MariaDB and MySQL may roll a publish back at either end of an index build."""
    while True:
        try:
            return django_domain_events.publish(name, data)
        except OperationalError as error:
            if error.args[0] != MYSQL_DEADLOCK:
                raise


def start_timed_publishing():
    _timed_publishing.start()


def publish_times():
    """The seconds of each publish since the last call."""
    return [_times.popleft() for _ in range(len(_times))]


def stop_timed_publishing():
    """Returns how many events were published, or None if publishing has raised."""
    was_alive = _timed_publishing.is_alive()
    _stop.set()
    _timed_publishing.join()
    return next(_numbers) if was_alive else None


def _publish_and_time():
    while not _stop.wait(0.01):
        started = time.perf_counter()
        with transaction.atomic():
            django_domain_events.publish("plain", {"n": next(_numbers)})
        _times.append(time.perf_counter() - started)


def hold_transaction(seconds):
    """Returns once the transaction has published."""
    has_published = threading.Event()

    def hold():
        with transaction.atomic():
            django_domain_events.publish("plain", {"n": next(_numbers)})
            has_published.set()
            time.sleep(seconds)

    threading.Thread(target=hold, daemon=True).start()
    has_published.wait()


_traffic = threading.Thread(target=_publish_until_stopped, daemon=True)
_timed_publishing = threading.Thread(target=_publish_and_time, daemon=True)

if __name__ == "__main__":
    django.setup()
    for line in sys.stdin:
        name, arguments, options = json.loads(line)
        print(json.dumps(globals()[name](*arguments, **options)), flush=True)
