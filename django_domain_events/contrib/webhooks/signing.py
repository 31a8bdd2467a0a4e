"""Secrets and signatures of Standard Webhooks v1, for both directions. Needs no extra."""

import base64
import hmac
import time
from collections.abc import Iterable
from secrets import token_bytes

_PREFIX = "whsec_"


def new_secret() -> str:
    return _PREFIX + base64.b64encode(token_bytes(32)).decode()


def key_of(secret: str) -> bytes:
    """The bytes that a secret stands for. Raises ValueError, which never quotes the secret."""
    # Some senders leave out the prefix or the padding.
    encoded = secret.removeprefix(_PREFIX).rstrip("=")
    try:
        key = base64.b64decode(encoded + "=" * (-len(encoded) % 4), validate=True)
    except ValueError:
        key = b""
    if not key:
        raise ValueError(f'A Standard Webhooks secret must be "{_PREFIX}" followed by a key in base64.')
    return key


def signed_headers(
    body: bytes, *, webhook_id: str, secrets: Iterable[str], timestamp: int | None = None
) -> dict[str, str]:
    """The three headers of a request, with one signature for each secret. The time defaults to now."""
    sent_at = str(int(time.time()) if timestamp is None else timestamp)
    signatures = " ".join(_signatures(body, webhook_id, sent_at, secrets))
    return {"webhook-id": webhook_id, "webhook-timestamp": sent_at, "webhook-signature": signatures}


def is_signed(
    body: bytes, *, webhook_id: str, timestamp: str, signature: str, secrets: Iterable[str]
) -> bool:
    """Whether one of the secrets has signed a request with these headers. The caller checks its age."""
    offered = [_as_bytes(one) for one in signature.split()]
    expected = [one.encode() for one in _signatures(body, webhook_id, timestamp, secrets)]
    return any(hmac.compare_digest(theirs, ours) for theirs in offered for ours in expected)


def _signatures(body: bytes, webhook_id: str, timestamp: str, secrets: Iterable[str]) -> list[str]:
    keys = [] if isinstance(secrets, str) else [key_of(secret) for secret in secrets]
    if not keys:
        raise ValueError("secrets must be a list of at least one secret.")
    content = _as_bytes(f"{webhook_id}.{timestamp}.") + body
    return ["v1," + base64.b64encode(hmac.digest(key, content, "sha256")).decode() for key in keys]


def _as_bytes(header: str) -> bytes:
    return header.encode(errors="backslashreplace")
