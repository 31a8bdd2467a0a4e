"""Tells public addresses from the others.

The tables follow IANA's registries of special addresses. `is_global` would not do: its answers differ between
patch releases of Python, and it accepts multicast and some IPv6 addresses that lead to a private IPv4 one.
"""

from collections.abc import Iterable
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_network

Address = IPv4Address | IPv6Address

_NOT_PUBLIC = {
    ip_network(network): kind
    for kind, networks in {
        "a loopback address": "127.0.0.0/8 ::1/128",
        "a private address": "10.0.0.0/8 100.64.0.0/10 172.16.0.0/12 192.168.0.0/16 fc00::/7 fec0::/10",
        "a link-local address": "169.254.0.0/16 fe80::/10",
        "a multicast address": "224.0.0.0/4 ff00::/8",
        # 6to4 and Teredo deliver to whichever IPv4 address they contain.
        "a tunnel's address": "192.88.99.0/24 2002::/16 2001::/32",
        # Azure serves each machine's own configuration here, outside the special ranges.
        "a cloud's internal address": "168.63.129.16/32",
        "an address for documentation": "192.0.2.0/24 198.51.100.0/24 203.0.113.0/24 2001:db8::/32 3fff::/20",
        "a reserved address": "0.0.0.0/8 192.0.0.0/24 198.18.0.0/15 240.0.0.0/4 2001::/23",
    }.items()
    for network in networks.split()
}
_GLOBAL_UNICAST = IPv6Network("2000::/3")
# IPv4-mapped and NAT64. On a network without IPv4, every IPv4 host has an address of the second kind.
_IPV4_INSIDE = (IPv6Network("::ffff:0:0/96"), IPv6Network("64:ff9b::/96"))


def forbidden_kind(address: Address, allowed: Iterable[IPv4Network | IPv6Network]) -> str | None:
    """What kind of address this is, such as "a private address", or None if it may be dialled."""
    if any(address in network for network in _IPV4_INSIDE):
        address = IPv4Address(address.packed[-4:])
    if any(address in network for network in allowed):
        return None
    for network, kind in _NOT_PUBLIC.items():
        if address in network:
            return kind
    return None if address.version == 4 or address in _GLOBAL_UNICAST else "a reserved address"
