"""Turns what a sender wrote into data and names that every database stores."""

import hashlib
import json
import math
import re
from typing import Any, NoReturn

from django_domain_events.contrib.webhooks.inbound.refusal import malformed
from django_domain_events.declarations.names import MAX_NAME_LENGTH

_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
_ESCAPED_UNSTORABLE = re.compile(rb"\\u(?:0000|[dD][89a-fA-F])")
# Every surrogate begins with this byte, if it is written without an escape.
_SURROGATE_BYTE = b"\xed"
_LONGEST_INTEGER = len(str(-(2**63)))


def parse_json(body: bytes) -> Any:
    """NULs and lone surrogates become U+FFFD, and oversized numbers text. Raises Refusal."""
    try:
        data = _decode(body.decode("utf-8-sig", "surrogatepass"))
        may_be_unstorable = _SURROGATE_BYTE in body or _ESCAPED_UNSTORABLE.search(body)
        return _with_storable_text(data) if may_be_unstorable else data
    except ValueError as error:
        raise malformed(f"The body is not JSON: {error}.") from None
    except RecursionError:
        raise malformed("The body is nested too deeply.") from None


def event_name(prefix: str, kind: str) -> str:
    """A name that obeys our rules, whatever the sender calls this kind of event."""
    name = f"{prefix}.{kind}".rstrip(" ").replace("*", "_")
    if not name.isprintable():
        name = "".join(character if character.isprintable() else "_" for character in name)
    if len(name) > MAX_NAME_LENGTH:
        # The hash keeps apart two names that differ only in the part that is cut off.
        ending = "_" + hashlib.sha256(name.encode()).hexdigest()[:8]
        name = name[: MAX_NAME_LENGTH - len(ending)] + ending
    return name


def _with_storable_text(value: Any) -> Any:
    if isinstance(value, str):
        return _UNSTORABLE.sub("\ufffd", value)
    if isinstance(value, list):
        return [_with_storable_text(item) for item in value]
    if isinstance(value, dict):
        return {_with_storable_text(key): _with_storable_text(item) for key, item in value.items()}
    return value


def _integer(digits: str) -> int | str:
    # The length comes first, because int() refuses thousands of digits.
    if len(digits) <= _LONGEST_INTEGER and -(2**63) <= (number := int(digits)) < 2**63:
        return number
    return digits


def _float(digits: str) -> float | str:
    return number if math.isfinite(number := float(digits)) else digits


def _refuse_constant(word: str) -> NoReturn:
    raise ValueError(f"{word} is not a JSON value")


_decode = json.JSONDecoder(parse_int=_integer, parse_float=_float, parse_constant=_refuse_constant).decode
