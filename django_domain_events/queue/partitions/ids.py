"""How a partition is named in the tables."""

import hashlib
from functools import lru_cache
from typing import NamedTuple

from django.db.models import Q

from django_domain_events.models.partitions import SHARED_PARTITION
from django_domain_events.text import printable

_LONGEST_LABEL = 255


class PartitionId(NamedTuple):
    key: int
    #: What a delivery stores of the text. None for a tenant's partition, since the event has that.
    label: str | None
    #: For the partition of a target or of expansions: the tenant within which it counts.
    tenant: str | None = None


def partition_key(text: str) -> int:
    """Goes by the label, so that operators can name a partition by its text or by what they are shown."""
    digest = hashlib.blake2b(partition_label(text).encode(), digest_size=8).digest()
    # Odd, so that no text gives the key of the shared partition.
    return int.from_bytes(digest, signed=True) | 1


def partition_label(text: str) -> str:
    """The text itself, if every database can store it. Otherwise its start and end, and a hash of it all."""
    if len(text) <= _LONGEST_LABEL and "\0" not in text and _is_encodable(text):
        return text
    digest = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).hexdigest()
    return f"{printable(text, 200)} #{digest}"


def named_partition(text: str) -> PartitionId:
    return PartitionId(partition_key(text), partition_label(text))


@lru_cache(maxsize=1)
def tenant_partition(tenant: str) -> PartitionId:
    """Cached, since a publish asks once for each subscriber."""
    return PartitionId(partition_key(tenant), None)


def target_partition(tenant: str | None, target: str) -> PartitionId:
    return PartitionId(_hash_pair(tenant, target) | 1, target, tenant)


@lru_cache(maxsize=1)
def expansions_partition(tenant: str | None) -> PartitionId:
    """For the deliveries that run a `targets` function. Only these keys are even, beside the shared one."""
    return PartitionId(_hash_pair(tenant, "") & ~1 or 2, None, tenant)


def is_for_expansions(key: int) -> bool:
    return key != SHARED_PARTITION and key % 2 == 0


def _hash_pair(tenant: str | None, target: str) -> int:
    # Neither text can hold a NUL, and no label can.
    digest = hashlib.blake2b(f"{tenant or ''}\0{target}".encode(), digest_size=8).digest()
    return int.from_bytes(digest, signed=True)


def stored_partition(key: int, label: str | None, tenant: str | None) -> PartitionId:
    """A stored delivery's partition, labelled with its text. `tenant` is that of the delivery's event."""
    if is_for_expansions(key):
        return PartitionId(key, None, tenant)
    if tenant is None:
        return PartitionId(key, label)
    if label is None:
        return PartitionId(key, tenant if key == partition_key(tenant) else None)
    return PartitionId(key, label, tenant if key == target_partition(tenant, label).key else None)


def partition_text(key: int | None, label: str | None, tenant: str | None) -> str | None:
    """The text of a stored delivery's partition. None if it has none of its own, or its label was erased."""
    return label if key is None else stored_partition(key, label, tenant).label


def in_partition(text: str) -> Q:
    """The deliveries whose partition has this text. A target's key differs from one tenant to the next."""
    return Q(partition_key=partition_key(text)) | Q(partition_label=partition_label(text))


def _is_encodable(text: str) -> bool:
    try:
        text.encode()
    except UnicodeEncodeError:
        return False
    return True
