"""The versions of the project that a run deploys, oldest first."""

from enum import IntEnum


class Version(IntEnum):
    #: The package's first release, with subscribers that use only what it has.
    FIRST_RELEASE = 0
    #: The same subscribers, on today's package.
    UPGRADED = 1
    #: Adds tenants, and the subscribers that need today's package. A run without --upgrade begins here.
    FEATURES = 2
    #: Adds the subscribers with `backfill`.
    BACKFILLS = 3
