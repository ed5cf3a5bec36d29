"""A real device: it polls a service, and leaves every judgement to `protocol.device.Device`."""

import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Self, TypeVar

import msgspec

from bitmeter.remote import enrolling
from bitmeter.remote.connection import (
    MAX_REPLY_BYTES,
    PATIENCE,
    Connection,
    ServiceError,
    jittered,
)
from bitmeter.remote.enrolling import Keys
from bitmeter.remote.local_device import (
    NAME,
    Disclosure,
    LocalDevice,
    canonical_policy,
    changing_policy,
    disclosure,
)
from bitmeter.remote.value_reader import READ_SECONDS, ValueReader, Values
from ledger.budget.decisions import explain
from ledger.budget.meter import Breach
from ledger.errors import BitmeterError, InputError, VerificationError
from ledger.formats.policy import Policy
from ledger.formats.units import SECOND
from ledger.util.clock import Clock, system_clock
from protocol.device import device as rules
from protocol.device.compare import Comparison, compare
from protocol.device.device import Device, proven_policy
from protocol.wire.describe import describe_cost
from protocol.wire.messages import GrantsWanted, Offer, Poll, PollReply, ReportReply, Update
from protocol.wire.ticket import GrantList, Ticket, UnprovenKeyChangeError, follow_log

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.05, 3600.0
_PAUSE_AFTER_TROUBLE = 30.0
_PAUSE_WHILE_PAUSED = 2.0
# Polls in a row: a new policy, the offers, a check-in, two to settle a round's policy, and a spare.
_MOST_STEPS = 6
_NO_POLICY = bytes(
    32
)  # No policy has this digest, so the service answers it with the one in force.
_MAX_GRANT_LIST_BYTES = 64 << 20
_REASONS = {
    rules.PAUSED: "the device is paused",
    rules.OPTED_OUT: "its owner opted out",
    rules.EXPIRED: "the grant had expired",
    rules.OTHER_RANGE: "the question is planned for another range than the device's policy has",
    rules.NO_VALUE: "it has no value, which the policy makes public",
}

T = TypeVar("T")


class Sent(msgspec.Struct, frozen=True):
    """A report that left the device, and the service's word on it."""

    disclosure: Disclosure
    receipt: str


class Declined(msgspec.Struct, frozen=True):
    """A query that the device will not answer."""

    query: str
    asked: str
    rule: str
    reason: str


class Visit(msgspec.Struct):
    """What a device did. It is `waiting` if a query that it accepts has yet to ask it."""

    sent: list[Sent] = []
    declined: list[Declined] = []
    waiting: bool = False
    paused: bool = False
    pause: float = _PAUSE_WHILE_PAUSED  # Seconds until the next poll is due.


class RemoteDevice(LocalDevice):
    """An enrolled device. `url` replaces, while it is open, the one that it enrolled at.

    A function or a file has `read_seconds` to give a value, and the device always waits that long.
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
        self._offers: tuple[Offer, ...] = ()
        self._over: set[str] = set()
        self._declined: dict[str, str] = {}
        self._has_made_contact = False
        self._has_checked_file = False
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
        policy: Policy | str | Path | None = None,
        unsafe_http: bool = False,
        patience: float = PATIENCE,
        clock: Clock = system_clock,
        read_seconds: float = READ_SECONDS,
    ) -> Self:
        """Make a device in `folder`, pinning the log's `key` (its log.vkey) and `policy`.

        Without `policy` it pins the one that the service shows. It takes only checkpoints that
        `quorum` of `witnesses` cosigned. Enrolling a folder again keeps its key and meter.
        """
        if (key is None) != trust_server_key:
            raise InputError(
                "give the ledger's log.vkey with --key, or else pass --trust-server-key to pin "
                "whatever key the service claims; one or the other"
            )
        pins = enrolling.Pins(
            None if key is None else enrolling.read_keys(key),
            *enrolling.wanted_witnesses(witnesses, quorum),
            None if policy is None else canonical_policy(policy),
        )
        with closing(Connection(url, patience=patience, unsafe_http=unsafe_http)) as connection:
            enrolling.enrol(Path(folder), connection, token, pins, unsafe_http, clock)
        return cls(folder, patience=patience, clock=clock, read_seconds=read_seconds)

    def close(self) -> None:
        """Hang up, and release the device's files."""
        self._connection.close()
        super().close()

    def poll(self, values: Values) -> Visit:
        """Do all that can be done without waiting: check in, and answer any grant.

        `values` is a function from a metric's name to its value or None, a mapping, or a file.
        A service that lies raises `VerificationError`, and gets nothing. No value raises, but
        for a file that cannot be parsed before the service has heard from this object.
        """
        self._begin_visit(values)
        visit = Visit()
        try:
            for _ in range(_MOST_STEPS):
                if not self._step(visit):
                    break
        except VerificationError as error:
            self._offers = ()  # Checking in now would only get the device charged.
            with self._editing_config() as config:
                config.alarm = str(error)
            raise
        return visit

    def answer(self, values: Values, *, wait: float = 0, timeout: float | None = None) -> Visit:
        """Poll until no query that this device accepts is left, or for `timeout` seconds.

        With `wait`, stay that many seconds for a first query to come.
        """
        self._begin_visit(values)  # The first look at a file is no part of the wait.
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
            time.sleep(min(visit.pause, left))

    def follow(self, values: Values, tell: Callable[[Visit | Exception], object]) -> None:
        """Poll for ever, telling of each visit, and each outage or lie ridden out."""
        while True:
            try:
                visit = self.poll(values)
            except BitmeterError as error:
                if isinstance(error, ServiceError) and error.status == 403:
                    raise  # Revoked, which is for good.
                tell(error)
                time.sleep(jittered(_PAUSE_AFTER_TROUBLE))
            else:
                tell(visit)
                time.sleep(visit.pause)

    def compare(self) -> Comparison:
        """Fetch this client's grants with their proofs, and set them against the device's memory."""
        device = self._device()
        listing = self._list_grants(device)
        if _lacks_key_proofs(device, listing):
            # A list has no room for them, and an update has. The device itself is not moved on.
            poll = Poll(device.trust.size, _NO_POLICY)
            if update := self._send(device, "poll", poll, PollReply).update:
                with suppress(VerificationError):  # The comparison then reports the key change.
                    device.observe(update.whole_news())
                    listing = self._list_grants(device)
        return compare(device, listing)

    def _list_grants(self, device: Device) -> GrantList:
        wanted = GrantsWanted(device.trust.size)
        return self._send(device, "grants", wanted, GrantList, _MAX_GRANT_LIST_BYTES)

    def _begin_visit(self, values: Values) -> None:
        self._values.begin_visit(values)
        if not self._has_made_contact and not self._has_checked_file:
            self._values.check_file(self.policy)
            self._has_checked_file = True

    def _step(self, visit: Visit) -> bool:
        """Poll once, and say whether there is more to do at once."""
        device = self._device()
        if device.paused:
            visit.paused, visit.waiting, self._offers = True, False, ()
            return False
        if device.seen_policy is None or self._wants_policy:
            poll = Poll(device.trust.size, _NO_POLICY)
        else:
            poll = Poll(device.trust.size, device.seen_policy.digest, self._accepted(device, visit))
        reply = self._send(device, "poll", poll, PollReply)
        visit.pause = min(max(reply.pause / SECOND, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        self._offers = reply.offers
        self._over |= {offer.query for offer in reply.offers if offer.over}
        if reply.update:
            device = self._take(device, reply.update)
        if ticket := reply.whole_ticket():
            if reply.query is None or reply.query not in poll.check_in:
                raise VerificationError("the service sent a grant that the device did not accept")
            device = self._answer(reply.query, ticket, visit)
        offered = {offer.query for offer in reply.offers}
        self._over &= offered
        self._declined = {query: rule for query, rule in self._declined.items() if query in offered}
        still_accepted = set(self._accepted(device, visit))
        visit.waiting = bool(still_accepted)
        if not still_accepted:
            return False
        was_interrupted = bool(ticket or (reply.update and reply.update.policy))
        return was_interrupted or not still_accepted <= set(poll.check_in)

    def _accepted(self, device: Device, visit: Visit) -> tuple[str, ...]:
        """Judge the offers afresh, so that the ledger never charges for a certain refusal."""
        accepted = []
        for offer in self._offers:
            if offer.query in self._over:
                continue
            # A report may have been lost on its way; the same grant gets the same bytes again.
            resend = any(answer.report.round == offer.round for answer in device.answers)
            resend &= set(offer.metrics).isdisjoint(device.opted_out)
            breach = None if resend else self._objection(device, offer)
            if breach is None:
                accepted.append(offer.query)
            else:
                self._decline(offer, breach, visit)
        return tuple(accepted)

    def _objection(self, device: Device, offer: Offer) -> Breach | None:
        if breach := device.would_decline(offer.cost, self._clock()):
            return breach
        if tuple(sorted(set(offer.metrics))) != offer.cost.metrics:
            raise VerificationError("an offer is about other metrics than it would charge")
        if not device.has_shapes(offer.metrics, offer.shapes):
            return Breach(rules.OTHER_RANGE)
        with self._values.in_fixed_time(device.policy) as value_of:
            if device.is_publicly_missing(offer.metrics, value_of):
                return Breach(rules.NO_VALUE)
        return None

    def _decline(self, offer: Offer, breach: Breach, visit: Visit) -> None:
        if self._declined.get(offer.query) != breach.rule:
            self._declined[offer.query] = breach.rule
            reason = _REASONS.get(breach.rule) or explain(breach)
            visit.declined.append(
                Declined(offer.query, describe_cost(offer.cost), breach.rule, reason)
            )

    def _take(self, device: Device, update: Update) -> Device:
        trust_before, policy_before = device.trust, device.seen_policy
        device.observe(update.whole_news())
        # Another process may have moved the stored device on since this one polled.
        if device.trust != trust_before:
            with self._store.edit(NAME) as stored:
                if stored.trust == trust_before:
                    stored.trust = device.trust
        if update.policy:
            entry = proven_policy(update.policy, device.trust)
            with (
                self._editing_config() as config,
                changing_policy(self.folder, self._store, config) as stored,
            ):
                if stored.seen_policy == policy_before:
                    stored.see_policy(entry, update.policy.index)
            self._wants_policy = False
            device = self._device()
        if self._config().alarm:
            with self._editing_config() as config:
                config.alarm = None
        return device

    def _answer(self, query: str, ticket: Ticket, visit: Visit) -> Device:
        # P1 and P3 rest on this block: a report leaves only after it, when its charge is durable.
        with (
            self._store.edit(NAME) as device,
            self._values.in_fixed_time(device.policy) as value_of,
        ):
            outcome = device.answer(ticket, value_of, self._clock())
        if isinstance(outcome, Breach) and outcome.rule == rules.UNSEEN_POLICY:
            self._doubt(ticket.round.index)
            return device
        if isinstance(outcome, Breach):
            for offer in self._offers:
                if offer.query == query:
                    self._decline(offer, outcome, visit)
        else:
            reply = self._send(device, "report", outcome, ReportReply)
            number = [answer.report for answer in device.answers].index(outcome)
            visit.sent.append(Sent(disclosure(device, self._config(), number), reply.receipt.value))
        self._over.add(query)
        return device

    def _doubt(self, round_index: int) -> None:
        """Ask for the policy in force, after which an honest round passes and its grant is used.

        The policy may have changed during the poll, or changed and changed back between two.
        """
        if self._doubted_round == round_index:
            raise VerificationError("the round names another policy than the service shows")
        self._doubted_round, self._wants_policy = round_index, True

    def _send(
        self,
        device: Device,
        route: str,
        message: object,
        reply: type[T],
        limit: int = MAX_REPLY_BYTES,
    ) -> T:
        sign = enrolling.signer(device.secret, device.trust.origin, device.client, self._clock)
        self._has_made_contact = True
        return self._connection.call("POST", f"/v1/device/{route}", message, reply, sign, limit)


def _lacks_key_proofs(device: Device, listing: GrantList) -> bool:
    try:
        follow_log(device.trust, listing.news)
    except VerificationError as error:
        return isinstance(error, UnprovenKeyChangeError)
    return False
