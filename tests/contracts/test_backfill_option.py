import pytest

PLAIN, BACKFILLED = "listen('view', 'job')", "listen('view', 'job', backfill=0)"


@pytest.mark.parametrize(
    ("before", "after", "said"),
    [
        (PLAIN, BACKFILLED, "backfill added. The backfill starts at the subscriber's oldest"),
        (BACKFILLED, PLAIN, "backfill removed. The backfill's events are still kept from the purge"),
    ],
)
def test_adding_or_removing_a_backfill_is_allowed_with_a_warning(contracts, before, after, said):
    contracts(before)

    changed = contracts(after)

    assert changed.error is None
    assert said in changed.words


def test_the_length_of_the_history_can_change(contracts):
    contracts(BACKFILLED)

    assert contracts("listen('view', 'job', backfill='all')", "--check").error is None


def test_a_rename_takes_two_deploys_since_an_old_manager_would_backfill_the_new_names_events(contracts):
    renamed = "listen('index', 'job', backfill=0, aliases=['view'])"
    contracts(BACKFILLED)

    refused = contracts(renamed)
    assert refused.error is not None
    assert "First deploy the new name as an alias" in refused.words

    assert contracts("listen('view', 'job', backfill=0, aliases=['index'])").error is None
    assert contracts(renamed).error is None
