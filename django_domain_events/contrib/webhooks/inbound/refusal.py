"""Ends a request with a status other than 200."""

from http import HTTPStatus


class Refusal(Exception):
    """The sender sees the reason, so a reason must not reveal a secret or a valid signature."""

    def __init__(self, status: HTTPStatus, reason: str) -> None:
        super().__init__(reason)
        self.status, self.reason = status, reason


def unverified(reason: str) -> Refusal:
    return Refusal(HTTPStatus.UNAUTHORIZED, reason)


def malformed(reason: str) -> Refusal:
    return Refusal(HTTPStatus.BAD_REQUEST, reason)


def too_large(max_bytes: int) -> Refusal:
    reason = f"The body takes more than {max_bytes:,} bytes, which is this view's max_bytes."
    return Refusal(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, reason)
