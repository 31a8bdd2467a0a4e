import secrets
import time

from django.contrib.auth.models import User
from django.core.management import BaseCommand, CommandError, call_command

from example_project.integrations.stand_in import running_accountant
from example_project.launcher.manager_process import running_manager
from example_project.launcher.sample_data import load_sample_data
from example_project.launcher.web_server import running_shop


class Command(BaseCommand):
    help = "Run the shop, its admin, a manager and the stand-ins on loopback, until Ctrl-C."

    def add_arguments(self, parser):
        parser.add_argument("--port", type=int, default=8000, help="0 picks a free one")

    def handle(self, port, **options):
        with running_shop(port) as port:
            call_command("migrate", verbosity=0)
            load_sample_data()
            password = reset_admin_password()
            try:
                with running_accountant(), running_manager() as manager:
                    self.announce(f"http://127.0.0.1:{port}", password)
                    # In short sleeps, since a signal that reaches a server's thread interrupts no wait here.
                    while (status := manager.poll()) is None:
                        time.sleep(0.1)
                raise CommandError(f"The manager stopped by itself, with exit status {status}.")
            except KeyboardInterrupt:
                self.stdout.write("Stopped.")

    def announce(self, url, password):
        self.stdout.write(
            f"\n  Shop      {url}/\n  Admin     {url}/admin/\n  User      admin\n  Password  {password}\n\n"
            "The password is new at each start. Stop with Ctrl-C.\n\n"
        )
        self.stdout.flush()


def reset_admin_password():
    password = secrets.token_hex(8)
    admin, _ = User.objects.get_or_create(username="admin", defaults={"is_staff": True, "is_superuser": True})
    admin.set_password(password)
    admin.save()
    return password
