"""What the benchmarks' commands share."""

import argparse
import shlex
import signal
import sys

from benchmarks.environments import SetupFailed
from tests.support.servers import ServerError


def run(main):
    """Call `main` with the command's arguments, and exit with what it returns."""
    # As an exception, so that the servers are stopped.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        sys.exit(main(sys.argv[1:]))
    except (SetupFailed, ServerError) as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)


def recorded(program, arguments):
    """The command as the results show it: without `--output`, which names a folder of this machine."""
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--output")
    return f"{program} {shlex.join(parser.parse_known_args(arguments)[1])}".strip()
