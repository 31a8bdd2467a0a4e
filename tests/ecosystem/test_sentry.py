"""Sentry, set up exactly as the docs print it, hears of failures and gets none of the events' data."""

import json
from functools import partial
from unittest import mock

import pytest

from django_domain_events import publish, publish_group
from tests.support import scripted
from tests.support.manual import python_block

pytestmark = pytest.mark.ecosystem

# In two parts, since Sentry sends lines of source.
PRIVATE = "kept" + "-private"


def start_sentry():
    import sentry_sdk

    class ToJournal(sentry_sdk.Transport):
        def capture_envelope(self, envelope):
            for item in envelope.items:
                scripted.write_journal(type=item.type, body=item.get_bytes().decode())

    init = partial(sentry_sdk.init, transport=ToJournal(), traces_sample_rate=1.0)
    with mock.patch.object(sentry_sdk, "init", init):
        exec(python_block("guides/observability.md", "sentry_sdk.init("), {})


def publish_and_fail(data):
    import sentry_sdk

    with sentry_sdk.start_span(name="publishing"):
        publish("other", data, metadata=data)
        publish_group("other", [data, data])
    sentry_sdk.flush()
    raise LookupError("no route")


def run_publisher():
    publish_and_fail({"card": PRIVATE})


def test_neither_handlers_nor_publishers_send_data_in_breadcrumbs_spans_or_variables(project):
    project.declarations.append((start_sentry, (), {}))
    project.subscribe("mail", handler=publish_and_fail)
    publish("job", {"card": PRIVATE})

    code = f"import django; django.setup(); import {__name__} as tests; tests.run_publisher()"
    publisher = project.start("-c", code)
    project.once()
    assert publisher.wait() == 1

    sent = project.journal()
    errors = [json.loads(item["body"]) for item in sent if item["type"] == "event"]
    assert [error["exception"]["values"][-1]["value"] for error in errors] == ["no route"] * 2
    assert all("domain_events_publish" in str(error["breadcrumbs"]) for error in errors)
    assert any("domain_events_publish" in item["body"] for item in sent if item["type"] == "span")
    assert PRIVATE not in str(sent)
