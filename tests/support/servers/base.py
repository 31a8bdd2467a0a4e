"""What all the servers share."""

import contextlib
import os
import pwd
import random
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from abc import ABC, abstractmethod
from pathlib import Path

HOST = "127.0.0.1"
DATABASE = "test"
MAX_CONNECTIONS = 300
PATIENCE_SECONDS = 90


def _memory_folder():
    """Where files are quickest to make and empty, if there is room. A container may have only 64 MB there."""
    folder = Path("/dev/shm")
    has_room = folder.is_dir() and os.access(folder, os.W_OK) and shutil.disk_usage(folder).free > 4 * 2**30
    return folder if has_room else None


class ServerError(RuntimeError):
    """A server is not installed, or did not do what it was told."""


class Server(ABC):
    """One server process and its temporary directory. `settings` are the server's own options."""

    stop_signal = signal.SIGTERM

    def __init__(self, *, durable=True, settings=None):
        self.durable = durable
        self.settings = dict(settings or {})
        self.environment = {}
        self.port = free_port()
        self.directory = None
        self._process = None
        self._log_start = 0

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *exc_info):
        self.close()

    @property
    @abstractmethod
    def url(self):
        """Where to connect, in the form of DATABASE_URL."""

    @property
    def running(self):
        return self._process is not None and self._process.poll() is None

    @property
    def log(self):
        return (self.directory / "server.log").read_text(errors="replace")

    def start(self):
        """Start the server, unless it runs, and return once it answers."""
        if self.directory is None:
            self._start_first_time()
        elif not self.running:
            self._launch()

    def stop(self):
        """Shut down cleanly, without waiting for clients to leave."""
        if self.running:
            self._process.send_signal(self.stop_signal)
            self._process.wait(PATIENCE_SECONDS)

    def kill(self):
        """Crash the server: SIGKILL for each of its processes."""
        if not self.running:
            return
        # Frozen, the parent cannot replace the children that die before it.
        self._process.send_signal(signal.SIGSTOP)
        try:
            self._wait_until(lambda: not kill_children(self._process.pid), "die")
        finally:
            self._process.kill()
            self._process.wait()

    def restart(self):
        self.stop()
        self.start()

    def cut_connections(self):
        """Drop every client's connection. The server keeps running."""
        raise NotImplementedError

    def execute(self, statement):
        """Run one statement with the server's own client, and return the lines that it prints.

        This goes through the server's private socket, so it can never reach a stranger on the port.
        """
        raise NotImplementedError

    def close(self):
        """End the server and delete its data."""
        self.kill()
        if self.directory is not None:
            shutil.rmtree(self.directory)
            self.directory = None

    def _create_files(self):  # noqa: B027
        """Write what the server needs before its first start."""

    @abstractmethod
    def _command(self): ...

    @abstractmethod
    def _ping(self): ...

    def _start_first_time(self):
        self.directory = Path(
            tempfile.mkdtemp(
                prefix=f"test-{type(self).__name__.lower()}-", dir=None if self.durable else _memory_folder()
            )
        )
        try:
            if account := server_account():
                os.chown(self.directory, account["user"], account["group"])
            self._create_files()
            self._launch()
        except BaseException:
            self.close()
            raise

    def _launch(self):
        with (self.directory / "server.log").open("ab") as log:
            self._log_start = log.tell()
            self._process = subprocess.Popen(
                self._command(), stdin=subprocess.DEVNULL, stdout=log, stderr=log, **self._process_options()
            )
        self._wait_until(self._answers, "answer")

    def _answers(self):
        if not self.running:
            raise ServerError(f"{type(self).__name__} exited while starting:\n{self.log}")
        try:
            self._ping()
        except ServerError:
            return False
        return True

    def _expect_in_log(self, text):
        """A ping for a server that has no quick client. Only the log since the latest start counts."""
        if text.encode() not in (self.directory / "server.log").read_bytes()[self._log_start :]:
            raise ServerError(f"The log lacks {text!r}.")

    def _wait_until(self, condition, verb):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not condition():
            if time.monotonic() > deadline:
                raise ServerError(f"{type(self).__name__} did not {verb} in time:\n{self.log}")
            time.sleep(0.05)

    def _run(self, *command, stdin=""):
        options = self._process_options()
        result = subprocess.run(
            command, input=stdin, capture_output=True, text=True, timeout=PATIENCE_SECONDS, **options
        )
        if result.returncode:
            raise ServerError(f"{command[0]} failed:\n{result.stdout}{result.stderr}")
        return result.stdout.splitlines()

    def _process_options(self):
        # A bare environment, so that the developer's PGHOST or MYSQL_PWD redirects nothing.
        environment = {"PATH": os.environ["PATH"], "HOME": str(self.directory), "LC_ALL": "C"}
        return {"cwd": self.directory, "env": environment | self.environment, **server_account()}

    def _psql(self, database, statement):
        address = f"host={self.directory} port={self.port} user=postgres dbname={database}"
        return self._run(find_binary("psql"), "--no-psqlrc", "-Atq", "--command", statement, address)


def find_binary(name, first_in=None):
    """Find a program in the folder `first_in`, on PATH, or where Debian keeps its servers."""
    newest_first = sorted(
        Path("/usr/lib/postgresql").glob("*/bin"), key=lambda path: -float(path.parent.name)
    )
    folders = [first_in, os.environ["PATH"], "/usr/sbin", *map(str, newest_first)]
    found = shutil.which(name, path=os.pathsep.join(filter(None, folders)))
    if found is None:
        raise ServerError(
            f"{name} is not installed. docs/reference/contributing.md lists the packages that tests need."
        )
    return found


def server_account():
    """The subprocess options that drop root, which PostgreSQL and PgBouncer refuse to run as."""
    if os.geteuid() != 0:
        return {}
    nobody = pwd.getpwnam("nobody")
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}


def free_port():
    # Below the ephemeral range, or a client's socket could take the port while its server is down.
    for port in random.SystemRandom().sample(range(20000, 32000), 100):
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind((HOST, port))
            return port
    raise ServerError("Found no free port.")


def as_flags(options):
    return [f"--{name}={value}" for name, value in options.items()]


def write_readable(path, lines):
    """Write a file that the server's account can read, whatever our umask."""
    path.write_text("\n".join(lines) + "\n")
    path.chmod(0o644)


def kill_children(parent):
    """Send SIGKILL to the children that are still alive, and return them."""
    table = subprocess.check_output(["ps", "-A", "-o", "pid=", "-o", "ppid=", "-o", "stat="], text=True)
    rows = (line.split() for line in table.splitlines())
    children = [int(pid) for pid, ppid, state in rows if int(ppid) == parent and not state.startswith("Z")]
    for pid in children:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    return children
