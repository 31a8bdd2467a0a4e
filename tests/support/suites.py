"""Runs the package's tests and the shop's side by side: each has its own settings, so its own pytest.

The arguments go to the package's. The shop's output follows the package's, and either can fail the run.
"""

import os
import subprocess
import sys
import tempfile

PYTEST = [sys.executable, "-m", "pytest"]
PACKAGE = [
    *PYTEST,
    "-n",
    "3",
    "-m",
    "not (brokers or browser or ecosystem or faults or packaging or runners)",
]
# Without a cache, so that --last-failed remembers the package's tests.
SHOP = [*PYTEST, "-p", "no:cacheprovider", "--ds=example_project.settings", "example_project/tests"]


def main(arguments):
    # Empty means SQLite and no Celery, whatever .env says.
    environment = {"DATABASE_URL": "", **os.environ, "CELERY_BROKER_URL": ""}
    with tempfile.TemporaryFile() as output:
        with subprocess.Popen(SHOP, env=environment, stdout=output, stderr=output) as shop:
            package = subprocess.run([*PACKAGE, *arguments])
        output.seek(0)
        sys.stdout.buffer.write(b"\nThe example shop:\n" + output.read())
    return package.returncode or shop.returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
