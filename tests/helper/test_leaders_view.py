"""All that the leader stores or receives is alike for two fleets with the same tallies.

In one fleet the first half of the clients answer 1, and in the other the second half do. The leader's
view is split into what is random and what is not. The second must be equal. In the first, no bit may
differ in frequency between the fleets, for either half. One server fails the same test.
"""

import sqlite3
from contextlib import closing

import msgspec
import numpy as np
import pytest

from bitmeter.api.local_helper import open_local
from ledger.formats.entries import ReceiptEntry, report_header
from protocol.aggregation.two_servers import verify_key
from protocol.wire import prio3, sealing, shares
from tests.support.ledgers import Clock, entries

HALF = 100
# A fair bit's frequency differs by this much between two groups of 100 once in 10^12.
MOST_DIFFERENCE = 0.5


class Tap:
    """Records each reply of the helper."""

    def __init__(self):
        self.replies = []

    def open(self, *arguments):
        self.helper = open_local(*arguments)
        return self

    def __getattr__(self, call):
        def through(request):
            self.replies.append((call, getattr(self.helper, call)(request)))
            return self.replies[-1][1]

        return through


def shape(value):
    """Keep what is not random: structure, lengths, counts and verdicts."""
    if isinstance(value, dict):
        return {name: shape(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [shape(part) for part in value]
    if isinstance(value, int) and value > 2**42:
        return "a field element"
    return len(value) if isinstance(value, str | bytes) else value


def stored(ledger):
    """Return the shape of every row in the leader's database, and its folder's files."""
    with closing(sqlite3.connect(ledger.folder.path / "ledger.db")) as database:
        names = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        tables = {name: database.execute(f"SELECT * FROM {name}").fetchall() for (name,) in names}
    # These three are laid out by random pseudonyms.
    counts = {name: len(tables.pop(name)) for name in ("links", "tickets", "spends")}
    rows = {name: sorted(map(str, shape(table))) for name, table in tables.items()}
    return counts, rows, len(list(ledger.folder.path.rglob("*")))


def view(made, ones_first):
    """Run a round, and return the leader's view: what is fixed, and a row of bytes a client."""
    tap, ledger = Tap(), made.ledger
    bench = made.bench(2 * HALF, tap.open)
    round_ = bench.start(method="rounding", find_range=False).round
    secret, tickets = (ledger.folder.round_keys / round_.id).read_bytes(), bench.tickets()
    reports = [
        device.answer(tickets[client], {"age": 127 * ((n < HALF) == ones_first)}.get, ledger.now())
        for n, (client, device) in enumerate(bench.devices.items())
    ]
    bench.coordinator.submit(reports)
    fixed = [stored(ledger)]
    receipts = {each.client: each.sealed + each.sig for each in entries(ledger, ReceiptEntry)}
    rows = [r.sealed + receipts[r.client] + opened(ledger, round_, secret, r) for r in reports]
    fixed += [bench.close().estimate.estimate, stored(ledger)]
    fixed += shape(msgspec.to_builtins(tap.replies, builtin_types=[bytes]))
    return fixed, np.unpackbits(np.frombuffer(b"".join(rows), np.uint8)).reshape(2, HALF, -1)


def opened(ledger, round_, secret, report):
    """Return all that the leader's keys make of a report."""
    header = report_header(ledger.shards[0].origin, round_.id, report.client)
    if round_.offer is None:
        return sealing.decrypt_all(secret, [(header, report.sealed)])[0]
    [plain] = sealing.decrypt_all(secret, [shares.leader_part(report.sealed, 1, header)])
    [context], nonce = shares.contexts(round_.offer.terms.digest(), 1), report.sealed[:16]
    share = prio3.leader_input(plain[shares.CHOICE_BYTES :])
    return plain + prio3.verifier_share(verify_key(secret), context, nonce, share)


@pytest.mark.slow
@pytest.mark.parametrize("has_helper", [True, False])
def test_two_fleets_with_the_same_tallies_look_alike_only_with_a_helper(pair, has_helper):
    views, start = [], Clock()()
    for ones_first in (True, False):
        made = pair(clock=Clock(start))
        if not has_helper:
            made.change_policy(helper=None)
        views.append(view(made, ones_first))
    (fixed, bits), (other_fixed, other_bits) = views
    assert fixed == other_fixed and fixed[1] == pytest.approx(63.5)
    difference = np.abs(bits.mean(axis=1) - other_bits.mean(axis=1)).max()
    assert difference < MOST_DIFFERENCE if has_helper else difference == 1
