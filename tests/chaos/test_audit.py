"""The fault run goes red when the package is broken."""

import re
import shutil
import subprocess
import sys

import pytest

from tests.support.project import ROOT

pytestmark = [pytest.mark.faults, pytest.mark.only_on("postgresql")]


# A run this short breaks many keys' order, but may stay within the limits by chance.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("sabotage", "broken"),
    [
        (
            "transaction targets forget",
            [
                *["phantom", "lost", "then events missing", "failure events missing", "steps missing"],
                "backfill missed",
                # No later step runs, so the run must say that it has not tried one.
                "untried: steps without a lease",
            ],
        ),
        (
            "limits tenants token groups failures steps history ticks delays repeats",
            [
                *["out of order", "started while paused", "in the wrong tenant"],
                *["then events early", "then events doubled", "failure events doubled", "steps doubled"],
                *["backfill doubled", "backfill out of order"],
                *["backfill wrongly replayed or live", "ticks missing", "ticks doubled"],
                *["started before their delay", "keyed events doubled", "source events doubled"],
            ],
        ),
    ],
)
def test_sabotage_is_noticed(sabotage, broken):
    command = [
        sys.executable,
        "-m",
        "tests.chaos",
        "postgresql",
        "--faults=0",
        "--deliveries=1000",
        "--rate=10",
        "--no-celery",
        "--sabotage",
    ]

    run = subprocess.run([*command, *sabotage.split()], cwd=ROOT, capture_output=True, text=True)

    assert run.returncode == 1
    for promise in broken:
        assert re.search(rf"^  {promise} +[1-9]", run.stdout, re.MULTILINE), run.stdout + run.stderr
    shutil.rmtree(re.search(r"log are in (.+/chaos-\w+)$", run.stderr)[1])
