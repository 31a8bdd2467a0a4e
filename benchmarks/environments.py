"""One virtual environment for each package, all on the same Python. Delete one to get newer versions."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
from dataclasses import replace
from functools import cache
from pathlib import Path

from benchmarks.contenders import OURS

CHECKOUT = Path(__file__).resolve().parent.parent
FOLDER = CHECKOUT / ".venv-bench"

# The oldest that every peer supports.
_PYTHON = "3.12"
_SHARED = ("django", "django-environ", "psycopg[binary,pool]")
_REPORTED = {"django", "psycopg", "asyncpg", "uvloop", "aiohttp", "django-transactional-events"}


class SetupFailed(Exception):
    pass


def ours_at(commit):
    """This package as it was at that commit."""
    command = ["git", "rev-parse", "--verify", "--quiet", "--end-of-options", f"{commit}^{{commit}}"]
    if found := subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True).stdout.strip():
        return replace(OURS, name=f"ours-{found[:7]}", commit=found)
    raise SetupFailed(
        f"This repository has no commit {commit!r}. In a shallow clone, run `git fetch --unshallow`."
    )


@cache
def python_of(package):
    """The package's interpreter. Its environment is made, or brought up to date, when needed."""
    folder = FOLDER / package.name
    python, stamp = folder / "bin" / "python", folder / "installed.json"
    arguments, dependencies = [*_SHARED, *package.requirements], []
    if package is OURS:
        arguments += ["--editable", str(CHECKOUT)]
        dependencies = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["dependencies"]
    elif package.commit:
        arguments.append(f"git+{CHECKOUT.as_uri()}@{package.commit}")
    wanted = json.dumps([arguments, dependencies])
    if not stamp.exists() or stamp.read_text() != wanted:
        print(f"Installing {package.name} in {folder}", flush=True)
        if not python.exists():
            _run(_base_python(), "-m", "venv", folder)
        _run(python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", *arguments)
        stamp.write_text(wanted)
    return python


@cache
def versions_of(package):
    script = (
        "import importlib.metadata as m, json, platform;"
        "print(json.dumps([platform.python_version(), {d.name: d.version for d in m.distributions()}]))"
    )
    python, installed = json.loads(_run(python_of(package), "-I", "-c", script))
    wanted = _REPORTED | {package.name}
    return {"Python": python} | {name: installed[name] for name in installed if name.lower() in wanted}


@cache
def _base_python():
    candidates = [sys.executable, shutil.which(f"python{_PYTHON}")]
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    candidates += sorted(pyenv.glob(f"versions/{_PYTHON}.*/bin/python"))
    for candidate in filter(None, candidates):
        # One of pyenv's shims may be on PATH and still refuse to run.
        answer = subprocess.run([candidate, "--version"], capture_output=True, text=True)
        if answer.stdout.startswith(f"Python {_PYTHON}."):
            return candidate
    raise SetupFailed(
        f"Found no Python {_PYTHON}. Put python{_PYTHON} on PATH, or `pyenv install {_PYTHON}`."
    )


def _run(*command):
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        raise SetupFailed(f"`{' '.join(map(str, command))}` failed:\n{result.stdout}{result.stderr}")
    return result.stdout
