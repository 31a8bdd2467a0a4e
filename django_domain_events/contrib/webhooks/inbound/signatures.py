"""How each sender signs. The views check with these, and `testing` signs with them."""

import base64
import hmac


def stripe(secret: str, timestamp: str, body: bytes) -> str:
    # Unlike a Standard Webhooks secret, which looks the same, the whole text is the key.
    return _digest(secret, f"{timestamp}.", body).hex()


def github(secret: str, body: bytes) -> str:
    return "sha256=" + _digest(secret, "", body).hex()


def shopify(secret: str, body: bytes) -> str:
    return base64.b64encode(_digest(secret, "", body)).decode()


def slack(secret: str, timestamp: str, body: bytes) -> str:
    return "v0=" + _digest(secret, f"v0:{timestamp}:", body).hex()


def _digest(secret: str, lead: str, body: bytes) -> bytes:
    return hmac.digest(secret.encode(), lead.encode(errors="surrogatepass") + body, "sha256")
