"""Vectors of signatures, signed requests and sealed payloads."""

import hashlib
import hmac
from base64 import b64decode
from unittest import mock

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from nacl import bindings

from bitmeter.remote.credentials import sign_request
from ledger.errors import VerificationError
from ledger.formats import signing
from ledger.formats.entries import report_header
from ledger.formats.signing import format_base64 as b64
from protocol.wire import sealing, shares

PRIME = 2**255 - 19
ORDER = 2**252 + 27742317777372353535851937790883648493
IDENTITY = (1).to_bytes(32, "little")
OF_ORDER_EIGHT = bytes.fromhex("c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a")
ORIGIN = "example.org/log"


def _times_base(scalar):
    return bindings.crypto_scalarmult_ed25519_base_noclamp(scalar.to_bytes(32, "little"))


def _crafted(rng, key, secret, commitment, nonce, *, cancels_torsion=True, excess=0):
    """Sign with any key and commitment, over a message whose challenge is, or is not, 0 mod 8."""
    while True:
        message = rng.randbytes(8)
        digest = hashlib.sha512(commitment + key + message).digest()
        challenge = int.from_bytes(digest, "little") % ORDER
        if (challenge % 8 == 0) == cancels_torsion:
            response = (nonce + challenge * secret) % ORDER + excess
            signature = commitment + response.to_bytes(32, "little")
            return {"key": b64(key), "message": b64(message), "signature": b64(signature)}


def signatures(rng, _):
    secret, nonce = rng.randrange(1, ORDER), rng.randrange(1, ORDER)
    key, point = _times_base(secret), _times_base(nonce)
    mixed_key, mixed_point = (
        bindings.crypto_core_ed25519_add(each, OF_ORDER_EIGHT) for each in (key, point)
    )
    identity_respelt = (PRIME + 1).to_bytes(32, "little")
    honest = _crafted(rng, key, secret, point, nonce)
    cases = {
        "honest": honest,
        "another message": honest | {"message": b64(b"another")},
        "a short signature": honest | {"signature": b64(b64decode(honest["signature"])[:63])},
        "a key off the curve": honest | {"key": b64((2).to_bytes(32, "little"))},
        "a scalar past the order": _crafted(rng, key, secret, point, nonce, excess=ORDER),
        "the identity as key": _crafted(rng, IDENTITY, 0, point, nonce),
        "the identity as key, spelt past the prime": _crafted(
            rng, identity_respelt, 0, point, nonce
        ),
        "a key of order 8": _crafted(rng, OF_ORDER_EIGHT, 0, point, nonce),
        "the identity as commitment": _crafted(rng, key, secret, IDENTITY, 0),
        "a commitment of order 8": _crafted(rng, key, secret, OF_ORDER_EIGHT, 0),
        "a commitment of mixed order": _crafted(rng, key, secret, mixed_point, nonce),
        "a key of mixed order, which the challenge cancels": _crafted(
            rng, mixed_key, secret, point, nonce
        ),
        "a key of mixed order, which only the cofactor cancels": _crafted(
            rng, mixed_key, secret, point, nonce, cancels_torsion=False
        ),
    }
    return [{"name": name, **case} for name, case in cases.items()]


def run_signature(case):
    try:
        signing.verify(*(b64decode(case[part]) for part in ("key", "message", "signature")))
    except VerificationError:
        return False
    return True


def requests(rng, _):
    for origin, route, body in (
        (ORIGIN, "grants", '{"size":7}'),
        ("b\xfccher.example", "poll", "{}"),
    ):
        yield {
            "seed": b64(rng.randbytes(32)),
            "origin": origin,
            "client": rng.randbytes(12).hex(),
            "time": 1_767_225_600_000,
            "path": f"/v1/device/{route}",
            "body": body,
        }


def run_request(case):
    secret, body = signing.new_secret(b64decode(case["seed"])), case["body"].encode()
    who = case["origin"], case["client"], case["time"]
    return sign_request(secret, *who, "POST", case["path"], body)


def _extract(suite, salt, label, material):
    return hmac.digest(salt, b"HPKE-v1" + suite + label + material, "sha256")


def _expand(suite, key, label, info, size):
    labelled = size.to_bytes(2) + b"HPKE-v1" + suite + label + info
    return hmac.digest(key, labelled + b"\x01", "sha256")[:size]


def _encrypt(plain, round_key, info, material):
    """RFC 9180 with an ephemeral key derived from `material`, which the library cannot be given."""
    kem, suite = b"KEM\x00\x20", b"HPKE\x00\x20\x00\x01\x00\x01"
    secret = _expand(kem, _extract(kem, b"", b"dkp_prk", material), b"sk", b"", 32)
    own = X25519PrivateKey.from_private_bytes(secret)
    encapsulated = own.public_key().public_bytes_raw()
    agreed = _extract(
        kem, b"", b"eae_prk", own.exchange(X25519PublicKey.from_public_bytes(round_key))
    )
    shared = _expand(kem, agreed, b"shared_secret", encapsulated + round_key, 32)
    context = b"\0" + _extract(suite, b"", b"psk_id_hash", b"")
    context += _extract(suite, b"", b"info_hash", info)
    master = _extract(suite, shared, b"secret", b"")
    key = _expand(suite, master, b"key", context, 16)
    nonce = _expand(suite, master, b"base_nonce", context, 12)
    return encapsulated + AESGCM(key).encrypt(nonce, plain, b"")


def _recipient(rng):
    secret = rng.randbytes(32)
    key, material = sealing.public_round_key(secret), rng.randbytes(32)
    return {"secret": b64(secret), "key": b64(key), "ephemeral": b64(material)}


def sealings(rng, _):
    for count, is_split in ((1, False), (64, False), (1, True), (3, True)):
        header = report_header(ORIGIN, rng.randbytes(12).hex(), rng.randbytes(12).hex())
        bits = [1, *(rng.randrange(2) for _ in range(count - 1))]
        case = {"header": header.decode(), "bits": bits, "row": rng.randrange(2**40)}
        case["leader"] = _recipient(rng)
        if is_split:
            case["helper"] = _recipient(rng)
            case["offer"] = b64(rng.randbytes(32))
            case["labels"] = [b64(rng.randbytes(32)) for _ in bits]
            case["random"] = [b64(rng.randbytes(size)) for size in (16, *[64] * count)]
        yield case


def run_sealing(case):
    recipients = {case[who]["key"]: case[who] for who in ("leader", "helper") if who in case}

    def encrypt(plain, key, info):
        recipient = recipients[b64(key)]
        sealed = _encrypt(plain, key, info, b64decode(recipient["ephemeral"]))
        assert sealing.decrypt_all(b64decode(recipient["secret"]), [(info, sealed)]) == [plain]
        return sealed

    header, key = case["header"].encode(), b64decode(case["leader"]["key"])
    with mock.patch.object(sealing, "encrypt", encrypt), mock.patch.object(shares, "os") as system:
        if "helper" not in case:
            answer = sum(bit << place for place, bit in enumerate(case["bits"]))
            return b64(sealing.seal(answer, case["row"], key, header))
        system.urandom.side_effect = map(b64decode, case["random"])
        helper = b64decode(case["helper"]["key"]), b64decode(case["offer"])
        labels = b"".join(map(b64decode, case["labels"]))
        return b64(
            shares.seal(case["bits"], shares.Address(header, key, *helper, labels, case["row"]))
        )
