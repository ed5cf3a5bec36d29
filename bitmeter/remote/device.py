"""A real device: it polls a service, and leaves every judgement to `protocol.device.Device`."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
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
from bitmeter.remote.local_device import NAME, Disclosure, LocalDevice, disclosure
from ledger.budget.decisions import explain
from ledger.budget.meter import Breach
from ledger.errors import BitmeterError, InputError, VerificationError
from ledger.formats.units import SECOND
from ledger.util.clock import Clock, system_clock
from protocol.device import device as rules
from protocol.device.compare import Comparison, compare
from protocol.device.device import Device, ValueSource, compile_policy
from protocol.wire.describe import describe_cost
from protocol.wire.messages import GrantsWanted, Offer, Poll, PollReply, ReportReply, Update
from protocol.wire.ticket import GrantList, Ticket, shapes_digest

Values = ValueSource | Mapping[str, object] | str | Path

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.05, 3600.0
_PAUSE_AFTER_TROUBLE = 30.0
_PAUSE_WHILE_PAUSED = 2.0
_MOST_STEPS = 4  # Polls in a row: a new policy, the offers, a check-in, and one to spare.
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
    """An enrolled device. `url` replaces, while it is open, the one that it enrolled at."""

    def __init__(
        self,
        folder: str | Path,
        *,
        url: str | Sequence[str] | None = None,
        patience: float = PATIENCE,
        clock: Clock = system_clock,
    ) -> None:
        super().__init__(folder, clock=clock)
        config = self._config()
        urls = url or config.urls
        self._connection = Connection(urls, patience=patience, unsafe_http=config.unsafe_http)
        self._offers: tuple[Offer, ...] = ()
        self._over: set[str] = set()
        self._declined: dict[str, str] = {}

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
        unsafe_http: bool = False,
        patience: float = PATIENCE,
        clock: Clock = system_clock,
    ) -> Self:
        """Make a device in `folder`, pinning the log's `key` (its log.vkey) and the policy in force.

        It then takes only checkpoints that `quorum` of `witnesses` cosigned. Enrolling a folder
        again keeps its key and meter.
        """
        if (key is None) != trust_server_key:
            raise InputError(
                "give the ledger's log.vkey with --key, or else pass --trust-server-key to pin "
                "whatever key the service claims; one or the other"
            )
        pins = None if key is None else enrolling.read_keys(key)
        wanted = enrolling.wanted_witnesses(witnesses, quorum)
        with closing(Connection(url, patience=patience, unsafe_http=unsafe_http)) as connection:
            enrolling.enrol(Path(folder), connection, token, pins, wanted, unsafe_http, clock)
        return cls(folder, patience=patience, clock=clock)

    def close(self) -> None:
        """Hang up, and release the device's files."""
        self._connection.close()
        super().close()

    def poll(self, values: Values) -> Visit:
        """Do all that can be done without waiting: check in, and answer any grant.

        `values` is a function from a metric's name to its value or None, a mapping, or a file.
        A service that lies raises `VerificationError`, and gets nothing.
        """
        if isinstance(values, str | Path):
            from bitmeter.remote.values import read_values  # Only a file needs YAML.

            values = read_values(values, self.policy)
        value_of = values.get if isinstance(values, Mapping) else values
        visit = Visit()
        try:
            for _ in range(_MOST_STEPS):
                if not self._step(value_of, visit):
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
        started, whole = time.monotonic(), Visit()
        while True:
            visit = self.poll(values)
            visit.sent[:0], visit.declined[:0] = whole.sent, whole.declined
            whole, elapsed = visit, time.monotonic() - started
            expecting = elapsed < wait and not (visit.sent or visit.declined or visit.paused)
            left = _LONGEST_PAUSE if timeout is None else timeout - elapsed
            if left <= 0 or not (visit.waiting or expecting):
                return whole
            time.sleep(min(visit.pause, left, left if visit.waiting else wait - elapsed))

    def follow(self, values: Values, tell: Callable[[Visit | Exception], object]) -> None:
        """Poll for ever, telling of each visit, and each outage, lie or bad file ridden out."""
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
        wanted, limit = GrantsWanted(device.trust.size), _MAX_GRANT_LIST_BYTES
        return compare(device, self._send(device, "grants", wanted, GrantList, limit))

    def _step(self, value_of: ValueSource, visit: Visit) -> bool:
        """Poll once, and say whether there is more to do at once."""
        device, config = self._device(), self._config()
        if device.paused:
            visit.paused, visit.waiting, self._offers = True, False, ()
            return False
        accepted = self._accepted(device, value_of, visit)
        poll = Poll(device.trust.size, compile_policy(config.offered).digest, accepted)
        reply = self._send(device, "poll", poll, PollReply)
        visit.pause = min(max(reply.pause / SECOND, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        self._offers = reply.offers
        self._over |= {offer.query for offer in reply.offers if offer.over}
        if reply.update:
            device = self._take(device, reply.update)
            if config.alarm:
                with self._editing_config() as config:
                    config.alarm = None
        if reply.ticket:
            if reply.query is None or reply.query not in accepted:
                raise VerificationError("the service sent a grant that the device did not accept")
            device = self._answer(reply.query, reply.ticket, value_of, visit)
        offered = {offer.query for offer in reply.offers}
        self._over &= offered
        self._declined = {query: r for query, r in self._declined.items() if query in offered}
        still = self._accepted(device, value_of, visit)
        visit.waiting = bool(still)
        interrupted = reply.ticket or (reply.update and reply.update.policy)
        return bool(still) and (bool(interrupted) or not set(still) <= set(accepted))

    def _accepted(self, device: Device, value_of: ValueSource, visit: Visit) -> tuple[str, ...]:
        """Judge the offers afresh, so that the ledger never charges for a certain refusal."""
        accepted = []
        for offer in self._offers:
            if offer.query in self._over:
                continue
            # A report may have been lost on its way; the same grant gets the same bytes again.
            resend = any(answer.report.round == offer.round for answer in device.answers)
            resend &= set(offer.metrics).isdisjoint(device.opted_out)
            breach = None if resend else _objection(device, offer, value_of, self._clock())
            if breach is None:
                accepted.append(offer.query)
            else:
                self._decline(offer, breach, visit)
        return tuple(accepted)

    def _decline(self, offer: Offer, breach: Breach, visit: Visit) -> None:
        if self._declined.get(offer.query) != breach.rule:
            self._declined[offer.query] = breach.rule
            reason = _REASONS.get(breach.rule) or explain(breach)
            visit.declined.append(
                Declined(offer.query, describe_cost(offer.cost), breach.rule, reason)
            )

    def _take(self, device: Device, update: Update) -> Device:
        seen = device.trust
        device.observe(update.news)
        if device.trust != seen:
            with self._store.edit(NAME) as stored:
                if stored.trust == seen:  # Or another process has moved the device on.
                    stored.trust = device.trust
        if update.policy is None:
            return device
        with self._editing_config() as config:
            self._follow(config, enrolling.proven_policy(update.policy, device.trust))
        return self._device()

    def _answer(self, query: str, ticket: Ticket, value_of: ValueSource, visit: Visit) -> Device:
        # P1 and P3 rest on this line: the store returns a report only once its charge is durable.
        outcome = self._store.answer(NAME, ticket, value_of, self._clock())
        device = self._device()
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

    def _send(
        self,
        device: Device,
        route: str,
        message: object,
        reply: type[T],
        limit: int = MAX_REPLY_BYTES,
    ) -> T:
        sign = enrolling.signer(device.secret, device.trust.origin, device.client, self._clock)
        return self._connection.call("POST", f"/v1/device/{route}", message, reply, sign, limit)


def _objection(device: Device, offer: Offer, value_of: ValueSource, now: int) -> Breach | None:
    if breach := device.would_decline(offer.cost, now):
        return breach
    if tuple(sorted(set(offer.metrics))) != offer.cost.metrics:
        raise VerificationError("an offer is about other metrics than it would charge")
    metrics = list(filter(None, map(device.policy.metric, offer.metrics)))
    if shapes_digest(metrics) != offer.shapes:
        return Breach(rules.OTHER_RANGE)
    # A value is looked at before its grant only where the policy has made absence public.
    if any(metric.skip_missing and rules.is_missing(value_of(metric.name)) for metric in metrics):
        return Breach(rules.NO_VALUE)
    return None
