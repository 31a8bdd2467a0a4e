"""A partner that has one outage. Its state is in files, which the trial shares with its workers."""

import time
from pathlib import Path


def call(spec, number):
    """Raises for `spec.seconds`, from the first call for job `spec.outage_at`."""
    began = Path(spec.directory, "outage")
    if number == spec.outage_at and not began.exists():
        began.touch()
    if began.exists() and time.time() < began.stat().st_mtime + spec.seconds:
        with Path(spec.directory, "refused").open("ab") as refused:
            refused.write(b".")
        raise ConnectionError("The partner is down.")


def refused_calls(spec):
    return Path(spec.directory, "refused").stat().st_size


def recovered_at(spec):
    return Path(spec.directory, "outage").stat().st_mtime + spec.seconds
