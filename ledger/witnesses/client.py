"""Asking one witness to cosign one checkpoint, and reading what its answer means."""

import time
from contextlib import closing
from enum import StrEnum
from urllib.parse import urlsplit

import msgspec

from ledger.errors import VerificationError
from ledger.formats import witness_protocol as wire
from ledger.formats.note import Note, VerifierKey
from ledger.shard.log_view import LogView
from ledger.util.urls import split_http_url

_MOST_REQUESTS = 6
_ADVICE = {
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
    from http.client import HTTPException

    deadline = time.monotonic() + seconds
    old = known_size if known_size <= view.size else 0
    for _ in range(_MOST_REQUESTS):
        request = wire.AddCheckpoint(old, tuple(view.prove_consistency(old)), view.note)
        try:
            status, body = _post(url + wire.ADD_CHECKPOINT, request.body(), deadline)
            if status == 200:
                return Reply(Verdict.COSIGNED, view.size, line=_cosignature(view, key, body))
            held = wire.parse_size(body) if status == 409 else old
        except VerificationError as error:
            return Reply(Verdict.REFUSED, old, f"its answer is not valid ({error}); check its key")
        except TimeoutError:
            raise
        except (OSError, HTTPException, ValueError) as error:
            cause = getattr(error, "strerror", None) or type(error).__name__
            return Reply(Verdict.UNREACHABLE, old, f"no answer ({cause})")
        if status not in (409, 422):
            verdict = Verdict.UNREACHABLE if status >= 500 or status == 429 else Verdict.REFUSED
            return Reply(verdict, old, _ADVICE.get(status, f"it answered {status}"))
        if held > view.size:
            return Reply(Verdict.OVERTAKEN, held, "it has cosigned a later checkpoint")
        if held == old:  # Version 1.0.0 of the protocol says 409 where later ones say 422.
            detail = f"it cosigned {old:,} entries that are not the first {old:,} of this log"
            return Reply(Verdict.FORK, old, detail)
        old = held
    return Reply(Verdict.OVERTAKEN, old, "other submissions kept getting in first")


def _cosignature(view: LogView, key: VerifierKey, lines: bytes) -> str:
    note = Note.parse(Note.parse(view.note).text.encode() + b"\n" + lines)
    if not 0 < note.verify([key])[key] < 2**63:
        raise VerificationError("the cosignature has no proper time")
    return wire.line_of(note, key)


def _post(url: str, body: bytes, deadline: float) -> tuple[int, bytes]:
    """Talk to this URL alone: no redirect is followed."""
    from http.client import HTTPConnection, HTTPSConnection

    parts = urlsplit(url)
    connect = HTTPSConnection if parts.scheme == "https" else HTTPConnection
    with closing(connect(parts.netloc, timeout=max(deadline - time.monotonic(), 0.01))) as link:
        link.request("POST", parts.path, body, {"Content-Type": "text/plain; charset=utf-8"})
        with link.getresponse() as response:
            answer = b""
            while chunk := response.read1(1 << 14):
                answer += chunk
                if len(answer) > wire.MAX_MESSAGE_BYTES:
                    raise VerificationError("it is too long")
                if time.monotonic() > deadline:
                    raise TimeoutError
            return response.status, answer
