"""Decides whether a customer's URL may be dialled, and at which addresses. Nothing here connects."""

import asyncio
import re
import string
from contextlib import suppress
from ipaddress import ip_address
from urllib.parse import quote

from yarl import URL

from django_domain_events.conf import WebhookSettings
from django_domain_events.contrib.webhooks.addresses import Address, forbidden_kind
from django_domain_events.contrib.webhooks.transport.lookup import Resolver

LONGEST_URL = 2048
_OPTIONAL_LOOKUP_SECONDS = 2.0
_MOST_ADDRESSES_PER_VERSION = 4
_NAME = re.compile(r"(?=.{1,253}\Z)([a-z0-9_-]{1,63}\.)*[a-z0-9_-]{1,63}")
# Resolvers read a name that ends in a number, such as 0x7f.1, as an address, and not all in the same way.
_ENDS_IN_A_NUMBER = re.compile(r"(.*\.)?([0-9]+|0x[0-9a-f]*)")


class RefusedURL(ValueError):
    """The message names the cause. Customers may read it, so it never tells what a name resolves to."""


def check_url(text: str, rules: WebhookSettings) -> URL:
    """Apply the rules that need no lookup. Request the result, so that no second parser reads the text."""
    schemes = ("https://", "http://") if rules.allow_http else ("https://",)
    if not text.lower().startswith(schemes):
        raise RefusedURL(f"The URL must start with {' or '.join(schemes)}.")
    url = _parse(text)
    if "@" in url.raw_authority:
        raise RefusedURL("The URL must not contain a user name or a password.")
    _check_host(url.raw_host or "", rules)
    return url


async def checked_addresses(url: URL, rules: WebhookSettings, resolver: Resolver) -> list[Address]:
    """Resolve the host of a checked URL once. One forbidden answer refuses the URL."""
    host = url.raw_host or ""
    if literal := _as_address(host):
        return [literal]
    addresses = list(dict.fromkeys(map(ip_address, await resolver(host))))
    if not addresses:
        raise OSError("The name has no address.")
    for address in addresses:
        _check_address(address, rules, f"{host} resolves to")
    # Each address that does not answer holds a socket until the timeout.
    by_version = ([one for one in addresses if one.version == version] for version in (4, 6))
    surplus = {one for same in by_version for one in same[_MOST_ADDRESSES_PER_VERSION:]}
    return [one for one in addresses if one not in surplus]


async def check_if_resolvable(url: URL, rules: WebhookSettings, resolver: Resolver) -> None:
    """For callers that do not dial the host themselves: a name that gives no prompt answer passes."""
    with suppress(OSError):
        async with asyncio.timeout(_OPTIONAL_LOOKUP_SECONDS):
            await checked_addresses(url, rules, resolver)


def _parse(text: str) -> URL:
    if len(text) > LONGEST_URL:
        raise RefusedURL(f"The URL must have at most {LONGEST_URL} characters.")
    # Parsers disagree on what these mean, and drop some of them silently.
    if not text.isprintable() or " " in text or "\\" in text:
        raise RefusedURL("The URL must not contain spaces, backslashes or invisible characters.")
    with suppress(ValueError, IndexError):
        url, as_written = URL(text), URL(quote(text, safe=string.punctuation), encoded=True)
        # yarl would rewrite escapes such as %2F, which breaks a URL that carries a signature of its own.
        url = URL.build(
            scheme=url.scheme,
            authority=url.raw_authority,
            path=as_written.raw_path,
            query_string=as_written.raw_query_string,
            encoded=True,
        )
        # Reading the port parses the host again, which IDNA may have given a bracket or a colon.
        if url.explicit_port != 0:
            return url
    raise RefusedURL("The URL's host or port is not valid.")


def _check_host(host: str, rules: WebhookSettings) -> None:
    name = host.removesuffix(".")
    if address := _as_address(host):
        if "%" in host:
            raise RefusedURL("The URL's address must not name a network interface.")
        _check_address(address, rules, f"{host} is")
    elif not _NAME.fullmatch(name):
        raise RefusedURL("The URL's host or port is not valid.")
    elif _ENDS_IN_A_NUMBER.fullmatch(name):
        raise RefusedURL(f"{host} is neither a name nor an address written as four plain numbers.")
    elif name.rpartition(".")[2] == "localhost":
        # A proxy would take this name for itself, whatever our resolver says.
        _check_address(ip_address("127.0.0.1"), rules, f"{host} resolves to")


def _check_address(address: Address, rules: WebhookSettings, subject: str) -> None:
    if kind := forbidden_kind(address, rules.allowed_networks):
        raise RefusedURL(f"{subject} {kind}. Webhooks go only to public addresses.")


def _as_address(host: str) -> Address | None:
    try:
        return ip_address(host)
    except ValueError:
        return None
