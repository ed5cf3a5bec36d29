"""Prio3Count against the draft's own vectors."""

import io
import json
import os
import struct

import pytest

from protocol.wire import prio3

CONTEXT, KEY, NONCE = b"context", bytes(32), bytes(16)


@pytest.fixture
def vector(shared):
    return lambda name: json.loads((shared / "vectors/vdaf" / f"{name}.json").read_text())


def verified(test, report):
    """Return both sides' input shares, and whether they verify, checking the verifier shares."""
    context, key = bytes.fromhex(test["ctx"]), bytes.fromhex(test["verify_key"])
    leader, helper = map(bytes.fromhex, report["input_shares"])
    inputs = prio3.leader_input(leader), prio3.helper_input(context, helper)
    nonce = bytes.fromhex(report["nonce"])
    verifiers = [prio3.verifier_share(key, context, nonce, share) for share in inputs]
    assert [[share.hex() for share in verifiers]] == report["verifier_shares"]
    return inputs, prio3.is_valid(*verifiers)


@pytest.mark.parametrize("name", ["Prio3Count_0", "Prio3Count_2"])
def test_good_vectors(vector, name):
    test, totals = vector(name), [0, 0]
    for report in test["reports"]:
        context, random = bytes.fromhex(test["ctx"]), bytes.fromhex(report["rand"])
        shares = prio3.shard(context, report["measurement"], random)
        assert [share.hex() for share in shares] == report["input_shares"]
        inputs, is_valid = verified(test, report)
        assert is_valid
        assert [struct.pack("<Q", share[0]).hex() for share in inputs] == report["out_shares"]
        totals = [(t + share[0]) % prio3.MODULUS for t, share in zip(totals, inputs, strict=True)]
    assert [struct.pack("<Q", total).hex() for total in totals] == test["agg_shares"]
    assert prio3.unshard(*totals) == test["agg_result"]


@pytest.mark.parametrize("fault", ["gadget_poly", "helper_seed", "meas_share", "wire_seed"])
def test_bad_vectors(vector, fault):
    test = vector(f"Prio3Count_bad_{fault}")
    assert [verified(test, report)[1] for report in test["reports"]] == [False]


def test_the_xof_vector(vector):
    test = vector("XofTurboShake128")
    read = prio3.xof(*(bytes.fromhex(test[part]) for part in ("seed", "dst", "binder")))
    stream = (read(32) + read(16 * test["length"] - 32)).hex()
    assert stream == test["expanded_vec_field128"] and stream.startswith(test["derived_seed"])


@pytest.mark.parametrize("measurement", [0, 1, 2, 1000, prio3.MODULUS - 1])
def test_only_zero_and_one_verify_even_with_an_honest_proof(measurement):
    leader, helper = prio3.shard(CONTEXT, measurement, os.urandom(prio3.RANDOM_BYTES))
    inputs = prio3.leader_input(leader), prio3.helper_input(CONTEXT, helper)
    verifiers = [prio3.verifier_share(KEY, CONTEXT, NONCE, share) for share in inputs]
    assert prio3.is_valid(*verifiers) == (measurement < 2)


def test_words_outside_the_field_are_skipped_in_a_stream_and_refused_in_a_share():
    stream = io.BytesIO(struct.pack("<5Q", 1, prio3.MODULUS, 2**64 - 1, 2, 3))
    assert list(prio3.elements(stream.read, 3)) == [1, 2, 3]
    for share in (b"\xff" * prio3.LEADER_SHARE_BYTES, bytes(prio3.LEADER_SHARE_BYTES - 1)):
        with pytest.raises(prio3.InvalidShareError):
            prio3.leader_input(share)


@pytest.mark.parametrize("point", [1, prio3.MODULUS - 1])
def test_no_share_is_queried_where_the_wires_hold_the_measurement(monkeypatch, point):
    monkeypatch.setattr(prio3, "elements", lambda *_: [point])
    with pytest.raises(prio3.InvalidShareError):
        prio3.verifier_share(KEY, CONTEXT, NONCE, [1] * 6)
