"""Version 7 UUIDs, whose inserts stay at the end of their index. Python has its own from 3.14."""

import os
import time
from collections.abc import Iterator
from uuid import UUID

_RANDOM_BYTES = 10


def time_ordered_uuids(at_once: int) -> Iterator[UUID]:
    """Reads the randomness for `at_once` of them together.

    Each read gives up the GIL, and in a busy worker the wait to get it back costs more than the event.
    """
    while True:
        random = os.urandom(_RANDOM_BYTES * at_once)
        for start in range(0, len(random), _RANDOM_BYTES):
            bits = time.time_ns() // 1_000_000 << 80 | int.from_bytes(random[start : start + _RANDOM_BYTES])
            yield UUID(int=bits & ~(0xF << 76 | 0x3 << 62) | 0x7 << 76 | 0x2 << 62)
