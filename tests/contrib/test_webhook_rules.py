"""The parts of webhooks that need no extra, and so run on every version of Python."""

from ipaddress import ip_address, ip_network

import pytest
from django.core.exceptions import ImproperlyConfigured

from django_domain_events.conf import get_settings
from django_domain_events.contrib.webhooks.addresses import forbidden_kind
from django_domain_events.contrib.webhooks.signing import is_signed, key_of, new_secret, signed_headers

PUBLIC = """1.0.0.0 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 172.15.255.255 172.32.0.0 192.0.1.0
    198.17.255.255 198.20.0.0 223.255.255.255 2001:200:: 2606:2800:21f::1 ::ffff:11.0.0.0 64:ff9b::11.0.0.0"""
NOT_PUBLIC = """0.0.0.0 0.255.255.255 10.255.255.255 100.64.0.0 100.127.255.255 127.255.255.255 168.63.129.16
    169.254.255.255 172.16.0.0 172.31.255.255 192.0.0.9 192.0.0.192 192.0.2.1 192.88.99.1 192.168.255.255
    198.19.255.255 198.51.100.1 203.0.113.1 224.0.0.1 239.255.255.255 255.255.255.255
    :: ::1 ::11.0.0.0 ::ffff:100.64.0.1 ::ffff:0:a00:1 64:ff9b::a00:1 64:ff9b:1::1 100::1 2001::1 2001:1::1
    2001:20::1 2001:db8::1 2002:b00:: 3fff::1 5f00::1 fc00:: fdff::1 fe80::1%eth0 fec0::1 ff0e::1"""


def test_public_addresses_are_told_from_the_others():
    passed = [one for one in f"{PUBLIC} {NOT_PUBLIC}".split() if not forbidden_kind(ip_address(one), [])]

    assert passed == PUBLIC.split()


def test_an_allowed_network_covers_its_addresses_inside_ipv6_too():
    addresses = ["10.1.0.1", "::ffff:10.1.0.1", "64:ff9b::10.1.0.1", "10.2.0.1", "::ffff:10.2.0.1"]
    allowed = [ip_network("10.1.0.0/16"), ip_network("::/0")]

    assert [one for one in addresses if not forbidden_kind(ip_address(one), allowed)] == addresses[:3]


def test_a_signature_covers_the_id_the_time_and_the_body_under_each_secret():
    old, new = new_secret(), new_secret()
    signature = signed_headers(b"{}", webhook_id="a", secrets=[new, old], timestamp=17)["webhook-signature"]
    request = {"body": b"{}", "webhook_id": "a", "timestamp": "17", "signature": signature, "secrets": [old]}

    assert is_signed(**request)
    assert is_signed(**request | {"secrets": [new_secret(), new], "signature": f"v2,é {signature}"})
    for change in (
        {"body": b"{ }"},
        {"webhook_id": "\ud800"},
        {"timestamp": "18"},
        {"secrets": [new_secret()]},
        {"signature": ""},
        {"signature": signature.replace("v1,", "v2,")},
    ):
        assert not is_signed(**request | change)


def test_a_secret_may_lack_its_prefix_and_padding():
    secret = new_secret()

    assert len(key_of(secret)) == 32
    assert key_of(secret.removeprefix("whsec_").rstrip("=")) == key_of(secret)


@pytest.mark.parametrize("secrets", [[], [""], ["whsec_"], ["whsec_hunter 2"], ["whsec_é"], "whsec_aHVudGVy"])
def test_nothing_is_signed_without_a_usable_secret(secrets):
    with pytest.raises(ValueError, match="secret") as error:
        signed_headers(b"{}", webhook_id="a", secrets=secrets)
    assert "hunter" not in str(error.value)


def test_settings_may_differ_in_case_and_outer_spaces(settings):
    networks = [" 10.1.0.0/16 ", "FD00::/8", ip_network("127.0.0.1")]
    settings.DOMAIN_EVENTS = {
        "WEBHOOKS": {"ALLOWED_NETWORKS": networks, "PROXY": " HTTP://a:hunter2@Proxy/\n"}
    }
    rules = get_settings().webhooks

    assert list(map(str, rules.allowed_networks)) == ["10.1.0.0/16", "fd00::/8", "127.0.0.1/32"]
    assert (rules.proxy, rules.allow_http) == ("HTTP://a:hunter2@Proxy/", False)
    assert "hunter2" not in repr(get_settings())


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("http://a:hunter2@proxy", "must be a dict"),
        ({"allow_http ": True}, "Did you mean 'ALLOW_HTTP'"),
        ({"ALLOW_HTTP": "false"}, "True or False"),
        *(({"ALLOWED_NETWORKS": bad}, "a list such as") for bad in ("10.0.0.0/8", [1], None)),
        *(({"ALLOWED_NETWORKS": [bad]}, "must list networks") for bad in ("localhost", "10.0.0.1/8", "")),
        *(
            ({"PROXY": bad}, "a URL such as")
            for bad in (
                "",
                "proxy:3128",
                "socks5://a:hunter2@proxy",
                "http://a:hunter2@proxy:x",
                "http://a b",
                1,
            )
        ),
    ],
)
def test_a_bad_setting_is_refused_without_quoting_a_password(settings, value, message):
    settings.DOMAIN_EVENTS = {"WEBHOOKS": value}

    with pytest.raises(ImproperlyConfigured, match=f"WEBHOOKS.*{message}") as error:
        get_settings()
    assert "hunter2" not in str(error.value)
