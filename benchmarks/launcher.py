"""Runs single trials: starts the servers that they need, and a process in the contender's environment."""

import json
import os
import shutil
import subprocess
import tempfile
from contextlib import ExitStack, nullcontext
from dataclasses import asdict
from pathlib import Path

from benchmarks.databases import DATABASES
from benchmarks.environments import python_of, versions_of
from benchmarks.network import delayed
from benchmarks.project.bench.spec import VARIABLE, Spec
from tests.support.servers import Redis

_PROJECT = Path(__file__).resolve().parent / "project"
# The fields of a spec that decide which rows a trial starts with.
_SIZES = ("backlog", "finished", "others", "history", "schedules")
_SHAPING = (*_SIZES, "tenants", "others_are", "partition_breaker")


class TrialFailed(Exception):
    pass


class TrialLauncher(ExitStack):
    """Owns the servers that trials run on. Leaving its `with` block stops them and deletes their data."""

    def __init__(self):
        super().__init__()
        self._databases = {}
        self._prepared = {}
        self._redis = None

    def prepare(self, database, contender, spec):
        """Start and build, once, what this trial needs. Returns the name of its prepared database."""
        if database not in self._databases:
            self._databases[database] = DATABASES[database](self)
        if contender.needs_redis and self._redis is None:
            self._redis = self.enter_context(Redis(durable=False))
        has_rows = any(name in spec for name in _SIZES)
        shape = {name: spec[name] for name in _SHAPING if name in spec and has_rows}
        shape["adapter"] = spec.get("adapter", contender.package.adapter)
        # Only pgqueuer's tuning changes its tables, so only it needs a second prepared database.
        shape["tuned"] = contender.tuned and contender.package.name == "pgqueuer"
        key = (database, contender.package, json.dumps(shape))
        if key not in self._prepared:
            name = f"bench_{os.urandom(4).hex()}"
            self._launch(contender, self._databases[database].create(name), {"trial": "prepare", **shape})
            self._prepared[key] = name
        return self._prepared[key]

    def run(self, database, contender, spec, keep=None):
        """Returns the trial's figures. Its log and other files are copied to the folder `keep`."""
        name = self.prepare(database, contender, spec)
        if contender.needs_redis:
            self._redis.execute("FLUSHALL")
        delay = spec.get("network_delay")
        with (
            self._databases[database].copy_of(name) as direct,
            delayed(direct, delay) if delay else nullcontext(direct) as url,
        ):
            return self._launch(contender, url, {"tuned": contender.tuned, **spec}, keep)

    def versions(self, database, contenders):
        found = dict(self._databases[database].version)
        for contender in contenders:
            found |= versions_of(contender.package)
            if contender.needs_redis:
                facts = dict(line.partition(":")[::2] for line in self._redis.execute("INFO server"))
                found["Redis"] = facts["redis_version"]
        return found

    def _launch(self, contender, url, fields, keep=None):
        with tempfile.TemporaryDirectory(prefix="benchmark-") as directory:
            locations = {
                "database_url": url,
                "redis_url": self._redis and self._redis.url,
                "directory": directory,
            }
            spec = Spec(**{"adapter": contender.package.adapter, **locations, **fields})
            # The developer's variables could change a default or put the checkout on the path. So pass on
            # only PATH.
            environment = {
                "PATH": os.environ["PATH"],
                "PYTHONPATH": str(_PROJECT),
                "DJANGO_SETTINGS_MODULE": "bench.settings",
                VARIABLE: json.dumps(asdict(spec)),
            }
            command, log = [python_of(contender.package), "-m", "bench.trials"], Path(directory, "log")
            with (
                log.open("wb") as output,
                subprocess.Popen(
                    command,
                    cwd=directory,
                    env=environment,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                ) as process,
            ):
                try:
                    process.wait()
                finally:
                    process.terminate()
                    process.wait()
            if keep:
                shutil.copytree(directory, keep, dirs_exist_ok=True)
            if process.returncode:
                raise TrialFailed("\n".join(log.read_text(errors="replace").splitlines()[-40:]))
            return json.loads(Path(directory, "figures.json").read_text())
