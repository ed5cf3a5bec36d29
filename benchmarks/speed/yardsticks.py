"""What people would use instead, and the least that the same work could cost."""

import hashlib
import json
import sqlite3
from contextlib import closing
from pathlib import Path

from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from benchmarks.speed.figures import seconds

SPENDS_EACH = 100
_MESSAGE = bytes(128)


def opendp_rate(clients: int) -> float:
    """Return spends a second through OpenDP's privacy filter, one in memory for each client."""
    import opendp.prelude as dp

    dp.enable_features("contrib")
    answer = dp.m.make_randomized_response_bool(0.51)
    odometer = dp.c.make_fully_adaptive_composition(*answer.input_space, answer.output_measure)
    make_filter = dp.c.make_privacy_filter(odometer, d_in=1, d_out=100.0)

    def spend() -> None:
        for _ in range(clients):
            ask = make_filter(True)
            for _ in range(SPENDS_EACH):
                ask(answer)

    return clients * SPENDS_EACH / seconds(spend)


def diffprivlib_rate(clients: int) -> float:
    """Return spends a second through diffprivlib's accountant, one in memory for each client."""
    from diffprivlib import BudgetAccountant

    def spend() -> None:
        for _ in range(clients):
            accountant = BudgetAccountant(epsilon=100)
            for _ in range(SPENDS_EACH):
                accountant.spend(0.01, 0)

    return clients * SPENDS_EACH / seconds(spend)


def _synced_database(path: Path) -> sqlite3.Connection:
    database = sqlite3.connect(path)
    database.executescript(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
        "CREATE TABLE IF NOT EXISTS log (idx INTEGER PRIMARY KEY, body BLOB, hash BLOB)"
    )
    return database


def bare_loop_seconds(path: Path, count: int, batch: int) -> float:
    """Time writing JSON entries and their SHA-256 to SQLite, one synced commit a batch.

    It looks up no client, checks no budget, builds no tree and signs nothing.
    """

    def write(database: sqlite3.Connection) -> None:
        for start in range(0, count, batch):
            rows = []
            for number in range(start, start + batch):
                entry = {"client": f"{number:024x}", "kind": "grant", "round": 3, "time": 10**12}
                body = json.dumps(entry, sort_keys=True, separators=(",", ":")).encode()
                rows.append((body, hashlib.sha256(body).digest()))
            with database:
                database.executemany("INSERT INTO log (body, hash) VALUES (?, ?)", rows)

    with closing(_synced_database(path)) as database:
        return seconds(write, database)


def crypto_seconds(count: int = 10_000) -> tuple[float, float]:
    """Time, with `cryptography` on one core, one client's sign, verify, seal and open; and a verify."""
    signer, opener = Ed25519PrivateKey.generate(), X25519PrivateKey.generate()
    verifier, round_key = signer.public_key(), opener.public_key()
    suite = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_128_GCM)
    signature = signer.sign(_MESSAGE)

    def clients() -> None:
        for _ in range(count):
            verifier.verify(signer.sign(_MESSAGE), _MESSAGE)
            suite.decrypt(suite.encrypt(bytes(16), round_key, info=_MESSAGE), opener, info=_MESSAGE)

    def verifications() -> None:
        for _ in range(count):
            verifier.verify(signature, _MESSAGE)

    return seconds(clients) / count, seconds(verifications) / count
