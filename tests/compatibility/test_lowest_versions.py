import re
import tomllib

from tests.support.project import ROOT

EXTRAS_FOR_USERS = ("celery", "opentelemetry", "postgresql", "prometheus", "webhooks")


def test_tox_runs_the_lowest_version_that_each_requirement_admits():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    optional = [line for extra in EXTRAS_FOR_USERS for line in project["optional-dependencies"][extra]]
    declared = {
        re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", line).groups()
        for line in project["dependencies"] + optional
    }

    tested = re.findall(r"^ +lowest\S*: ([\w-]+)==(\S+)$", (ROOT / "tox.ini").read_text(), re.MULTILINE)

    assert set(tested) == declared
