import json

import pytest

from tests.contracts.releases import run

FIRST_RELEASE = '{"format": 1, "events": {}, "subscribers": {"books": {"events": [], "patterns": ["job"]}}}'
SHIPPING = """
listen("ship", "job", breaker=CircuitBreaker(failures=3), partition=Partition("carrier", rate="2/second"))
listen("count", "job", partition=False)
listen("mail", "job")
schedule("@hourly", "job", tenant="acme")
"""


def books(options=""):
    return f"listen('books', 'job', {options})\n"


@pytest.mark.parametrize(
    ("before", "after", "said"),
    [
        ("", "partition='carrier'", "from tenants to by='carrier'"),
        ("partition='carrier'", "partition=Partition(by=handler)", "by='tests.testapp.release.handler'"),
        ("partition='carrier'", "partition=False", "from by='carrier' to none"),
        ("partition=False", "", "from none to tenants"),
    ],
)
def test_changed_partitions_are_a_warning(contracts, before, after, said):
    contracts(books(before))

    checked = contracts(books(after), "--check")

    assert checked.words.startswith("Warning: subscriber books: partitions changed")
    assert f"{said}. A delivery keeps the partition that it was published with" in checked.words
    assert "out of date" in checked.error
    assert contracts(books(after)).error is None


def test_adding_or_removing_a_limit_is_safe_and_tuning_one_needs_no_snapshot(contracts):
    contracts(books("breaker=True"))

    written = contracts(books("partition=Partition(rate='1/second')"))

    assert written.words.startswith("Safe: subscriber books: breaker removed.")
    assert "partition.rate added. The limit applies once every manager runs this code" in written.words
    assert contracts(books("partition=Partition(rate='9/hour')"), "--check").error is None


def test_an_older_snapshot_is_stale_only_once_the_new_options_are_used(contracts, snapshot):
    snapshot.write_text(FIRST_RELEASE)

    assert contracts(books("partition=True"), "--check").error is None
    assert "deploy the upgrade first" in contracts(books("partition='carrier'"), "--check").words


def test_the_catalogue_shows_partitions_breakers_and_a_schedule_s_tenant():
    words = run(SHIPPING, "catalog").words
    operations = json.loads(run(SHIPPING, "catalog", "--format=asyncapi").out)["operations"]

    assert "breaker=(failures=3, cooldown=30 seconds, max_cooldown=10 minutes)" in words
    assert "partition=(by=carrier, rate=2 per 1 second)" in words
    assert "count timeout=5 seconds, partition=False mail timeout=5 seconds Schedules:" in words
    assert "catch_up=latest, tenant=acme" in words
    assert operations["ship.on.job"]["x-options"]["partition"]["by"] == "carrier"
    assert operations["count.on.job"]["x-options"]["partition"] is False
    assert operations["publish.job"]["x-schedules"][0]["tenant"] == "acme"
