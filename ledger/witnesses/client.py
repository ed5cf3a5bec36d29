"""Asking one witness to cosign one checkpoint, and reading what its answer means."""

import time
from contextlib import closing
from enum import StrEnum

import msgspec

from ledger.errors import InputError, VerificationError
from ledger.formats import witness_protocol as wire
from ledger.formats.note import Note, VerifierKey
from ledger.shard.log_view import LogView
from ledger.util import http
from ledger.util.urls import split_http_url

_MOST_REQUESTS = 6
_LEAST_SECONDS = 0.01  # A timeout must be above zero.
_HEADERS = {"Content-Type": "text/plain; charset=utf-8"}
_ADVICE = {
    400: "it answered 400, so it cannot read the request; check that the URL is a witness's",
    403: "it does not trust the log key in force; have it follow the new log.vkey",
    404: "it does not follow this log, or the URL is wrong; have it follow log.vkey",
}


class Verdict(StrEnum):
    """What came of asking a witness."""

    COSIGNED = "cosigned"
    FORK = "fork"  # It has cosigned a history that this log does not extend.
    REFUSED = "refused"
    UNREACHABLE = "unreachable"
    OVERTAKEN = "overtaken"  # It has cosigned a larger checkpoint, perhaps another process's.


class Reply(msgspec.Struct, frozen=True):
    """A witness's verdict, the size that it last cosigned, and its line if it gave one."""

    verdict: Verdict
    size: int
    detail: str = ""
    line: str = ""


def submission_prefix(url: str) -> str:
    """Return a witness's URL in its one spelling, or raise if it cannot be one."""
    url = url.strip()
    split_http_url(url, "a witness")
    return url.rstrip("/").removesuffix(wire.ADD_CHECKPOINT)


def ask(url: str, key: VerifierKey, view: LogView, known_size: int, seconds: float) -> Reply:
    """Submit a checkpoint to a witness that is thought to have cosigned `known_size` last.

    Raises `TimeoutError` if it takes over `seconds`; every other failure is a reply.
    """
    deadline = time.monotonic() + seconds
    old = known_size if known_size <= view.size else 0
    has_named_this_size = False
    with closing(http.HttpClient()) as client:
        for _ in range(_MOST_REQUESTS):
            request = wire.AddCheckpoint(old, tuple(view.prove_consistency(old)), view.note)
            try:
                response = _post(client, url, request, deadline)
                if response.status == 200:
                    line = _cosignature(view, key, response.body)
                    return Reply(Verdict.COSIGNED, view.size, line=line)
            except VerificationError as error:
                detail = f"its answer is not valid ({error}); check its key"
                return Reply(Verdict.REFUSED, old, detail)
            except http.TimedOut:
                raise TimeoutError from None
            except (http.NoAnswer, InputError) as error:
                return Reply(Verdict.UNREACHABLE, old, f"no answer ({error})")
            held = wire.parse_size(response.body) if response.status == 409 else None
            # A witness never goes back, so a number below one that it just gave is no size.
            if held is None or held == old or (has_named_this_size and held < old):
                return _refusal(response, old, view.size)
            if held > view.size:
                return Reply(Verdict.OVERTAKEN, held, "it has cosigned a later checkpoint")
            old, has_named_this_size = held, held == view.size
    return Reply(Verdict.OVERTAKEN, old, "other submissions kept getting in first")


def _refusal(response: http.Response, old: int, size: int) -> Reply:
    """Read an answer that gives neither a cosignature nor another size to start from."""
    status = response.status
    if old > 0 and _denies_consistency(response, old, size):  # Every log extends the empty one.
        detail = f"it cosigned {old:,} entries that are not the first {old:,} of this log"
        return Reply(Verdict.FORK, old, detail)
    if 300 <= status < 400:
        return Reply(Verdict.REFUSED, old, f"it redirects ({status}); add it with its final URL")
    is_passing = status >= 500 or status in http.PASSING_TROUBLE
    verdict = Verdict.UNREACHABLE if is_passing else Verdict.REFUSED
    return Reply(verdict, old, _ADVICE.get(status, f"it answered {status}"))


def _denies_consistency(response: http.Response, old: int, size: int) -> bool:
    """A failed proof is a 422. Another root for the same size is too, or was a 409.

    Version 1.0 of the protocol gives that 409, and leaves its body open.
    """
    if response.status == 409:
        return old == size or wire.parse_size(response.body) == old
    return response.status == 422


def _cosignature(view: LogView, key: VerifierKey, lines: bytes) -> str:
    note = Note.parse(Note.parse(view.note).text.encode() + b"\n" + lines)
    if not 0 < note.verify([key])[key] < 2**63:
        raise VerificationError("the cosignature has no proper time")
    return wire.line_of(note, key)


def _post(
    client: http.HttpClient, url: str, request: wire.AddCheckpoint, deadline: float
) -> http.Response:
    return client.request(
        "POST",
        url + wire.ADD_CHECKPOINT,
        _HEADERS,
        request.body(),
        limit=wire.MAX_MESSAGE_BYTES,
        seconds=max(deadline - time.monotonic(), _LEAST_SECONDS),
    )
