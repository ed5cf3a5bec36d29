"""A real device: it calls a service, and leaves every judgement to `protocol.device.Device`."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from http import HTTPStatus
from pathlib import Path
from typing import Self, TypeVar

import msgspec

from bitmeter.remote import enrolling
from bitmeter.remote.connection import (
    MAX_REPLY_BYTES,
    PATIENCE,
    Authorise,
    Connection,
    ServiceError,
    jittered,
)
from bitmeter.remote.device_files import NAME, erase_device, is_erased
from bitmeter.remote.local_device import (
    Disclosure,
    LocalDevice,
    canonical_policy,
    changing_policy,
    disclosure,
)
from bitmeter.remote.offers import Declined, Offers
from bitmeter.remote.standing import DeviceReplacedError, replaced_at, require_revoked
from bitmeter.remote.value_reader import READ_SECONDS, ValueReader, Values
from ledger.budget.meter import Breach
from ledger.errors import BitmeterError, InputError, VerificationError, argument
from ledger.formats.report import Receipt, Report
from ledger.formats.units import SECOND
from ledger.keys.files import Keys, read_keys
from ledger.policies.sources import PolicySource
from ledger.util.clock import Clock, system_clock
from protocol.device import device as rules
from protocol.device.compare import Comparison, compare
from protocol.device.device import Device, proven_policy
from protocol.wire.messages import (
    NO_POLICY,
    GrantsWanted,
    Poll,
    PollReply,
    Receipts,
    ReportReply,
    Reports,
    Update,
    VisitReply,
)
from protocol.wire.ticket import GrantList, Ticket, UnprovenKeyChangeError, follow_log

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.05, 3600.0
_LONGEST_ABSENCE = 7 * 86_400.0
_PAUSE_AFTER_TROUBLE = 30.0
_PAUSE_WHILE_PAUSED = 2.0
# Polls in a row: a new policy, the offers, a check-in, two to settle a round's policy, and a spare.
_MOST_STEPS = 6
_MAX_GRANT_LIST_BYTES = 64 << 20
_MAX_VISIT_REPLY_BYTES = 4 << 20  # The longest question of every query in flight, and a policy.
_OTHER_POLICY = "the round names another policy than the service shows"

T = TypeVar("T")


class Sent(msgspec.Struct, frozen=True):
    """A report that left the device, and the service's word on it."""

    disclosure: Disclosure
    receipt: str


class Visit(msgspec.Struct):
    """What a device did. It is `waiting` if a query that it accepts has yet to ask it."""

    sent: list[Sent] = []
    declined: list[Declined] = []
    waiting: bool = False
    paused: bool = False
    pause: float = _PAUSE_WHILE_PAUSED  # Seconds until the service wants the device back.


class RemoteDevice(LocalDevice):
    """An enrolled device. `url` replaces, while it is open, the one that it enrolled at.

    Each call of a function for a value, and each look at a file, is padded to `read_seconds`.
    """

    def __init__(
        self,
        folder: str | Path,
        *,
        url: str | Sequence[str] | None = None,
        patience: float = PATIENCE,
        clock: Clock = system_clock,
        read_seconds: float = READ_SECONDS,
    ) -> None:
        self._values = ValueReader(read_seconds)
        super().__init__(folder, clock=clock)
        config = self._config()
        urls = url or config.urls
        self._connection = Connection(urls, patience=patience, unsafe_http=config.unsafe_http)
        self._offers = Offers(self._values, clock)
        self._wants_policy = False
        self._doubted_round: int | None = None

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

    def close(self) -> None:
        """Hang up, and release the device's files."""
        self._connection.close()
        super().close()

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
            left = _LONGEST_PAUSE if timeout is None else timeout - elapsed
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

    @contextmanager
    def _visiting(self, values: Values) -> Iterator[Visit]:
        try:
            with self._values.visiting(values, self.policy):
                yield Visit()
        except VerificationError as error:
            self._offers.drop()  # Checking in now would only get the device charged.
            with self._editing_config() as config:
                config.alarm = str(error)
            raise

    def _visit(self, visit: Visit) -> None:
        """Hear the offers; accept those that fit, and get their grants; hand in the reports."""
        device = self._device()
        if device.paused:
            self._stay_away(visit)
            return
        device, reply = self._call_in(device, (), visit)
        accepted = self._offers.accepted(device, visit.declined, together=True)
        if accepted and device.seen_policy:
            device, reply = self._call_in(device, accepted, visit)
            accepted = self._offers.accepted(device, visit.declined, together=True)
        visit.waiting = bool(accepted)
        if visit.waiting:
            visit.pause = _seconds(reply.pause, _LONGEST_PAUSE)
        else:
            visit.pause = _seconds(reply.come_back, _LONGEST_ABSENCE)

    def _call_in(
        self, device: Device, accepted: tuple[str, ...], visit: Visit
    ) -> tuple[Device, VisitReply]:
        digest = device.seen_policy.digest if device.seen_policy else NO_POLICY
        poll = Poll(device.trust.size, digest, accepted)
        reply = self._send(device, "visit", poll, VisitReply, _MAX_VISIT_REPLY_BYTES)
        self._offers.hear(reply.offers)
        if reply.update:
            device = self._take(device, reply.update)
        if not reply.grants:
            return device, reply
        if reply.update is None:
            raise VerificationError("the service sent a grant without a checkpoint")
        news = reply.update.whole_news()
        tickets = {
            each.query: Ticket(news, each.round, each.grant, each.opening) for each in reply.grants
        }
        device, outcomes = self._answer(tickets, accepted)
        if any(map(_names_unseen_policy, outcomes.values())):
            raise VerificationError(_OTHER_POLICY)  # An honest reply brings that policy along.
        self._hand_in(device, outcomes, visit, self._send_together)
        return device, reply

    def _poll(self, visit: Visit) -> None:
        for _ in range(_MOST_STEPS):
            if not self._step(visit):
                break

    def _step(self, visit: Visit) -> bool:
        """Poll once, and say whether there is more to do at once."""
        device = self._device()
        if device.paused:
            self._stay_away(visit)
            return False
        if device.seen_policy is None or self._wants_policy:
            poll = Poll(device.trust.size, NO_POLICY)
        else:
            accepted = self._offers.accepted(device, visit.declined)
            poll = Poll(device.trust.size, device.seen_policy.digest, accepted)
        reply = self._send(device, "poll", poll, PollReply)
        visit.pause = _seconds(reply.pause, _LONGEST_PAUSE)
        self._offers.hear(reply.offers)
        if reply.update:
            device = self._take(device, reply.update)
        if ticket := reply.whole_ticket():
            device, outcomes = self._answer({reply.query or "": ticket}, poll.check_in)
            if any(map(_names_unseen_policy, outcomes.values())):
                self._doubt(ticket.round.index)
            else:
                self._hand_in(device, outcomes, visit, self._send_singly)
        still_accepted = set(self._offers.accepted(device, visit.declined))
        visit.waiting = bool(still_accepted)
        if not still_accepted:
            return False
        was_interrupted = bool(ticket or (reply.update and reply.update.policy))
        return was_interrupted or not still_accepted <= set(poll.check_in)

    def _stay_away(self, visit: Visit) -> None:
        visit.paused, visit.waiting = True, False
        self._offers.drop()

    def _take(self, device: Device, update: Update) -> Device:
        trust_before, policy_before = device.trust, device.seen_policy
        device.observe(update.whole_news())
        trust, tiers_before = device.trust, dict(device.memberships)
        device.see_tiers(update.tiers, trust)
        has_tier_news = device.memberships != tiers_before
        # Another process may have moved the stored device on since this one polled.
        if device.trust != trust_before:
            with self._store.edit(NAME) as stored:
                if stored.trust == trust_before:
                    stored.trust = device.trust
        if update.policy or has_tier_news:
            with (
                self._editing_config() as config,
                changing_policy(self.folder, self._store, config) as stored,
            ):
                if stored.memberships == tiers_before:
                    stored.see_tiers(update.tiers, trust)
                if update.policy and stored.seen_policy == policy_before:
                    stored.see_policy(proven_policy(update.policy, trust), update.policy.index)
            self._wants_policy &= update.policy is None
            device = self._device()
        if (known := self._config()).alarm or known.replaced:
            with self._editing_config() as config:
                config.alarm = config.replaced = None
        return device

    def _answer(
        self, tickets: dict[str, Ticket], accepted: tuple[str, ...]
    ) -> tuple[Device, dict[str, Report | Breach]]:
        """Answer each query's ticket. One lie among them undoes all the answers."""
        if not tickets.keys() <= set(accepted):
            raise VerificationError("the service sent a grant that the device did not accept")
        outcomes = {}
        # P1 and P3 rest on this block: a report leaves only after it, when its charge is durable.
        with self._store.edit(NAME) as device:
            for query in sorted(tickets, key=accepted.index):
                with self._values.in_fixed_time(device.policy) as value_of:
                    outcomes[query] = device.answer(tickets[query], value_of, self._clock())
        return device, outcomes

    def _hand_in(
        self,
        device: Device,
        outcomes: dict[str, Report | Breach],
        visit: Visit,
        send: Callable[[Device, tuple[Report, ...]], Sequence[Receipt]],
    ) -> None:
        if reports := tuple(each for each in outcomes.values() if isinstance(each, Report)):
            receipts = send(device, reports)
            stored, config = [answer.report for answer in device.answers], self._config()
            for report, receipt in zip(reports, receipts, strict=True):
                told = disclosure(device, config, stored.index(report))
                visit.sent.append(Sent(told, receipt.value))
        for query, outcome in outcomes.items():
            if isinstance(outcome, Breach):
                self._offers.decline(query, outcome, visit.declined)
            self._offers.finish(query)

    def _send_together(self, device: Device, reports: tuple[Report, ...]) -> Sequence[Receipt]:
        receipts = self._send(device, "reports", Reports(reports), Receipts).receipts
        if len(receipts) != len(reports):
            raise VerificationError("the service did not give one receipt for each report")
        return receipts

    def _send_singly(self, device: Device, reports: tuple[Report, ...]) -> Sequence[Receipt]:
        return [self._send(device, "report", each, ReportReply).receipt for each in reports]

    def _doubt(self, round_index: int) -> None:
        """Ask for the policy in force, after which an honest round passes and its grant is used.

        The policy may have changed during the poll, or changed and changed back between two.
        """
        if self._doubted_round == round_index:
            raise VerificationError(_OTHER_POLICY)
        self._doubted_round, self._wants_policy = round_index, True

    def _send(
        self,
        device: Device,
        route: str,
        message: object,
        reply: type[T],
        limit: int = MAX_REPLY_BYTES,
    ) -> T:
        sign = self._signer(device)
        try:
            return self._connection.call("POST", f"/v1/device/{route}", message, reply, sign, limit)
        except ServiceError as error:
            if error.status != HTTPStatus.UNAUTHORIZED:
                raise
            if (when := replaced_at(device, self._connection, sign)) is None:
                raise
        with self._editing_config() as config:
            config.replaced = when
        raise DeviceReplacedError(when)

    def _signer(self, device: Device) -> Authorise:
        return enrolling.signer(device.secret, device.trust.origin, device.client, self._clock)


def _seconds(milliseconds: int, longest: float) -> float:
    return min(max(milliseconds / SECOND, _SHORTEST_PAUSE), longest)


def _names_unseen_policy(outcome: Report | Breach) -> bool:
    return isinstance(outcome, Breach) and outcome.rule == rules.UNSEEN_POLICY


def _lacks_key_proofs(device: Device, listing: GrantList) -> bool:
    try:
        follow_log(device.trust, listing.news)
    except VerificationError as error:
        return isinstance(error, UnprovenKeyChangeError)
    return False
