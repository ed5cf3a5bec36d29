"""The leader's side of a round under a helper. It holds half of each answer, which is noise."""

import hashlib
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from ledger.formats.entries import report_header, shard_of
from ledger.formats.helper import HelperOffer, close_message, is_helpers
from ledger.ledger import Ledger
from ledger.shard import sealed_rounds
from protocol.aggregation import helper_calls as calls
from protocol.aggregation import noise
from protocol.aggregation.helper_calls import HelperError, HelperRefused
from protocol.aggregation.helper_link import HelperLink
from protocol.aggregation.interface import CHUNK, Batch, Minimums, Outcome, SignedClose, strictest
from protocol.aggregation.whole_cells import whole_questions
from protocol.round_plan import Assignment, CellTally, Tally
from protocol.wire import cells, prio3, sealing, shares
from protocol.wire.questions import choices, chosen, format_question

_SPOILED = "the helper's answer does not fit the round"


class _Opened(NamedTuple):
    """The leader's half of one report. Without verifier shares, it was malformed."""

    choice: int = 0
    outputs: Sequence[int] = ()
    verifier_shares: bytes = b""


def request_offer(
    link: HelperLink, helper: str, origin: str, wanted: calls.OfferRequest
) -> HelperOffer:
    """Have the helper sign a round's terms, and check that devices and auditors will accept them."""
    offer = link.to(helper).offer(wanted)
    terms, promised = offer.terms, Minimums.of(offer.terms)
    asked = origin, wanted.round, wanted.policy, wanted.bits
    is_as_asked = (
        (terms.origin, terms.round, terms.policy, terms.bits) == asked
        and terms.verify_key_hash == calls.verify_key_hash(wanted.verify_key)
        and terms.expires >= wanted.deadline
        and strictest(promised, wanted.minimums) == promised
    )
    if not is_as_asked or not offer.is_signed_by(helper):
        raise HelperRefused("the offer is not the policy's helper's, or not for what was asked")
    return offer


def verify_key(secret: bytes) -> bytes:
    """Derive a round's verify key from its sealing key, so that it is never drawn twice."""
    return hashlib.blake2s(key=secret, person=b"bm-verif").digest()


class TwoServers:
    """An `Aggregator` that needs the helper with the vkey `helper`, which made `offer`."""

    def __init__(
        self,
        ledger: Ledger,
        link: HelperLink,
        helper: str,
        offer: HelperOffer,
        executor: Executor | None,
    ) -> None:
        self._shards = ledger.shards
        self._link = link
        self._helper = helper
        self._terms = offer.terms
        self._round_id = offer.terms.round
        self._executor = executor

    def require_ready(self) -> None:
        """Raise unless the helper answers, and still has this round's key."""
        self._link.to(self._helper).ready(calls.ReadyRequest(self._round_id))

    def questions(self, secret: bytes, assignment: Assignment, slots: Sequence[int]) -> list[bytes]:
        """Give each client its cells, whole."""
        questions, which = whole_questions(secret, assignment, slots)
        spelt = [format_question(asked.question) for asked in questions]
        return [spelt[place] for place in which]

    def freeze(self) -> None:
        """Take no more reports, since the helper signs the receipts that it finds."""
        for shard in self._shards:
            sealed_rounds.freeze(shard, self._round_id)

    def aggregate(self, secret: bytes, batch: Batch, minimums: Minimums) -> Outcome:
        """Have each report verified, collect the helper's sums, and add the leader's own."""
        self._require_reachable()
        helper, labelling = self._link.to(self._helper), _Labelling(secret, batch)
        sizes = tuple(shard.view().size for shard in self._shards)
        valid: list[tuple[bytes, Sequence[int]]] = []
        for payloads, halves in self._opened(secret, batch.payloads):
            reports = []
            for (client, sealed), half in zip(payloads, halves, strict=True):
                labels = labelling.labels(client, half.choice)
                verifier_shares = half.verifier_shares if labels else b""
                reports.append(calls.Submitted(client, sealed, labels, verifier_shares))
            verdicts = helper.verify(calls.VerifyRequest(self._round_id, sizes, tuple(reports)))
            if len(verdicts) != len(reports):
                raise HelperRefused(_SPOILED)
            valid += [
                (report.labels, half.outputs)
                for report, half, is_valid in zip(reports, halves, verdicts, strict=True)
                if is_valid and report.verifier_shares
            ]
        forgotten = self._reporters() - {client for client, _ in batch.payloads}
        request = calls.CollectRequest(self._round_id, sizes, tuple(sorted(forgotten)))
        collected = helper.collect(request)
        close = collected.close
        if not self._is_sound(close) or sum(close.shard_reports) != len(valid):
            raise HelperRefused(_SPOILED)
        tally = self._unshard(valid, collected, labelling.numbers) if close.smallest_cell else None
        return Outcome(list(close.shard_reports), tally, close)

    def abandon(self) -> Outcome:
        """End the round at the helper. If that had released its sums, the log must say so."""
        self.freeze()
        with suppress(HelperError):
            self._require_reachable()
            close = self._link.to(self._helper).abort(calls.AbortRequest(self._round_id))
            if close and self._is_sound(close):
                return Outcome(list(close.shard_reports), None, close)
        return Outcome([0] * len(self._shards), None)

    def _require_reachable(self) -> None:
        """Raise if the helper is away, before any work is spent on it."""
        with suppress(HelperRefused):
            self.require_ready()

    def _reporters(self) -> set[str]:
        each = (sealed_rounds.reporters(shard, self._round_id) for shard in self._shards)
        return set().union(*each)

    def _opened(
        self, secret: bytes, payloads: Sequence[tuple[str, bytes]]
    ) -> Iterator[tuple[Sequence[tuple[str, bytes]], list[_Opened]]]:
        terms, origins = self._terms, [shard.origin for shard in self._shards]
        size = max(CHUNK // terms.bits, 1)
        chunks = [payloads[start : start + size] for start in range(0, len(payloads), size)]
        work = partial(_open_chunk, secret, origins, terms.round, terms.digest(), terms.bits)
        run = map if self._executor is None else self._executor.map
        return zip(chunks, run(work, chunks), strict=True)

    def _is_sound(self, close: SignedClose) -> bool:
        """Say whether a close would pass an audit, since the operator answers for its log."""
        terms, reports, floor = self._terms, sum(close.shard_reports), close.smallest_cell
        if not len(close.signatures) == len(close.shard_reports) == len(self._shards):
            return False
        if floor and not (terms.min_reports_per_cell <= floor <= reports >= terms.min_cohort):
            return False
        for number, shard in enumerate(self._shards):
            signature, own = close.signatures[number], close.shard_reports[number]
            receipts, receipts_hash = sealed_rounds.receipts(shard, self._round_id)
            message = close_message(
                terms,
                number,
                signature.policy,
                receipts_hash,
                used=floor > 0,
                reports=reports,
                shard_reports=own,
                smallest_cell=floor,
            )
            if not 0 <= own <= receipts or not is_helpers(self._helper, message, signature.sig):
                return False
        return True

    def _unshard(
        self,
        valid: list[tuple[bytes, Sequence[int]]],
        collected: calls.Collected,
        numbers: dict[bytes, int],
    ) -> Tally:
        applied, bits = collected.minimums, self._terms.bits
        if strictest(applied, Minimums.of(self._terms)) != applied:
            raise HelperRefused(_SPOILED)
        reports, sums = calls.sum_cells(valid, collected.close.smallest_cell)
        if {cell.label: cell.reports for cell in collected.cells} != reports:
            raise HelperRefused(_SPOILED)
        slack, counts = noise.reach(applied.tally_epsilon, bits), []
        for cell in sorted(collected.cells, key=lambda cell: numbers[cell.label]):
            ones = prio3.unshard(sums[cell.label], cell.share)
            if not -slack <= ones <= cell.reports + slack:
                raise HelperRefused(_SPOILED)
            counts.append(CellTally(numbers[cell.label], cell.reports, ones, 0.0))
        return Tally(len(valid), tuple(counts))


class _Labelling:
    """The labels that each client's device made, if it answered what it was asked."""

    def __init__(self, secret: bytes, batch: Batch) -> None:
        clients = [client for client, _ in batch.payloads]
        slots = [batch.slots[client] for client in clients]
        self._questions, which = whole_questions(secret, batch.assignment, slots)
        self._places = dict(zip(clients, which, strict=True))
        self._labels = [
            [cells.label(cell, batch.metrics, batch.shapes, batch.keep) for cell in question.cells]
            for question, _ in self._questions
        ]
        self.numbers = {
            label: number
            for labels, asked in zip(self._labels, self._questions, strict=True)
            for label, number in zip(labels, asked.numbers, strict=True)
        }

    def labels(self, client: str, choice: int) -> bytes:
        """Return them end to end, or nothing for a choice that the question did not offer."""
        place = self._places[client]
        question, labels = self._questions[place].question, self._labels[place]
        if choice >= choices(question):
            return b""
        if question.weights:
            labels = [labels[cell] for cell in chosen(question, choice)]
        return b"".join(labels)


def _open_chunk(
    secret: bytes,
    origins: Sequence[str],
    round_id: str,
    offer: bytes,
    bits: int,
    payloads: Sequence[tuple[str, bytes]],
) -> list[_Opened]:
    key, contexts = verify_key(secret), shares.contexts(offer, bits)
    parts = []
    for client, sealed in payloads:
        header = report_header(origins[shard_of(client, len(origins))], round_id, client)
        parts.append(shares.leader_part(sealed, bits, header))
    opened = []
    for (_, sealed), plain in zip(payloads, sealing.decrypt_all(secret, parts), strict=True):
        half = _Opened()
        if plain is not None and len(sealed) == shares.sealed_bytes(bits):
            with suppress(prio3.InvalidShareError):
                half = _query(plain, key, contexts, shares.nonce_of(sealed))
        opened.append(half)
    return opened


def _query(plain: bytes, key: bytes, contexts: Sequence[bytes], nonce: bytes) -> _Opened:
    outputs, verifier_shares = [], b""
    pieces = shares.pieces(plain[shares.CHOICE_BYTES :], prio3.LEADER_SHARE_BYTES)
    for piece, context in zip(pieces, contexts, strict=True):
        share = prio3.leader_input(piece)
        outputs.append(share[0])
        verifier_shares += prio3.verifier_share(key, context, nonce, share)
    return _Opened(int.from_bytes(plain[: shares.CHOICE_BYTES]), outputs, verifier_shares)
