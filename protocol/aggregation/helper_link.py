"""A ledger's way to its helper: where that is, and the calls to it over HTTP."""

import hashlib
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from http import HTTPStatus
from pathlib import Path
from typing import Any

import msgspec

from ledger.errors import InputError, VerificationError
from ledger.formats import signing
from ledger.formats.helper import HelperOffer
from ledger.ledger import Ledger
from ledger.util import http
from ledger.util.files import read_text, write_durably
from protocol.aggregation import helper_calls as calls
from protocol.aggregation.helper_calls import HelperCalls, HelperRefused, HelperUnavailable
from protocol.aggregation.interface import SignedClose

_SECONDS_FOR_READY = 5.0
_SECONDS_A_CALL = 120.0  # The helper may first have much of the log to audit.
_SECONDS_AFTER_TIMEOUT = 5.0  # Or each batch of visitors would wait for a silent helper in turn.
_MAX_REASON_CHARACTERS = 500

# Runs the helper that is kept in a folder. It needs the auditor, which this layer cannot import.
OpenLocal = Callable[[Path, Ledger, Executor | None], HelperCalls]


class _Attachment(msgspec.Struct):
    location: str


def attached_at(ledger: Ledger) -> str | None:
    """Return the URL or folder of a ledger's helper, if one is attached."""
    if not (file := _file(ledger)).exists():
        return None
    try:
        return msgspec.json.decode(read_text(file, "the helper's place"), type=_Attachment).location
    except (msgspec.DecodeError, RecursionError):
        raise InputError(f"{file} is damaged; run `bitmeter helper attach` again") from None


def save_attachment(ledger: Ledger, location: str) -> None:
    """Record where the helper is. Backups leave this out, or a trial restore would end live rounds."""
    write_durably(_file(ledger), msgspec.json.encode(_Attachment(location)) + b"\n")


def _file(ledger: Ledger) -> Path:
    return ledger.folder.path / "helper.json"


class HelperLink:
    """Finds the helper anew for each call, so that attaching one needs no restart."""

    def __init__(
        self, ledger: Ledger, executor: Executor | None, open_local: OpenLocal | None
    ) -> None:
        self._ledger = ledger
        self._executor = executor
        self._open_local = open_local
        self._opened: dict[tuple[str, str], HelperCalls] = {}
        self._is_paused = False

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Treat the helper as away, while it could not read the log."""
        self._is_paused = True
        try:
            yield
        finally:
            self._is_paused = False

    def to(self, helper: str) -> HelperCalls:
        """Return the attached helper, which should be the one with this vkey."""
        if self._is_paused:
            raise HelperUnavailable("the helper is not called until the log is being served")
        try:
            if (location := attached_at(self._ledger)) is None:
                raise HelperRefused(
                    "the policy names a helper, and none is attached; run `bitmeter helper attach`"
                )
            if (location, helper) not in self._opened:
                self._opened[location, helper] = self._open(location, helper)
        except InputError as error:
            raise HelperUnavailable(str(error)) from None
        return self._opened[location, helper]

    def _open(self, location: str, helper: str) -> HelperCalls:
        if "://" in location:
            return RemoteHelper(location, helper, self._ledger)
        if self._open_local is None:
            raise InputError("a helper in a folder serves only `bitmeter.run` and the service")
        return self._open_local(self._ledger.folder.path / location, self._ledger, self._executor)


class RemoteHelper:
    """`HelperCalls` over HTTP, signed with shard 0's log key, which the helper already trusts."""

    def __init__(self, url: str, helper: str, ledger: Ledger) -> None:
        self._url = url.rstrip("/")
        self._helper = helper
        self._ledger = ledger
        self._http = http.HttpClient()
        self._silent_until = 0.0

    def ready(self, request: calls.ReadyRequest) -> calls.Readiness:
        """See `HelperCalls`."""
        reply: calls.Readiness = self._call("ready", request, calls.Readiness, _SECONDS_FOR_READY)
        return reply

    def offer(self, request: calls.OfferRequest) -> HelperOffer:
        """See `HelperCalls`."""
        reply: HelperOffer = self._call("offer", request, HelperOffer)
        return reply

    def verify(self, request: calls.VerifyRequest) -> list[bool]:
        """See `HelperCalls`."""
        reply: list[bool] = self._call("verify", request, list[bool])
        return reply

    def collect(self, request: calls.CollectRequest) -> calls.Collected:
        """See `HelperCalls`."""
        reply: calls.Collected = self._call("collect", request, calls.Collected)
        return reply

    def abort(self, request: calls.AbortRequest) -> SignedClose | None:
        """See `HelperCalls`."""
        reply: SignedClose | None = self._call("abort", request, SignedClose | None)
        return reply

    def _call(
        self, call: str, request: object, reply: object, seconds: float = _SECONDS_A_CALL
    ) -> Any:
        where = f"the helper at {self._url}"
        if time.monotonic() < self._silent_until:
            raise HelperUnavailable(f"{where} did not answer a moment ago")
        body = msgspec.msgpack.encode(request)
        try:
            response = self._http.request(
                "POST",
                f"{self._url}/v1/{call}",
                {"Authorization": self._authorization(call, body)},
                body,
                limit=calls.MAX_REPLY_BYTES,
                seconds=seconds,
            )
        except (http.NoAnswer, VerificationError, InputError) as error:
            if isinstance(error, http.TimedOut):
                self._silent_until = time.monotonic() + _SECONDS_AFTER_TIMEOUT
            raise HelperUnavailable(f"{where} cannot be reached: {error}") from None
        if response.status != HTTPStatus.OK:
            text = response.body[:_MAX_REASON_CHARACTERS].decode(errors="replace")
            reason = "".join(each if each.isprintable() else " " for each in text).strip()
            if response.status == HTTPStatus.CONFLICT:
                raise HelperRefused(reason)
            raise HelperUnavailable(f"{where} answered {response.status}: {reason}")
        try:
            return msgspec.msgpack.decode(response.body, type=reply)
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            raise HelperUnavailable(f"{where} does not answer as a helper does") from None

    def _authorization(self, call: str, body: bytes) -> str:
        with self._ledger.shards[0].snapshot() as snapshot:
            log_key, now = snapshot.head.log_key, snapshot.time
        body_hash = hashlib.sha256(body).hexdigest()
        message = calls.call_message(self._helper, call, now, body_hash)
        signature = signing.sign(self._ledger.folder.signer(log_key).secret, message)
        return f"{calls.AUTHORIZATION_SCHEME} {now} {body_hash} {signature.hex()}"
