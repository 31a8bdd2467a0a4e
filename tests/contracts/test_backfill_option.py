import pytest

PLAIN, BACKFILLED = "listen('view', 'job')", "listen('view', 'job', backfill=0)"


@pytest.mark.parametrize(
    ("before", "after", "said"),
    [
        (PLAIN, BACKFILLED, "backfill added. Its start is its first kept delivery"),
        (BACKFILLED, PLAIN, "backfill removed. Its events are kept from the purge"),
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
