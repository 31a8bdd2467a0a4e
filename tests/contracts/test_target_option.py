import pytest

from tests.contracts.releases import run

PLAIN, WITH_TARGETS = "listen('mail', 'job')", "listen('mail', 'job', targets=handler)"


@pytest.mark.parametrize(
    ("before", "after", "said"),
    [
        (PLAIN, WITH_TARGETS, "targets added"),
        (WITH_TARGETS, PLAIN, "targets removed"),
        (PLAIN, "listen('notify', 'job', aliases=['mail'], targets=handler)", "targets added"),
    ],
)
def test_adding_or_removing_targets_under_one_name_is_refused(contracts, before, after, said):
    contracts(before)

    refused = contracts(after)

    assert refused.error
    assert f"{said}. Old and new managers would disagree" in refused.words


def test_a_new_name_is_safe_and_the_function_can_change(contracts):
    contracts(PLAIN)

    assert contracts(f"{PLAIN}\nlisten('notify', 'job', targets=handler)").error is None
    assert contracts(f"{PLAIN}\nlisten('notify', 'job', targets=lambda data: [])", "--check").error is None


def test_the_catalogue_names_the_function():
    assert "targets=tests.testapp.release.handler" in run(WITH_TARGETS, "catalog").words
