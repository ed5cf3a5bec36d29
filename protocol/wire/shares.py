"""The payload under a helper: each bit is a Prio3Count report, with one share sealed to each server.

    nonce | HPKE(choice, the leader's shares) | HPKE(the helper's shares)

The helper's part opens only under the labels of the cells that the device really answered.
"""

import os
from collections.abc import Sequence
from typing import NamedTuple

from ledger.formats.entries import RoundEntry
from protocol.wire import prio3, sealing

CHOICE_BYTES = 8


class Address(NamedTuple):
    """Where a report goes, and what it is bound to. `labels` has one for each bit, end to end."""

    header: bytes
    leader_key: bytes
    helper_key: bytes
    offer: bytes  # The offer's hash.
    labels: bytes
    choice: int


def sealed_bytes(bits: int) -> int:
    """Return the size of every payload of this many bits."""
    return _helper_start(bits) + sealing.OVERHEAD_BYTES + bits * prio3.SEED_BYTES


def payload_size(round_: RoundEntry) -> int:
    """Return the size of every payload in a round, with a helper or without."""
    return sealed_bytes(round_.bits) if round_.offer else sealing.SEALED_BYTES


def contexts(offer: bytes, bits: int) -> list[bytes]:
    """Return the Prio3 context of each bit, given the offer's hash."""
    return [b"bitmeter/share/v1\n%b%c" % (offer, place) for place in range(bits)]


def seal(bits: Sequence[int], address: Address) -> bytes:
    """Split each bit with randomness of its own, and encrypt the shares."""
    nonce = os.urandom(prio3.NONCE_BYTES)
    leader, helper = address.choice.to_bytes(CHOICE_BYTES), b""
    for bit, context in zip(bits, contexts(address.offer, len(bits)), strict=True):
        leader_share, helper_share = prio3.shard(context, bit, os.urandom(prio3.RANDOM_BYTES))
        leader, helper = leader + leader_share, helper + helper_share
    header, labels = address.header, address.labels
    return (
        nonce
        + sealing.encrypt(leader, address.leader_key, _leader_info(header, nonce))
        + sealing.encrypt(helper, address.helper_key, _helper_info(header, nonce, labels))
    )


def nonce_of(sealed: bytes) -> bytes:
    """Return the nonce that all of a payload's bits share."""
    return sealed[: prio3.NONCE_BYTES]


def leader_part(sealed: bytes, bits: int, header: bytes) -> tuple[bytes, bytes]:
    """Return the HPKE info and ciphertext of the leader's shares."""
    return _leader_info(header, nonce_of(sealed)), sealed[prio3.NONCE_BYTES : _helper_start(bits)]


def helper_part(sealed: bytes, bits: int, header: bytes, labels: bytes) -> tuple[bytes, bytes]:
    """Return the HPKE info and ciphertext of the helper's shares."""
    return _helper_info(header, nonce_of(sealed), labels), sealed[_helper_start(bits) :]


def pieces(data: bytes, size: int) -> list[bytes]:
    """Cut shares or labels that lie end to end."""
    return [data[start : start + size] for start in range(0, len(data), size)]


def _helper_start(bits: int) -> int:
    leader = sealing.OVERHEAD_BYTES + CHOICE_BYTES + bits * prio3.LEADER_SHARE_BYTES
    return prio3.NONCE_BYTES + leader


def _leader_info(header: bytes, nonce: bytes) -> bytes:
    return header + b"L" + nonce


def _helper_info(header: bytes, nonce: bytes, labels: bytes) -> bytes:
    return header + b"H" + nonce + labels
