"""A real device, as an app sees it: enrolling, visiting, comparing and erasing."""

import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from http import HTTPStatus
from pathlib import Path
from typing import Self

from bitmeter.remote import enrolling
from bitmeter.remote.calling_device import LONGEST_PAUSE, CallingDevice, Visit
from bitmeter.remote.connection import (
    PATIENCE,
    Connection,
    ServiceError,
    jittered,
)
from bitmeter.remote.device_files import erase_device, is_erased
from bitmeter.remote.local_device import (
    canonical_policy,
)
from bitmeter.remote.standing import DeviceReplacedError, require_revoked
from bitmeter.remote.value_reader import READ_SECONDS, Values
from ledger.errors import BitmeterError, InputError, VerificationError, argument
from ledger.keys.files import Keys, read_keys
from ledger.policies.sources import PolicySource
from ledger.util.clock import Clock, system_clock
from protocol.device.compare import Comparison, compare
from protocol.device.device import Device
from protocol.wire.messages import (
    NO_POLICY,
    GrantsWanted,
    Poll,
    PollReply,
)
from protocol.wire.ticket import GrantList, UnprovenKeyChangeError, follow_log

_PAUSE_AFTER_TROUBLE = 30.0
_MAX_GRANT_LIST_BYTES = 64 << 20


class RemoteDevice(CallingDevice):
    """An enrolled device. `url` replaces, while it is open, the one that it enrolled at.

    Each call of a function for a value, and each look at a file, is padded to `read_seconds`.
    """

    @classmethod
    def enrol(
        cls,
        folder: str | Path,
        url: str | Sequence[str],
        token: str,
        *,
        key: Keys | None = None,
        trust_server_key: bool = False,
        witnesses: Keys = (),
        quorum: int | None = None,
        policy: PolicySource | None = None,
        helper: Keys | None = None,
        tiers: str | Sequence[str] = (),
        unsafe_http: bool = False,
        patience: float = PATIENCE,
        clock: Clock = system_clock,
        read_seconds: float = READ_SECONDS,
    ) -> Self:
        """Make a device in `folder`, pinning the log's `key` (its log.vkey) and `policy`.

        Without `policy` it pins the one that the service shows. It takes only checkpoints that
        `quorum` of `witnesses` cosigned, and with `helper` (its helper.vkey) answers only through
        that helper, whatever any policy says. It keeps the limits of `tiers` even if the service
        never mentions them. Enrolling a folder again keeps its key, meter and tiers.
        """
        if (key is None) != trust_server_key:
            raise InputError(
                f"give the ledger's log.vkey with {argument('key')}, or else pass "
                f"{argument('trust_server_key=True')} to pin whatever key the service claims; "
                "one or the other"
            )
        pins = enrolling.Pins(
            None if key is None else read_keys(key),
            *enrolling.wanted_witnesses(witnesses, quorum),
            None if policy is None else canonical_policy(policy),
            enrolling.wanted_helper(helper),
            (tiers,) if isinstance(tiers, str) else tuple(tiers),
        )
        with closing(Connection(url, patience=patience, unsafe_http=unsafe_http)) as connection:
            enrolling.enrol(Path(folder), connection, token, pins, unsafe_http, clock)
        return cls(folder, patience=patience, clock=clock, read_seconds=read_seconds)

    def visit(self, values: Values) -> Visit:
        """Answer all that is open, in three requests at most. Come back after `Visit.pause`.

        `values` is a function from a metric's name to its value or None, a mapping, or a file.
        A service that lies raises `VerificationError`, and gets nothing. No value raises, but
        for a malformed file at this object's first visit, before any request.
        """
        with self._visiting(values) as visit:
            try:
                self._visit(visit)
            except ServiceError as error:
                if error.status != HTTPStatus.NOT_FOUND:
                    raise
                self._poll(visit)  # The service is 0.1.0.
        return visit

    def poll(self, values: Values) -> Visit:
        """Like `visit` for a device that stays online: one grant at a time, and a short pause."""
        with self._visiting(values) as visit:
            self._poll(visit)
        return visit

    def answer(self, values: Values, *, wait: float = 0, timeout: float | None = None) -> Visit:
        """Poll until no query that this device accepts is left, or for `timeout` seconds.

        With `wait`, stay that many seconds for a first query to come.
        """
        with self._visiting(values):
            pass  # The first look at a file is no part of the wait.
        started, whole = time.monotonic(), Visit()
        while True:
            visit = self.poll(values)
            visit.sent[:0], visit.declined[:0] = whole.sent, whole.declined
            whole, elapsed = visit, time.monotonic() - started
            expecting = elapsed < wait and not (visit.sent or visit.declined or visit.paused)
            left = LONGEST_PAUSE if timeout is None else timeout - elapsed
            if left <= 0 or not (visit.waiting or expecting):
                return whole
            if not visit.waiting:
                left = min(left, wait - elapsed)
            self._values.rest(min(visit.pause, left), self.policy)

    def follow(self, values: Values, tell: Callable[[Visit | Exception], object]) -> None:
        """Poll for ever, telling of each visit, and each outage or lie ridden out."""
        while True:
            try:
                visit = self.poll(values)
            except DeviceReplacedError:
                raise
            except BitmeterError as error:
                if isinstance(error, ServiceError) and error.status == 403:
                    raise  # Revoked, which is for good.
                tell(error)
                self._values.rest(jittered(_PAUSE_AFTER_TROUBLE), self.policy)
            else:
                tell(visit)
                self._values.rest(visit.pause, self.policy)

    def compare(self) -> Comparison:
        """Fetch this client's grants with their proofs, and set them against the device's memory."""
        device = self._device()
        listing = self._list_grants(device)
        if _lacks_key_proofs(device, listing):
            # A list has no room for them, and an update has. The device itself is not moved on.
            poll = Poll(device.trust.size, NO_POLICY)
            if update := self._send(device, "poll", poll, PollReply).update:
                with suppress(VerificationError):  # The comparison then reports the key change.
                    device.observe(update.whole_news())
                    listing = self._list_grants(device)
        return compare(device, listing)

    def erase(self, *, force: bool = False) -> None:
        """Wipe the key, meter, questions and answers, once the log proves the client revoked.

        `force` is the owner's word instead. Never pass it because of what a service said: a
        device that has lost its meter could be asked everything again.
        """
        if not force and not is_erased(self.folder):
            device = self._device()
            require_revoked(device, self._connection, self._signer(device))
        self.close()
        erase_device(self.folder)

    def _list_grants(self, device: Device) -> GrantList:
        wanted = GrantsWanted(device.trust.size)
        return self._send(device, "grants", wanted, GrantList, _MAX_GRANT_LIST_BYTES)


def _lacks_key_proofs(device: Device, listing: GrantList) -> bool:
    try:
        follow_log(device.trust, listing.news)
    except VerificationError as error:
        return isinstance(error, UnprovenKeyChangeError)
    return False
