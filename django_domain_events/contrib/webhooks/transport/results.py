"""What came of a request, in a form that is safe to store and to show."""

import os
import time
from dataclasses import dataclass
from datetime import UTC
from email.utils import parsedate_to_datetime

import aiohttp

from django_domain_events.contrib.webhooks.transport.connections import ProxyNotFound
from django_domain_events.text import one_line

_LONGEST_RETRY_AFTER = 3600.0


@dataclass(frozen=True, slots=True)
class Result:
    #: None if no answer came. `error` then says why.
    status: int | None
    #: Seconds, from before the lookup.
    duration: float
    #: The start of the body, with control codes escaped. It is a stranger's text: never mark it as safe HTML.
    answer: str = ""
    #: The seconds that Retry-After asks for, from 0 to an hour, whatever the status.
    retry_after: float | None = None
    error: str = ""
    #: The guard refused the URL, and nothing was dialled.
    refused: bool = False

    @property
    def succeeded(self) -> bool:
        return self.status is not None and 200 <= self.status < 300


def read_retry_after(header: str) -> float | None:
    """The header holds seconds or a date. Anything else counts as no header."""
    if header.isascii() and header.strip().isdigit():
        return min(float(header), _LONGEST_RETRY_AFTER)
    try:
        moment = parsedate_to_datetime(header)
        seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() - time.time()
    except (ValueError, OverflowError):
        return None
    return min(max(seconds, 0.0), _LONGEST_RETRY_AFTER)


def describe(error: Exception) -> str:
    """A sentence for the customer. aiohttp's own messages would quote URLs, the proxy's among them."""
    match error:
        case aiohttp.ClientHttpProxyError():
            return f"The proxy answered {error.status}."
        case aiohttp.ClientProxyConnectionError() | ProxyNotFound():
            return "The proxy could not be reached."
        case aiohttp.ClientConnectorCertificateError():
            reason = getattr(error.certificate_error, "verify_message", "it is not valid")
            return one_line(f"The certificate was refused: {reason.rstrip('.')}.")
        case aiohttp.ClientSSLError():
            return f"The TLS handshake failed: {getattr(error.os_error, 'reason', 'no reason given')}."
        case aiohttp.ClientConnectorError():
            return f"Could not connect: {os.strerror(error.errno)}." if error.errno else "Could not connect."
        case aiohttp.ClientConnectionError():
            return "The connection was closed without an answer."
        case OSError():
            return "The host's name could not be resolved."
        case _:
            return "The answer is not valid HTTP."
