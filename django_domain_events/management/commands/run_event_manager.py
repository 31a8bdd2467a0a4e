from argparse import ArgumentParser
from typing import Any

from django_domain_events.backends import database
from django_domain_events.management.base import EventsCommand
from django_domain_events.management.manager_flags import add_flags, read_options
from django_domain_events.manager import preflight
from django_domain_events.manager.console import log_to_console
from django_domain_events.manager.supervisor.launch import Launcher, own_spec
from django_domain_events.manager.supervisor.supervisor import Supervisor
from django_domain_events.manager.worker.worker import Worker


class Command(EventsCommand):
    help = (
        "Delivers events to their subscribers until it is stopped. You can also set each option in "
        "the environment: for example, DOMAIN_EVENTS_THREADS stands for --threads."
    )

    def add_arguments(self, parser: ArgumentParser) -> None:
        add_flags(parser)

    def execute(self, *args: Any, **given: Any) -> Any:
        # A worker is this same command, started by its supervisor, which has run the checks.
        if spec := own_spec():
            log_to_console(spec.options.verbosity)
            return Worker(spec).run()
        return super().execute(*args, **given)

    def handle(self, *args: Any, **given: Any) -> None:
        options = read_options(given)
        db = database(options.database)
        preflight.check_database(db)
        launcher = Launcher(from_command_line=self._called_from_command_line)  # type: ignore[attr-defined]
        log_to_console(options.verbosity)
        if options.verbosity:
            self.stdout.write("\n".join(preflight.summary(db, options)))
            self.stdout.flush()
        for warning in preflight.warnings(db, options):
            self.stderr.write(warning, self.style.WARNING)
        Supervisor(options, launcher).run()
