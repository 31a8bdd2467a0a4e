"""Takes a lease from a call that is about to commit, a moment which a signal from outside rarely hits."""

import json
import os
import signal
import threading
from contextlib import closing, suppress

from django.conf import settings
from django.db import Error as DatabaseFault
from django.db import connection

from tests.chaos import journal
from tests.chaos.versions import Version

if settings.VERSION > Version.FIRST_RELEASE:
    from django_domain_events.handling.attempt import current_attempt
    from django_domain_events.queue import transitions

_ARMED, _SPRUNG = settings.FOLDER / "trap-armed", settings.FOLDER / "trap-sprung"


def arm():
    _SPRUNG.unlink(missing_ok=True)
    _ARMED.touch()


def disarm():
    """Returns whether it was still armed. Of several callers, one gets True."""
    try:
        _ARMED.unlink()
    except FileNotFoundError:
        return False
    return True


def step_in(context):
    """If the trap is armed, freeze this manager."""
    if not disarm():
        return
    # With no timeout to step in when it wakes, only its token can keep it from committing.
    if settings.VERSION is Version.FIRST_RELEASE:
        attempt = context._attempt
        attempt.restart_clock(after=60)
    else:
        attempt = current_attempt()
        attempt.timer.restart(after=60)
    draft = _SPRUNG.with_suffix(".draft")
    draft.write_text(json.dumps([os.getpgrp(), attempt.deliveries[0].id, attempt.claim.lease.token]))
    draft.rename(_SPRUNG)
    os.killpg(0, signal.SIGSTOP)


def victim():
    """The frozen process group, its delivery's id and its token. None until there is one."""
    return json.loads(_SPRUNG.read_text()) if _SPRUNG.exists() else None


def lose_lease_sometimes(kind, plan, n):
    """The first of each kind always does, since a short run may commit none of the plan's choices."""
    if plan.loses_lease_at(n) or not (settings.FOLDER / f"{kind} without a lease").exists():
        _lose_lease_once(kind, n)


def _lose_lease_once(kind, n):
    """Give the running delivery back, as a rescue would. Unlike a freeze, that takes the run no time."""
    attempt = current_attempt()
    db, id, token = attempt.claim.db, attempt.deliveries[0].id, attempt.claim.lease.token
    marker = settings.FOLDER / f"lease-lost-{id}"
    # On SQLite this call has the write lock, which a rescue needs.
    if marker.exists() or (settings.ON_SQLITE and connection.in_atomic_block):
        return
    marker.touch()

    def release():
        with suppress(DatabaseFault), closing(connection), db.writing():
            if held := transitions.lock(db.deliveries.filter(id=id, token=token)):
                transitions.release_blameless(db, held)
                journal.note_numbers(f"{kind} without a lease", [n])

    # A thread has a connection of its own.
    thread = threading.Thread(target=release, daemon=True)
    thread.start()
    thread.join(settings.TIMEOUT_SECONDS / 4)
