"""A device's exchanges with a service. Every judgement is left to `protocol.device.Device`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from http import HTTPStatus
from pathlib import Path
from typing import TypeVar

import msgspec

from bitmeter.remote import enrolling
from bitmeter.remote.connection import (
    MAX_REPLY_BYTES,
    PATIENCE,
    Authorise,
    Connection,
    ServiceError,
)
from bitmeter.remote.device_files import NAME
from bitmeter.remote.local_device import (
    Alarm,
    Disclosure,
    LocalDevice,
    changing_policy,
    disclosure,
)
from bitmeter.remote.offers import Declined, Offers
from bitmeter.remote.standing import DeviceReplacedError, shut_out_by
from bitmeter.remote.value_reader import READ_SECONDS, ValueReader, Values
from ledger.budget.meter import Breach
from ledger.errors import VerificationError
from ledger.formats.entries import RevokeEntry
from ledger.formats.report import Receipt, Report
from ledger.formats.units import SECOND
from ledger.util.clock import Clock, system_clock
from protocol.device import device as rules
from protocol.device.device import Device, proven_policy
from protocol.wire.messages import (
    NO_POLICY,
    Poll,
    PollReply,
    Receipts,
    ReportReply,
    Reports,
    Update,
    VisitReply,
)
from protocol.wire.ticket import LogTrust, Ticket

LONGEST_PAUSE = 3600.0
_SHORTEST_PAUSE = 0.05
_LONGEST_ABSENCE = 7 * 86_400.0
_PAUSE_WHILE_PAUSED = 2.0
# Polls in a row: a new policy, the offers, a check-in, two to settle a round's policy, and a spare.
_MOST_STEPS = 6
_MOST_TRIES = 4  # To get grants while other processes keep moving the stored device on.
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


class CallingDevice(LocalDevice):
    """A device with a connection: the requests of one visit or poll, and what it keeps of each."""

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

    def close(self) -> None:
        """Hang up, and release the device's files."""
        self._connection.close()
        super().close()

    @contextmanager
    def _visiting(self, values: Values) -> Iterator[Visit]:
        try:
            with self._values.visiting(values, self.policy):
                yield Visit()
        except VerificationError as error:
            self._offers.drop()  # Checking in now would only get the device charged.
            with self._editing_config() as config:
                config.alarm = str(error)
                config.last_alarm = Alarm(self._clock(), str(error))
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
            visit.pause = _seconds(reply.pause, LONGEST_PAUSE)
        else:
            visit.pause = _seconds(reply.come_back, _LONGEST_ABSENCE)

    def _call_in(
        self, device: Device, accepted: tuple[str, ...], visit: Visit, tries: int = _MOST_TRIES
    ) -> tuple[Device, VisitReply]:
        digest = device.seen_policy.digest if device.seen_policy else NO_POLICY
        poll = Poll(device.trust.size, digest, accepted)
        reply = self._send(device, "visit", poll, VisitReply, _MAX_VISIT_REPLY_BYTES)
        self._offers.hear(reply.offers)
        device, trusts = self._hear(device, reply.update)
        if not reply.grants:
            return device, reply
        if reply.update is None:
            raise VerificationError("the service sent a grant without a checkpoint")
        news = reply.update.whole_news()
        tickets = {
            each.query: Ticket(news, each.round, each.grant, each.opening) for each in reply.grants
        }
        device, outcomes = self._answer(tickets, accepted, trusts)
        if not outcomes and tries > 1:
            return self._call_in(device, accepted, visit, tries - 1)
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
        visit.pause = _seconds(reply.pause, LONGEST_PAUSE)
        self._offers.hear(reply.offers)
        device, trusts = self._hear(device, reply.update)
        if ticket := reply.whole_ticket():
            device, outcomes = self._answer({reply.query or "": ticket}, poll.check_in, trusts)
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

    def _hear(self, device: Device, update: Update | None) -> tuple[Device, list[LogTrust]]:
        """Take in any update. Also return the checkpoints from which the reply's proofs hold."""
        polled = device.trust
        taken = self._take(device, update) if update else device
        return taken, [polled, device.trust]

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
        if (known := self._config()).alarm or known.replaced or known.revoked:
            with self._editing_config() as config:
                config.alarm = config.replaced = config.revoked = None
        return device

    def _answer(
        self, tickets: dict[str, Ticket], accepted: tuple[str, ...], trusts: list[LogTrust]
    ) -> tuple[Device, dict[str, Report | Breach]]:
        """Answer each query's ticket. One lie among them undoes all the answers."""
        if not tickets.keys() <= set(accepted):
            raise VerificationError("the service sent a grant that the device did not accept")
        # A ticket can come without an update, and a device that answers is taking part.
        if (known := self._config()).replaced or known.revoked:
            with self._editing_config() as config:
                config.replaced = config.revoked = None
        outcomes = {}
        # P1 and P3 rest on this block: a report leaves only after it, when its charge is durable.
        with self._store.edit(NAME) as device:
            if device.trust not in trusts:
                # Another process has moved it on. Asked again, the service proves the same grants.
                return device, {}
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
            if error.status not in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
                raise
            if (end := shut_out_by(device, self._connection, sign)) is None:
                raise
            if isinstance(end, RevokeEntry):
                with self._editing_config() as config:
                    config.revoked = end.time
                raise
        with self._editing_config() as config:
            config.replaced = end.time
        raise DeviceReplacedError(end.time)

    def _signer(self, device: Device) -> Authorise:
        return enrolling.signer(device.secret, device.trust.origin, device.client, self._clock)


def _seconds(milliseconds: int, longest: float) -> float:
    return min(max(milliseconds / SECOND, _SHORTEST_PAUSE), longest)


def _names_unseen_policy(outcome: Report | Breach) -> bool:
    return isinstance(outcome, Breach) and outcome.rule == rules.UNSEEN_POLICY
