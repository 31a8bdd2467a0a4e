"""Does what the tutorial says, in the page's order, and compares what the page shows with what happens."""

import re
import shlex
import signal
from urllib.parse import urlsplit

from tests.packaging.newcomer import run
from tests.packaging.visitor import Visitor
from tests.support.waiting import wait_until

# Each of the reader's methods, and the text of the page that calls for it.
_INSTRUCTIONS = {
    "write_file": r"^```python\n(# (\S+)(, at the end)?\n.*?)^```$",
    "change_line": r'^```diff title="(\S+)"\n-([^\n]*)\n\+([^\n]*)\n```$',
    "type_commands": r"^```console[^\n]*\n(.*?)^```$",
    "watch_manager": r'^```text title="Terminal 2"\n(.*?)^```$',
    "refuse_block": r"^(```[^\n]*)",
    "log_in": r"Open\s<(\S+)>,\sand\slog\sin\sas\s`(\w+)`\swith\sthe\spassword\s`(\w+)`",
    "click": r"Click\s\*\*(.*?)\*\*",
    "press": r"Press\s\*\*(.*?)\*\*",
    "read": r'says\s"(.*?)"',
}
_INSTRUCTION = re.compile(
    "|".join(f"(?P<{name}>{text})" for name, text in _INSTRUCTIONS.items()), re.M | re.S
)
# What differs from run to run: times, process ids and durations.
_VARIES = re.compile(
    r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d"
    r"|(?<=Event manager )\d+"
    r"|(?<=next try in )[^:]+"
    r"|(?<= tests in )[\d.]+s"
)


def matches(shown, output):
    """Whether a command printed what the page shows, where a line of "..." stands for any lines."""
    lines = _VARIES.sub("*", shown).splitlines()
    pattern = "".join(r"(?:.*\n)*" if line == "..." else re.escape(line) + r"\n" for line in lines)
    return bool(re.fullmatch(pattern, _VARIES.sub("*", output)))


def has_same_lines(shown, output):
    """Like `matches`, but for a manager: the order is free, and tracebacks are left out."""
    shown, output = (re.sub(r"^    .*", "", _VARIES.sub("*", text), flags=re.M) for text in (shown, output))
    # Not line by line: print() writes its newline separately, so another thread's text can come first.
    for line in filter(None, shown.splitlines()):
        if line not in output:
            return False
        output = output.replace(line, "", 1)
    return not output.strip()


class Reader:
    def __init__(self, site):
        self.site = site
        self.visitor = None
        self._server_url = None
        self._manager = None
        self._shown_of_manager = ""

    def follow(self, page):
        """Returns the names of the instructions that it has followed."""
        followed = []
        for found in _INSTRUCTION.finditer(page):
            name = found.lastgroup
            getattr(self, name)(*re.match(_INSTRUCTIONS[name], found[0], re.M | re.S).groups())
            followed.append(name)
        return followed

    def write_file(self, code, name, at_the_end):
        if not at_the_end:
            (self.site.folder / name).unlink(missing_ok=True)
        self.site.write(name, code)

    def change_line(self, name, old, new):
        path = self.site.folder / name
        assert path.read_text().count(old) == 1
        path.write_text(path.read_text().replace(old, new))

    def type_commands(self, block):
        assert block.startswith("$ ")
        for command, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", block, re.M):
            if command == "pip install path/to/the/clone":
                # The tests share one environment, which has the wheel already.
                assert self.site.environment.package.is_dir()
            elif command == "python manage.py runserver":
                self._server_url = self.site.serve()
            elif command.startswith("python manage.py run_event_manager"):
                self._start_manager(shlex.split(command)[2:], shown)
            else:
                self._run(command, shown)

    def watch_manager(self, shown):
        self._shown_of_manager += shown
        wait_until(
            lambda: has_same_lines(self._shown_of_manager, self._manager.output),
            f"the manager to print:\n{self._shown_of_manager}",
            explain=lambda: self._manager.output,
        )

    def refuse_block(self, first_line):
        raise AssertionError(f"The tutorial has a block that the test cannot follow: {first_line}")

    def log_in(self, url, username, password):
        self.visitor = Visitor(self._server_url + urlsplit(url).path)
        self.visitor.press("Log in", username=username, password=password)

    def click(self, text):
        self.visitor.follow(re.escape(text))

    def press(self, label):
        self.visitor.press(label)

    def read(self, text):
        assert " ".join(text.split()) in self.visitor.words

    def _start_manager(self, arguments, shown):
        if self._manager:
            self._manager.signal_group(signal.SIGINT)
            assert self._manager.wait() == 0
        self._manager, self._shown_of_manager = self.site.start(*arguments), ""
        self.watch_manager(shown)

    def _run(self, command, shown):
        activate = shlex.quote(str(self.site.environment.folder / "bin" / "activate"))
        outputs = []

        def prints_what_is_shown():
            outputs.append(run("bash", "-c", f". {activate} && {command}", cwd=self.site.folder))
            return matches(shown, outputs[-1])

        # A success is stored a moment after its handler has printed, so a listing may need a second try.
        if "domain_events list" in command:
            wait_until(prints_what_is_shown, f"{command} to print:\n{shown}", explain=lambda: outputs[-1])
        else:
            assert prints_what_is_shown(), f"{command} printed:\n{outputs[-1]}"
