import pytest
from django.db import connection

from django_domain_events.testing import override_subscribers
from tests.sources.shop import TABLES
from tests.support.database import query


@pytest.fixture(scope="package", autouse=True)
def tables(django_db_setup, django_db_blocker):
    with django_db_blocker.unblock(), connection.schema_editor() as editor:
        for model in TABLES:
            editor.create_model(model)
    yield
    with django_db_blocker.unblock(), connection.schema_editor() as editor:
        for model in reversed(TABLES):
            editor.delete_model(model)


@pytest.fixture(autouse=True)
def own_sources():
    with override_subscribers():
        yield


@pytest.fixture
def autocommit(transactional_db):
    yield
    query("UPDATE sources_order SET replaces_id = NULL")
    for model in reversed(TABLES):
        query(f"DELETE FROM {model._meta.db_table}")
