"""Errors as the caller sees them (RFC 9457). None repeats anything that the request held."""

import re
from collections.abc import Mapping
from http import HTTPStatus

import msgspec

from ledger.budget.decisions import Decision
from ledger.errors import BitmeterError, InputError
from ledger.shard.idempotency import IdempotencyConflictError
from protocol.wire.messages import Problem

MEDIA_TYPE = "application/problem+json"


class ProblemError(BitmeterError):
    """Ends a request with this status."""

    def __init__(self, status: int, detail: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(detail)
        self.status = status
        self.headers = {**({"Retry-After": "1"} if status == 429 else {}), **(headers or {})}
        self.decisions: list[Decision | None] | None = None

    def body(self) -> Problem:
        """Return the reply's body."""
        title = HTTPStatus(self.status).phrase
        return Problem("about:blank", title, self.status, str(self), self.decisions)


def problem_of(error: BaseException) -> ProblemError:
    """Say what the caller may know of an error. The service's log has the rest."""
    if isinstance(error, ProblemError):
        return error
    if isinstance(error, IdempotencyConflictError):
        return ProblemError(409, str(error))
    if isinstance(error, InputError):
        return ProblemError(422, str(error))
    if isinstance(error, BitmeterError | OSError):
        return ProblemError(503, "the ledger cannot serve this now; send the same request again")
    return ProblemError(500, "the service failed; its log says where")


def unreadable(error: Exception) -> ProblemError:
    """Say where a body is wrong, without quoting it."""
    if not isinstance(error, msgspec.ValidationError):
        return ProblemError(400, "the body is not JSON in UTF-8")
    cause = str(error)
    if cause.startswith("Object contains unknown field"):
        cause = "An object has a field that it may not have"
    elif not cause.startswith(("Expected `", "Object missing required field")):
        place = re.search(r" - at `\$[\w.\[\]]*`\Z", cause)
        cause = f"An invalid value{place[0] if place else ''}"
    return ProblemError(422, f"{cause}; see /openapi.json")
