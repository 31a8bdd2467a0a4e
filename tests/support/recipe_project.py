"""A new Django project, made of the files that a recipe prints."""

import os
import re
import sys

from django.core.management import call_command

from tests.support.manual import python_block
from tests.support.project import ROOT, Process

# A block is a file if its first line is a comment with the file's path.
FILE = re.compile(
    r"^```\w+\n(?:#|<!--) (?P<path>\w+/[\w/]+\.\w+)(?P<appends> \(add at the end\))?(?: -->)?\n"
    r"(?P<code>.*?)^```$",
    re.MULTILINE | re.DOTALL,
)


class RecipeProject:
    """Leaving the block ends the project's processes."""

    def __init__(self, page, folder):
        self.page, self.folder = page, folder
        self._text = (ROOT / "docs" / page).read_text(encoding="utf-8")
        self._processes = []

        [name] = re.findall(r"^\$ django-admin startproject (\w+) \.$", self._text, re.MULTILINE)
        [app] = re.findall(r"^\$ python manage.py startapp (\w+)$", self._text, re.MULTILINE)
        self._settings_module = f"{name}.settings"
        (folder / app).mkdir()
        call_command("startproject", name, str(folder))
        call_command("startapp", app, str(folder / app))
        for file in FILE.finditer(self._text):
            path = folder / file["path"]
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("a" if file["appends"] else "w", encoding="utf-8") as stream:
                stream.write(file["code"])

    def __enter__(self):
        return self

    def __exit__(self, *exc_info):
        for process in self._processes:
            process.kill_group()

    def start(self, *arguments, **variables):
        """Start `manage.py` with these arguments and environment variables."""
        environment = os.environ | {"DJANGO_SETTINGS_MODULE": self._settings_module} | variables
        log = self.folder / f"output-{len(self._processes)}"
        process = Process([sys.executable, "manage.py", *arguments], environment, log, cwd=self.folder)
        self._processes.append(process)
        return process

    def run(self, *arguments, **variables):
        """Returns the command's output, and fails if the command does."""
        process = self.start(*arguments, **variables)
        assert process.wait() == 0, process.output
        return process.output

    def run_printed(self, command):
        """Run a command that the page tells the reader to type."""
        assert f"$ python manage.py {command}\n" in self._text
        return self.run(*command.split())

    def shell(self, containing):
        """Run the page's one Python block that has this text."""
        return self.run("shell", "--no-imports", "--command", python_block(self.page, containing))
