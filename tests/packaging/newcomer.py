"""An environment and a project outside the checkout, driven only by what a person would type."""

import os
import shutil
import socket
import subprocess
import sys
import textwrap

from tests.support.project import ROOT, Process
from tests.support.servers import HOST, free_port
from tests.support.waiting import wait_until

# Nothing of the suite's own set-up may reach the newcomer's processes.
_OURS = ("DJANGO_", "DOMAIN_EVENTS_", "PYTEST_", "PYTHON", "GIT_", "TEST_", "DATABASE_URL", "VIRTUAL_ENV")


def clean_environment():
    return {name: value for name, value in os.environ.items() if not name.startswith(_OURS)}


def run(*command, cwd, fails=False):
    """Return what the command printed. It must succeed, or fail if `fails`."""
    result = subprocess.run(
        command,
        cwd=cwd,
        env=clean_environment(),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert bool(result.returncode) == fails, f"{command} exited with {result.returncode}:\n{result.stdout}"
    return result.stdout


def commit_working_tree(folder):
    """Make `folder` a repository of what a commit of the checkout would hold now."""
    listed = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listed.split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    options = ["-c", "user.name=Test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], ["commit", "--no-verify", "--message", "Snapshot"]):
        run("git", *options, *arguments, cwd=folder)


class Environment:
    """A virtual environment that starts empty."""

    def __init__(self, folder):
        self.folder = folder
        self.python = folder / "bin" / "python"
        # The suite's own pip installs into it, which saves the seconds that a copy of pip would take.
        run(sys.executable, "-m", "venv", "--without-pip", folder, cwd=folder)

    def install(self, *requirements):
        pip = [sys.executable, "-m", "pip", "--python", self.python]
        run(*pip, "install", "--no-compile", *requirements, cwd=self.folder)

    @property
    def package(self):
        [folder] = self.folder.glob("lib/*/site-packages/django_domain_events")
        return folder


class Site:
    """The folder that `django-admin startproject mysite` makes."""

    def __init__(self, environment, folder):
        self.environment = environment
        self.folder = folder
        self._processes = []

    @classmethod
    def create(cls, environment, folder):
        """With an app called shop, and no setting changed but INSTALLED_APPS."""
        site = cls(environment, folder)
        run(environment.folder / "bin" / "django-admin", "startproject", "mysite", ".", cwd=folder)
        site.manage("startapp", "shop")
        site.install_apps("django_domain_events", "shop")
        return site

    def __enter__(self):
        return self

    def __exit__(self, *exc_info):
        for process in self._processes:
            process.kill_group()

    def python(self, *arguments, **options):
        return run(self.environment.python, *arguments, cwd=self.folder, **options)

    def manage(self, *arguments, **options):
        return self.python("manage.py", *arguments, **options)

    def shell(self, code, **options):
        return self.manage("shell", "--no-imports", "--command", textwrap.dedent(code), **options)

    def start(self, *arguments):
        command = [self.environment.python, self.folder / "manage.py", *arguments]
        log = self.folder / f"{arguments[0]}.log"
        self._processes.append(Process(command, clean_environment(), log, cwd=self.folder))
        return self._processes[-1]

    def serve(self):
        """Start runserver on a free port, and return its URL once it listens."""
        port = free_port()
        server = self.start("runserver", f"{HOST}:{port}", "--noreload")

        def listens():
            with socket.socket() as probe:
                return probe.connect_ex((HOST, port)) == 0

        wait_until(listens, "runserver", explain=lambda: server.output)
        return f"http://{HOST}:{port}"

    def write(self, name, code):
        """Add code to a file, which need not exist."""
        with (self.folder / name).open("a", encoding="utf-8") as file:
            file.write(textwrap.dedent(code) + "\n")

    def install_apps(self, *names):
        self.write("mysite/settings.py", f"INSTALLED_APPS += {list(names)}")

    def uninstall_app(self, name):
        self.write("mysite/settings.py", f"INSTALLED_APPS.remove({name!r})")
