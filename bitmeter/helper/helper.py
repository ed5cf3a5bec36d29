"""The helper's decisions. It trusts its own keys, records and clock, and nothing that a leader says.

It commits before it replies, so the same request gets the same reply after any crash. Calls take
turns under the folder's lock, so threads and processes may share one folder.
"""

import hashlib
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from typing import NamedTuple

import msgspec

from auditor.checks import replay_state
from auditor.checks.checkpoint import CLOCK_SKEW
from bitmeter.helper.folder import Half, HelperFolder, Round, Verdict
from bitmeter.helper.follower import Follower, OpenLog
from bitmeter.helper.verdicts import judge
from ledger.errors import StoreError
from ledger.formats import signing
from ledger.formats.entries import shard_of
from ledger.formats.helper import (
    LEAST_CELL,
    MAX_UNLOGGED,
    CloseSignature,
    HelperOffer,
    OfferTerms,
    close_message,
)
from ledger.formats.units import DAY, MINUTE
from ledger.util.clock import Clock, system_clock
from ledger.util.files import locked
from protocol.aggregation import helper_calls as calls
from protocol.aggregation import noise
from protocol.aggregation.helper_calls import HelperRefused, HelperUnavailable
from protocol.aggregation.interface import Minimums, SignedClose, strictest
from protocol.wire.prio3 import MODULUS

# Rounds overlap, so a close has this long to reach every shard before it holds up new offers.
CLOSE_TIME = 5 * MINUTE
COUNTING_TIME = DAY  # How long after its deadline a round can still be collected.
MAX_ROUNDS = 1024
LEAST_MINIMUMS = Minimums(LEAST_CELL, LEAST_CELL)
_REPORTS_A_TASK = 512

_Copies = list[replay_state.Round | None]


class Receipts(NamedTuple):
    """One shard's receipts in one round: the hash of each client's payload, and of them all."""

    sealed: dict[str, bytes]
    digest: bytes


class Helper:
    """`HelperCalls`, for the log that `open_log` gives. `minimums` hold whatever the policy says."""

    def __init__(
        self,
        folder: HelperFolder,
        open_log: OpenLog,
        minimums: Minimums = LEAST_MINIMUMS,
        *,
        clock: Clock = system_clock,
        executor: Executor | None = None,
    ) -> None:
        self.folder = folder
        self.log = Follower(folder, open_log, clock, executor)
        self.key = str(folder.signer.verifier)
        self.clock = clock
        self._minimums = strictest(minimums, LEAST_MINIMUMS)
        self._executor = executor

    def follow(self) -> None:
        """Audit what is new in the log, and let go of the rounds that are over."""
        with self._turn():
            self._catch_up()

    def ready(self, request: calls.ReadyRequest) -> calls.Readiness:
        """See `HelperCalls`. It waits for no other call."""
        self.log.require_running()
        if request.round:
            self._require_live(self._round(request.round))
        return calls.Readiness(self.key, self._minimums)

    def offer(self, request: calls.OfferRequest) -> HelperOffer:
        """See `HelperCalls`."""
        asked = _digest(request)
        with self._turn():
            rounds = self._catch_up()
            if earlier := rounds.get(request.round):
                if earlier.asked != asked:
                    raise HelperRefused("the helper has made another offer for this round")
                return earlier.offer
            self._require_offerable(request, rounds)
            in_force = self.log.policies()[-1]
            least = strictest(request.minimums, Minimums.of(in_force.policy), self._minimums)
            unlogged = [name for name, each in rounds.items() if self._is_unlogged(each)]
            with self.folder.round_keys.swept(lambda: rounds):
                terms = OfferTerms(
                    origin=self._origins()[0],
                    round=request.round,
                    policy=request.policy,
                    bits=request.bits,
                    key=self.folder.round_keys.create(request.round),
                    verify_key_hash=calls.verify_key_hash(request.verify_key),
                    min_cohort=least.cohort,
                    min_reports_per_cell=least.cell,
                    expires=request.deadline + COUNTING_TIME,
                    tally_epsilon=least.tally_epsilon,
                    unlogged=tuple(unlogged[:MAX_UNLOGGED]),
                )
                offer = HelperOffer(terms, self._sign(terms.message()))
                with self.folder.write() as memory:
                    memory.save(Round(offer, asked, request.verify_key, in_force.serial))
            return offer

    def verify(self, request: calls.VerifyRequest) -> list[bool]:
        """See `HelperCalls`. A second verdict on one report would be a second query of its share."""
        submitted = {report.client: _digest(report) for report in request.reports}
        if len(submitted) < len(request.reports):
            raise HelperRefused("a client has two reports in one call")
        with self._turn():
            self._reach(request.sizes)
            round_ = self._round(request.round)
            with self.folder.read() as memory:
                verdicts = memory.verdicts(request.round, list(submitted))
            self._require_unchanged(verdicts, submitted)
            if new := [report for report in request.reports if report.client not in verdicts]:
                self._require_live(round_)
                self._require_receipted(new, self._receipts(round_))
                judged = zip(new, self._judge(round_, new), strict=True)
                halves = {report.client: half for report, half in judged if half}
                fresh = {r.client: Verdict(submitted[r.client], r.client in halves) for r in new}
                with self.folder.write() as memory:
                    memory.add(request.round, fresh, halves)
                verdicts |= fresh
        return [verdicts[client].is_valid for client in submitted]

    def collect(self, request: calls.CollectRequest) -> calls.Collected:
        """See `HelperCalls`."""
        with self._turn():
            self._catch_up()
            self._reach(request.sizes)
            round_ = self._round(request.round)
            if round_.collected:
                if round_.forgotten != request.forgotten:
                    raise HelperRefused("the round was collected before, with other reports")
                return round_.collected
            self._require_live(round_)
            receipts, forgotten = self._receipts(round_), set(request.forgotten)
            with self.folder.read() as memory:
                judged, halves = memory.judged(request.round), memory.halves(request.round)
            self._require_everyone(receipts, set(judged), forgotten)
            counted = {client: half for client, half in halves.items() if client not in forgotten}
            round_.collected = collected = self._sum(round_, counted, receipts)
            round_.forgotten, round_.collected_at = request.forgotten, self.clock()
            self._end(round_)
            return collected

    def abort(self, request: calls.AbortRequest) -> SignedClose | None:
        """See `HelperCalls`."""
        with self._turn():
            with self.folder.read() as memory:
                round_ = memory.round(request.round)
            if round_ and not round_.has_ended:
                self._end(round_)
            return round_.collected.close if round_ and round_.collected else None

    @contextmanager
    def _turn(self) -> Iterator[None]:
        with locked(self.folder.path):
            yield

    def _sign(self, message: bytes) -> bytes:
        return signing.sign(self.folder.signer.secret, message)

    def _origins(self) -> list[str]:
        known = (shard.state.governance for shard in self.log.shards)
        return [governance.origin for governance in known if governance]

    def _round(self, round_id: str) -> Round:
        with self.folder.read() as memory:
            if (round_ := memory.round(round_id)) is None:
                raise HelperRefused(f"the helper has no round {round_id}: it is over, or was lost")
        return round_

    def _copies(self, round_id: str) -> _Copies:
        return [shard.state.sealed_rounds.get(round_id) for shard in self.log.shards]

    def _catch_up(self) -> dict[str, Round]:
        """Follow the log, settle what it and the clock have settled, and return the other rounds."""
        try:
            self.log.catch_up()
        finally:
            rounds = self._expire()
        confessed = {
            name
            for round_id, round_ in rounds.items()
            if all(copy and copy.entry.offer == round_.offer for copy in self._copies(round_id))
            for name in round_.offer.terms.unlogged
        }
        for round_id, round_ in list(rounds.items()):
            is_closed = all(copy and copy.close for copy in self._copies(round_id))
            if round_.is_released:
                is_settled = is_closed and (round_id in confessed or not self._is_unlogged(round_))
            else:
                is_settled = is_closed or self.clock() > round_.offer.terms.expires
            if is_settled:
                if not round_.has_ended:
                    self._end(round_)
                with self.folder.write() as memory:
                    memory.drop(round_id)
                del rounds[round_id]
        return rounds

    def _expire(self) -> dict[str, Round]:
        """Keep an offer's promise to destroy its key, even while the log cannot be read."""
        with self.folder.read() as memory:
            rounds = memory.rounds()
        for round_id, round_ in rounds.items():
            if round_.has_ended:
                self.folder.round_keys.destroy(round_id)  # A crash may have left it.
            elif self.clock() > round_.offer.terms.expires:
                self._end(round_)
        return rounds

    def _reach(self, sizes: Sequence[int]) -> None:
        """Follow the log at least as far as the leader says that it goes."""

        def lags() -> bool:
            known = [shard.state.size for shard in self.log.shards]
            return not known or any(own < size for own, size in zip(known, sizes, strict=False))

        self.log.require_running()
        if lags():
            self._catch_up()
        if lags():
            raise HelperUnavailable("the log that the helper follows lags behind the ledger")

    def _is_unlogged(self, round_: Round) -> bool:
        """Say whether the log closes a released round without the helper's signatures."""
        closes = [copy and copy.close for copy in self._copies(round_.offer.terms.round)]
        if not (round_.collected and round_.is_released and all(closes)):
            return False
        return (
            tuple(close and close.helper for close in closes) != round_.collected.close.signatures
        )

    def _require_offerable(self, request: calls.OfferRequest, rounds: dict[str, Round]) -> None:
        policy, now = self.log.policies()[-1].policy, self.clock()
        if request.policy != policy.digest():
            raise HelperUnavailable("the log that the helper follows has another policy in force")
        if policy.helper != self.key:
            raise HelperRefused("the policy in force does not name this helper")
        if any(self._copies(request.round)):
            raise HelperRefused("the log already has a round with this id")
        if not now - CLOCK_SKEW <= request.deadline <= now + DAY + CLOCK_SKEW:
            raise HelperRefused("the round's deadline is not within a day, by the helper's clock")
        for round_id, round_ in rounds.items():
            is_closed = all(copy and copy.close for copy in self._copies(round_id))
            if round_.is_released and not is_closed and now > round_.collected_at + CLOSE_TIME:
                raise HelperUnavailable(
                    f"the helper released round {round_id}, and its close is overdue in the log; "
                    "resume or cancel the query that it belongs to"
                )
        if sum(not round_.has_ended for round_ in rounds.values()) >= MAX_ROUNDS:
            raise HelperUnavailable(f"the helper holds {MAX_ROUNDS:,} open rounds, its limit")

    def _require_live(self, round_: Round) -> None:
        if round_.has_ended or self.clock() > round_.offer.terms.expires:
            raise HelperRefused(f"round {round_.offer.terms.round} has ended at the helper")

    def _require_unchanged(self, verdicts: dict[str, Verdict], submitted: dict[str, bytes]) -> None:
        if any(verdict.submitted != submitted[client] for client, verdict in verdicts.items()):
            raise HelperRefused("a report was submitted before, with other labels or shares")

    def _receipts(self, round_: Round) -> list[Receipts]:
        """Return each shard's receipts in a round that is open everywhere, under this offer."""
        receipts = []
        copies = self._copies(round_.offer.terms.round)
        for shard, copy in zip(self.log.shards, copies, strict=True):
            if copy is None or copy.close or copy.entry.offer != round_.offer:
                raise HelperRefused(
                    "the round is not open in every shard, under the helper's offer"
                )
            receipts.append(Receipts(shard.receipts.get(copy.index, {}), copy.receipts_hash))
        return receipts

    def _require_receipted(
        self, reports: Sequence[calls.Submitted], receipts: Sequence[Receipts]
    ) -> None:
        for report in reports:
            logged = receipts[shard_of(report.client, len(receipts))].sealed.get(report.client)
            if logged != hashlib.sha256(report.sealed).digest():
                raise HelperRefused("a payload has no receipt in this round of the log")

    def _require_everyone(
        self, receipts: Sequence[Receipts], judged: set[str], forgotten: set[str]
    ) -> None:
        for shard, own in zip(self.log.shards, receipts, strict=True):
            for client in own.sealed.keys() - (judged - forgotten):
                if not (client in forgotten and shard.state.accounts[client].revoked):
                    raise HelperRefused("a report that has a receipt in the log was left out")

    def _judge(self, round_: Round, reports: Sequence[calls.Submitted]) -> list[Half | None]:
        terms = round_.offer.terms
        if (secret := self.folder.round_keys.read(terms.round)) is None:
            raise HelperRefused(f"the helper has lost the key of round {terms.round}")
        work = partial(judge, secret, round_.verify_key, terms, self._origins())
        starts = range(0, len(reports), _REPORTS_A_TASK)
        parts = [reports[start : start + _REPORTS_A_TASK] for start in starts]
        run = map if self._executor is None else self._executor.map
        return list(chain.from_iterable(run(work, parts)))

    def _least(self, round_: Round) -> Minimums:
        """Return the strictest of the offer, the helper's own, and each policy since the offer."""
        later = self.log.policies()[round_.policy_serial :]
        demanded = (Minimums.of(adopted.policy) for adopted in later)
        return strictest(Minimums.of(round_.offer.terms), self._minimums, *demanded)

    def _sum(
        self, round_: Round, halves: dict[str, Half], receipts: Sequence[Receipts]
    ) -> calls.Collected:
        terms, least = round_.offer.terms, self._least(round_)
        cells = []
        if len(halves) >= least.cohort:
            pairs = ((half.labels, half.outputs) for half in halves.values())
            reports, sums = calls.sum_cells(pairs, least.cell)
            for label in sorted(sums):
                share = (sums[label] + noise.draw(least.tally_epsilon, terms.bits)) % MODULUS
                cells.append(calls.CellShare(label, reports[label], share))
        floor, serial = least.cell if cells else 0, self.log.policies()[-1].serial
        in_shard = Counter(shard_of(client, len(receipts)) for client in halves)
        signatures = []
        for shard, own in enumerate(receipts):
            message = close_message(
                terms,
                shard,
                serial,
                own.digest,
                used=floor > 0,
                reports=len(halves),
                shard_reports=in_shard[shard],
                smallest_cell=floor,
            )
            signatures.append(CloseSignature(serial, self._sign(message)))
        counts = tuple(in_shard[shard] for shard in range(len(receipts)))
        return calls.Collected(SignedClose(floor, counts, tuple(signatures)), least, tuple(cells))

    def _end(self, round_: Round) -> None:
        round_.has_ended = True
        with self.folder.write() as memory:
            memory.save(round_)
        self.folder.round_keys.destroy(round_.offer.terms.round)
        with suppress(StoreError):  # A reader is in the way, and the next round's end will do it.
            self.folder.scrub()


def _digest(message: object) -> bytes:
    return hashlib.sha256(msgspec.msgpack.encode(message)).digest()
