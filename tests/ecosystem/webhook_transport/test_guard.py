"""The rules on URLs, with a fake resolver and a connector that never dials."""

import asyncio
import re
import socket
from unittest import mock

import pytest
from django.core.exceptions import ValidationError

from tests.ecosystem.webhook_transport.stand_ins import Connector, Resolver, in_a_loop, post
from tests.support.manual import python_block
from tests.support.project import ROOT

pytestmark = pytest.mark.ecosystem

PUBLIC, PUBLIC_6 = "93.184.215.14", "2606:2800:21f::1"
REFUSED_HOSTS = {
    "loopback": "127.0.0.1 127.9.9.9:8443 [::1] [0:0:0:0:0:0:0:1] localhost LOCALHOST. app.localhost"
    " [::ffff:127.0.0.1] [::FFFF:7F00:1] [64:ff9b::7f00:1]"
    " \uff11\uff12\uff17.0.0.1 127\u30020\u30020\u30021 \u24dbocalhost",
    "private": "10.0.0.5 [fd00::1] [::ffff:10.0.0.5] [64:ff9b::10.0.0.5]"
    " 10.0.0.5#@example.com 10.0.0.5?@a.com",
    "link-local": "169.254.1.1 [fe80::1]",
    "reserved": "0.0.0.0 [::] [::127.0.0.1] [::ffff:0:127.0.0.1] [64:ff9b:1::a00:5]",
    "tunnel": "[2002:7f00:1::] [2001:0:4136:e378:8000:63bf:80ff:fffe]",
    "four plain numbers": "2130706433 017700000001 0177.0.0.1 0x7f000001 0X7F.0.0.1 127.0.0.0x1"
    " 127.1 127.0.1 0 0x 127.0.0.01 127.0.0.1. 1.2.3.4.5 256.0.0.1 1572394766",
    "interface": f"[fe80::1%25eth0] [::1%1] [{PUBLIC_6}%25eth0]",
    "user name": "example.com@10.0.0.5 ann:secret@example.com :secret@example.com a@b@example.com",
    "backslashes": "example.com\\@10.0.0.5 local\u00adhost example.com/\x00 example.com/\ud800",
    "port": ":443 /example.com example.com:0 example.com:65536 example.com:x [::1"
    f" a..com example.com.. . {'a' * 64}.com %31%32%37.0.0.1 127.0.0.1%00.example.com a\u2100b.com 127\uff3b",
}
REFUSED = [
    *((f"https://{host}/", cause) for cause, hosts in REFUSED_HOSTS.items() for host in hosts.split()),
    *((url, "start with https://") for url in ("", "example.com", "//example.com", "http://example.com")),
    *((url, "start with https://") for url in ("file:///a", "wss://example.com", " https://example.com")),
    *((f"https://example.com/{blank}a", "spaces") for blank in (" ", "\t", "\r\n")),
    ("https://example.com/" + "a" * 2048, "at most 2048"),
]


def attempt(url, *answers):
    resolver, connector = Resolver(*answers), Connector()
    return asyncio.run(post(url, resolver=resolver, connector=connector)), resolver.asked, connector.asked


def validate(url, resolver):
    from django_domain_events.contrib.webhooks import validators

    with mock.patch.object(validators, "look_up", resolver):
        validators.validate_webhook_url(url)


@pytest.mark.parametrize(("url", "cause"), REFUSED, ids=lambda text: ascii(text)[1:-1][:50])
def test_a_url_is_refused_with_its_cause_at_sending_and_in_a_form(url, cause):
    result, looked_up, dialled = attempt(url, [PUBLIC])

    assert (result.refused, result.succeeded, looked_up, dialled) == (True, False, [], [])
    assert cause in result.error
    with pytest.raises(ValidationError) as refusal:
        validate(url, Resolver([PUBLIC]))
    assert refusal.value.messages == [result.error]


def test_the_manuals_examples_are_refused():
    rows = re.findall(r"^\|.*", (ROOT / "docs/reference/webhook-urls.md").read_text().split("\n## ")[1], re.M)
    urls = re.findall(r"`(http.*?)`", "".join(rows))

    assert {attempt(url, [PUBLIC])[0].refused for url in urls} == {True}


@pytest.mark.parametrize(
    ("url", "names", "address"),
    [
        ("HTTPS://Example.COM", ["example.com"], (PUBLIC, 443)),
        ("https://example.com.:8443/a?b#c", ["example.com."], (PUBLIC, 8443)),
        ("https://bücher.example/", ["xn--bcher-kva.example"], (PUBLIC, 443)),
        ("https://straße.example/", ["xn--strae-oqa.example"], (PUBLIC, 443)),
        ("https://xn--a.example/", ["xn--a.example"], (PUBLIC, 443)),
        ("https://1.my_app.example/a@b", ["1.my_app.example"], (PUBLIC, 443)),
        (f"https://{PUBLIC}/", [], (PUBLIC, 443)),
        (f"https://[{PUBLIC_6}]/", [], (PUBLIC_6, 443)),
    ],
)
def test_a_public_url_is_resolved_once_and_dialled_at_that_answer(url, names, address):
    result, looked_up, dialled = attempt(url, [PUBLIC], ["10.0.0.5"])

    assert (looked_up, dialled) == (names, [address])
    assert (result.refused, result.error) == (False, "Could not connect: Connection refused.")
    validate(url, Resolver([PUBLIC]))


def test_four_addresses_of_each_version_are_tried_and_all_are_checked():
    many = [f"{PUBLIC_6}{number}" for number in range(9)]
    _, _, dialled = attempt("https://example.com", [*many, PUBLIC])

    assert {address for address, _ in dialled} == {*many[:4], PUBLIC}
    assert attempt("https://example.com", [*many, "::1"])[0].refused


@pytest.mark.parametrize("bad", ["10.0.0.5", "::1", "::ffff:10.0.0.5", "64:ff9b::a00:5", "fe80::1%eth0"])
def test_one_forbidden_answer_refuses_a_name_and_is_not_revealed(bad):
    result, _, dialled = attempt("https://example.com", [PUBLIC, bad, PUBLIC_6])

    assert (result.refused, dialled) == (True, [])
    assert re.fullmatch(r"example\.com resolves to a [a-z-]+ address\.[ A-Za-z]+\.", result.error)


@in_a_loop
async def test_a_name_that_changes_its_answer_is_checked_again():
    network = {"resolver": Resolver([PUBLIC], ["10.0.0.5"]), "connector": Connector()}

    results = [await post("https://example.com", **network) for _ in range(2)]

    assert [result.refused for result in results] == [False, True]
    assert network["connector"].asked == [(PUBLIC, 443)]


@pytest.mark.parametrize("answers", [(), ([],)])
def test_a_name_without_an_address_fails_at_sending_but_passes_in_a_form(answers):
    result, _, dialled = attempt("https://example.com", *answers)

    assert (result.refused, result.error, dialled) == (False, "The host's name could not be resolved.", [])
    validate("https://example.com", Resolver(*answers))


def test_each_setting_relaxes_only_its_own_rule(settings):
    urls = ["http://example.com", "https://10.1.2.3", "https://10.2.0.1", "http://10.1.2.3", "ftp://a.com"]

    def dialled(**rules):
        settings.DOMAIN_EVENTS = {"WEBHOOKS": rules}
        return [url for url in urls if attempt(url, [PUBLIC])[2]]

    assert dialled(ALLOW_HTTP=True) == ["http://example.com"]
    assert dialled(ALLOWED_NETWORKS=["10.1.0.0/16"]) == ["https://10.1.2.3"]


def test_proxy_variables_are_ignored(monkeypatch):
    for name in ("https_proxy", "HTTPS_PROXY", "ALL_PROXY"):
        monkeypatch.setenv(name, "http://10.0.0.9:3128")

    assert attempt("https://example.com", [PUBLIC])[2] == [(PUBLIC, 443)]


def test_with_a_proxy_only_the_proxy_is_dialled_and_the_rules_still_hold(settings):
    settings.DOMAIN_EVENTS = {"WEBHOOKS": {"PROXY": "http://ann:secret@proxy.internal:4750"}}

    for answer in ([PUBLIC], []):
        result, _, dialled = attempt("https://example.com", answer, ["10.0.0.9"])
        assert (result.error, dialled) == ("The proxy could not be reached.", [("10.0.0.9", 4750)])
    assert attempt("https://example.com")[0].error == "The proxy could not be reached."
    for url in ("https://example.com", "https://10.0.0.5", "https://proxy.internal:4750"):
        result, _, dialled = attempt(url, ["10.0.0.9"])
        assert (result.refused, dialled) == (True, [])


def test_the_manuals_form_asks_the_systems_resolver(monkeypatch):
    answers = {"example.com": PUBLIC, "db.example.com": "10.0.0.5"}
    monkeypatch.setattr(socket, "getaddrinfo", lambda name, *_, **__: [(2, 1, 6, "", (answers[name], 0))])
    exec(python_block("reference/webhook-urls.md", "EndpointForm"), page := {})

    assert page["EndpointForm"]({"url": "https://example.com/hooks"}).is_valid()
    assert page["EndpointForm"]({"url": "https://db.example.com/"}).errors == {
        "url": ["db.example.com resolves to a private address. Webhooks go only to public addresses."]
    }
