"""Holds an event's targets until their deliveries are written, in memory of a fixed size."""

import json
from collections.abc import Iterator
from itertools import islice
from tempfile import SpooledTemporaryFile

from django_domain_events.handling.expansion.finding import Found

PAGE_SIZE = 500
_BYTES_IN_MEMORY = 4 * 1024 * 1024


class Spool:
    """Beyond its memory, it uses a temporary file that has no name."""

    def __init__(self) -> None:
        self._file = SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115

    def write(self, found: Iterator[Found]) -> None:
        while page := list(islice(found, PAGE_SIZE)):
            self._file.write(json.dumps(page, separators=(",", ":")).encode() + b"\n")

    def pages(self) -> Iterator[list[Found]]:
        self._file.seek(0)
        for line in self._file:
            yield [Found._make(each) for each in json.loads(line)]

    def close(self) -> None:
        self._file.close()
