"""Runs `migrate`, and pauses after each migration, so that the first release works on each schema."""

import time

from django.core.management import call_command
from django.core.management.commands import migrate

from tests.chaos import journal

_PAUSE_SECONDS = 0.5


class SlowMigrate(migrate.Command):
    def migration_progress_callback(self, action, *arguments, **options):
        super().migration_progress_callback(action, *arguments, **options)
        if action == "apply_start":
            journal.note_moment("migrating")
        elif action == "apply_success":
            time.sleep(_PAUSE_SECONDS)


def main():
    call_command(SlowMigrate())
    journal.note_moment("migrated")
