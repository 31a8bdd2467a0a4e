import json
import os
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pytest

from benchmarks import commands, report
from benchmarks.environments import CHECKOUT
from benchmarks.measuring import measure
from benchmarks.network import delayed
from benchmarks.rows import ROWS


class FixedRates:
    """In place of a launcher: each contender drains at its given rate, or else at 100 a second."""

    def __init__(self, rates):
        self._rates = rates

    def prepare(self, database, contender, spec):
        pass

    def run(self, database, contender, spec):
        rate = self._rates.get(contender.label, 100)
        return {"rate": rate, "seconds": spec["jobs"] / rate}

    def versions(self, database, contenders):
        return {}


def drain_at(rates):
    row = ROWS["drain-empty"]
    return measure(FixedRates(rates), row, row.contenders, rounds=3, quick=False, command="")["runs"]


@pytest.mark.parametrize("rate", [1000, 500_000])
def test_a_badly_sized_drain_does_not_count(rate):
    assert [run["seconds"] for run in drain_at({"ours": rate})["ours"]] == [2, 2, 2]


def test_only_peers_on_which_no_target_rests_run_once():
    runs = drain_at({"awa-pg:tuned": 50_000, "pgqueuer:tuned": 10_000})
    repeated = {label for label, figures in runs.items() if len(figures) == 3}
    assert repeated == {"ours", "awa-pg:tuned", "pgqueuer:tuned"}


@pytest.mark.parametrize("output", [["--output", "/home/me"], ["--output=/home/me"], ["--out", "/home/me"]])
def test_a_recorded_command_names_no_folder(output):
    assert commands.recorded("bench", ["--only", "idle", *output, "--quick"]) == "bench --only idle --quick"


def test_the_stored_results_can_be_reported(tmp_path):
    report.write(json.loads((CHECKOUT / "benchmarks" / "results.json").read_text()), tmp_path)
    assert "| Drain, empty handler |" in (tmp_path / "performance.md").read_text(encoding="utf-8")


def test_the_network_delays_both_ways_and_loses_nothing():
    sent = os.urandom(3_000_000)
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        delayed(f"postgres://127.0.0.1:{listener.getsockname()[1]}/name", 0.05) as url,
        socket.create_connection(("127.0.0.1", urlsplit(url).port)) as client,
        listener.accept()[0] as server,
        ThreadPoolExecutor() as pool,
    ):
        for source, destination in [(client, server), (server, client)]:
            began = time.monotonic()
            pool.submit(source.sendall, sent)
            with destination.makefile("rb") as received:
                assert received.peek(1)
                assert time.monotonic() - began >= 0.05
                assert received.read(len(sent)) == sent
