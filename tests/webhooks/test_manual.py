"""The page's examples run, with a receiver on loopback in the place of the customer's."""

import sys
from types import ModuleType

from django_domain_events.testing import drain, override_subscribers
from tests.test_docs import ROOT, python_blocks


def test_the_examples_run(db, receiver, tmp_path, monkeypatch, mailoutbox, settings):
    page, module = tmp_path / "page.md", ModuleType("manual_page")
    text = (ROOT / "docs/recipes/sending-webhooks.md").read_text(encoding="utf-8")
    page.write_text(text.replace("https://example.com", receiver.url), encoding="utf-8")
    for name in (module.__name__, "shop", "shop.subscribers"):
        monkeypatch.setitem(sys.modules, name, module)

    with override_subscribers():
        for code, is_fragment in python_blocks(page):
            if not is_fragment:
                exec(code, vars(module))
                drain()
        _, ping, resent = receiver.got
        module.test_a_paid_order_is_sent_to_the_customer(db, settings)

    assert module.read_webhook(resent.body, resent.headers)["data"] == {"order": 7}
    assert ping.json["type"] == "webhooks.ping"
    assert [mail.body for mail in mailoutbox] == ["The customer is moving servers."]
