"""The helper's half of Prio3's verification. Its verifier shares never leave this module."""

from collections.abc import Sequence
from contextlib import suppress

from bitmeter.helper.folder import Half
from ledger.formats.entries import report_header, shard_of
from ledger.formats.helper import OfferTerms
from protocol.aggregation.helper_calls import Submitted
from protocol.wire import prio3, sealing, shares
from protocol.wire.cells import LABEL_BYTES


def judge(
    secret: bytes,
    verify_key: bytes,
    terms: OfferTerms,
    origins: Sequence[str],
    reports: Sequence[Submitted],
) -> list[Half | None]:
    """Return the helper's shares of each report, or None where the report is not valid."""
    contexts = shares.contexts(terms.digest(), terms.bits)
    parts = []
    for report in reports:
        origin = origins[shard_of(report.client, len(origins))]
        header = report_header(origin, terms.round, report.client)
        parts.append(shares.helper_part(report.sealed, terms.bits, header, report.labels))
    halves = []
    for report, seeds in zip(reports, sealing.decrypt_all(secret, parts), strict=True):
        half = None
        if seeds is not None and _is_well_formed(report, terms.bits):
            with suppress(prio3.InvalidShareError):
                half = _verify(report, seeds, verify_key, contexts)
        halves.append(half)
    return halves


def _is_well_formed(report: Submitted, bits: int) -> bool:
    """A label that came twice would let one client fill a cell, and outweigh its noise."""
    return (
        len(report.sealed) == shares.sealed_bytes(bits)
        and len(report.verifier_shares) == bits * prio3.VERIFIER_SHARE_BYTES
        and len(report.labels) == bits * LABEL_BYTES
        and len(set(shares.pieces(report.labels, LABEL_BYTES))) == bits
    )


def _verify(
    report: Submitted, seeds: bytes, verify_key: bytes, contexts: Sequence[bytes]
) -> Half | None:
    nonce, outputs = shares.nonce_of(report.sealed), []
    leaders = shares.pieces(report.verifier_shares, prio3.VERIFIER_SHARE_BYTES)
    own = shares.pieces(seeds, prio3.SEED_BYTES)
    for seed, leader, context in zip(own, leaders, contexts, strict=True):
        share = prio3.helper_input(context, seed)
        if not prio3.is_valid(leader, prio3.verifier_share(verify_key, context, nonce, share)):
            return None
        outputs.append(share[0])
    return Half(report.labels, tuple(outputs))
