"""Whom a device seals its answer to: one server, or two if it has a helper, and never the other."""

import secrets
from collections.abc import Callable, Sequence
from functools import lru_cache

from ledger.budget.meter import Breach
from ledger.errors import VerificationError
from ledger.formats.entries import RoundEntry
from ledger.formats.helper import HelperOffer, protects_as_well
from ledger.formats.policy import Policy
from protocol.device.private import PrivateValue
from protocol.wire import cells, questions, shares
from protocol.wire.domain import Domain
from protocol.wire.ticket import Opening

# Why a device may decline.
OTHER_HELPER = "other_helper"
LOW_MINIMUMS = "low_minimums"


def helpers_of(pinned: str | None, policies: Sequence[Policy]) -> set[str]:
    """Return every helper that a device insists on. With two, it can answer nothing."""
    return set(filter(None, [pinned, *(policy.helper for policy in policies)]))


def objection_to_policy(
    in_force: Policy, pinned: str | None, policies: Sequence[Policy]
) -> Breach | None:
    """Say, before any charge, why no round under the policy in force would be answered."""
    if not (helpers := helpers_of(pinned, policies)):
        return None
    if helpers != {in_force.helper}:
        return Breach(OTHER_HELPER)
    is_enough = all(protects_as_well(in_force, policy) for policy in policies)
    return None if is_enough else Breach(LOW_MINIMUMS)


def objection_to_round(
    round_: RoundEntry, pinned: str | None, policies: Sequence[Policy]
) -> Breach | None:
    """Say why a round's offer, or its lack of one, will not do. An offer that lies raises."""
    helpers, offer = helpers_of(pinned, policies), round_.offer
    if offer is None:
        return Breach(OTHER_HELPER) if helpers else None
    if not helpers or not all(_is_signed(offer, helper) for helper in helpers):
        return Breach(OTHER_HELPER)
    terms = offer.terms
    if (terms.round, terms.policy, terms.bits) != (round_.id, round_.policy, round_.bits):
        raise VerificationError("the round carries an offer that the helper made for another")
    is_enough = all(protects_as_well(terms, policy) for policy in policies)
    return None if is_enough else Breach(LOW_MINIMUMS)


def sealer(
    round_: RoundEntry, opening: Opening, domains: Sequence[Domain], header: bytes
) -> Callable[[PrivateValue], bytes]:
    """Check the question and make the device's own draws. What is returned seals the answer."""
    bits, keep, key, randbelow = round_.bits, round_.keep, round_.key or b"", secrets.randbelow
    if round_.offer is None:
        asked = questions.parse_question(opening.question)
        questions.check_question(asked, domains, bits)
        return lambda value: value.answer(asked, bits, randbelow).seal(keep, randbelow, key, header)

    question = questions.parse_cell_question(opening.question)
    cells.check_cells(question, domains, bits)
    choice = randbelow(questions.choices(question))
    own = cells.cells_in(question, choice)
    drawn = questions.Question(tuple(cells.draw_probe(cell, randbelow) for cell in own))
    labels = b"".join(cells.label(cell, opening.metrics, opening.shapes, keep) for cell in own)
    terms = round_.offer.terms
    address = shares.Address(header, key, terms.key, terms.digest(), labels, choice)
    return lambda value: value.answer(drawn, bits, randbelow).seal_shares(keep, randbelow, address)


# The check is pure, so devices in one process may share its result.
_is_signed = lru_cache(maxsize=64)(HelperOffer.is_signed_by)
