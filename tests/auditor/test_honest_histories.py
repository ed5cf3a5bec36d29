"""Whatever befalls an honest ledger, its audit passes.

Each history runs real queries. Before any write to any shard, time may pass, another process may
change the policy (and die before every shard has it), and the coordinator's own process may die.
"""

import os
import random
import threading
from contextlib import contextmanager, suppress

import pytest

from bitmeter import audit
from ledger.formats import canonical
from ledger.formats.entries import CloseEntry, PolicyEntry, RoundEntry
from ledger.formats.report import Report
from ledger.formats.units import DAY, HOUR, MINUTE, SECOND
from ledger.ledger import Ledger
from protocol.coordinator.coordinator import Coordinator
from protocol.fleet import Fleet
from protocol.query import Query
from tests.support.devices import Bench
from tests.support.ledgers import Clock, make_ledger, policy

HISTORIES = 200 if os.environ.get("BITMETER_LONG") else 8
CLIENTS = 12
STEPS = 30
STEPS_BETWEEN_AUDITS = 5


class Crash(BaseException):
    """The process dies. It is no Exception, so that no handler can tidy up."""


def before_each_write(ledger, interrupt):
    """Call `interrupt` with the shard's number whenever a write begins and no other is under way."""
    writing = []

    def wrap(number, begin):
        @contextmanager
        def transaction():
            if threading.current_thread() is not threading.main_thread():
                with begin() as opened:  # The store's own housekeeping is left in peace.
                    yield opened
                return
            if not writing:
                interrupt(number)
            writing.append(number)
            try:
                with begin() as opened:
                    yield opened
            finally:
                writing.pop()

        return transaction

    for number, shard in enumerate(ledger.shards):
        shard.store.transaction = wrap(number, shard.store.transaction)


def some_policy(rng):
    cohort, cell = rng.choice([2, 3, 3, 5, 11]), rng.choice([1, 2, 4, 6, 10])
    bits = rng.choice([0, 2, *[50] * 8])
    top = f"min_cohort: {cohort}\nmin_reports_per_cell: {cell}"
    return policy(f"{{window: 24h, private_bits: {bits}}}", top=top)


class History:
    def __init__(self, rng, clock, ledger, administrator):
        self.rng, self.clock, self.ledger, self.administrator = rng, clock, ledger, administrator
        self.bench = Bench(ledger, CLIENTS)
        self.calm = False
        before_each_write(ledger, self.interrupt)
        before_each_write(administrator, self.interrupt_administrator)

    def interrupt(self, _):
        if self.calm:
            return
        if self.rng.random() < 0.05:
            self.clock.move(self.rng.choice([1, SECOND, 11 * MINUTE]))
        if self.rng.random() < 0.08:
            self.change_policy()
        if self.rng.random() < 0.05:
            raise Crash

    def interrupt_administrator(self, shard):
        if shard and self.rng.random() < 0.4:
            raise Crash

    def change_policy(self):
        with suppress(Crash):
            self.administrator.apply_policy(some_policy(self.rng), allow_looser=True)

    def step(self):
        coordinator = Coordinator(self.ledger)  # A new process knows only what was stored.
        running = coordinator.queries.running()
        if not running:
            actions = [self.start] * 9 + [self.run_fleet, self.meter, self.wait]
        else:
            actions = [self.ask] * 9 + [self.close, self.wait, self.meter, self.cancel]
        with suppress(Crash):
            self.rng.choice(actions)(coordinator, running and running[0])

    def query(self):
        return Query(metrics=("age",), bits_per_client=self.rng.choice([1, 1, 2]))

    def start(self, coordinator, _):
        round_time = self.rng.choice([HOUR, DAY])
        if not coordinator.start(self.query(), self.bench.devices, round_time=round_time).round:
            self.change_policy()  # It was refused, and so would the next be.

    def ask(self, coordinator, state):
        """Some devices never turn up, and some are charged and never report."""
        devices, turnout = self.bench.devices, self.rng.choice([0.4, 0.8, 1])
        present = [client for client in devices if self.rng.random() < turnout]
        tickets = coordinator.tickets(
            state.id, {each: devices[each].trust.size for each in present}
        )
        reports = []
        for client, ticket in tickets.items():
            device = devices[client]
            device.follow_policy(canonical.encode(self.ledger.policy), owner_consents=True)
            answer = device.answer(ticket, lambda _: 34, self.clock())
            if isinstance(answer, Report) and self.rng.random() < 0.9:
                reports.append(answer)
        coordinator.submit(reports)
        if self.rng.random() < 0.7:
            self.close(coordinator, state)

    def close(self, coordinator, state):
        coordinator.advance(state.id, close=state.round and state.round.id)

    def cancel(self, coordinator, state):
        coordinator.cancel(state.id)

    def wait(self, *_):
        self.clock.move(self.rng.choice([HOUR, DAY - HOUR, 3 * DAY]))

    def meter(self, *_):
        self.ledger.request_many([str(number) for number in range(4)], "height")

    def run_fleet(self, *_):
        ids = [f"fleet-{number}" for number in range(CLIENTS)]
        Fleet(self.ledger).run(self.query(), ids, [range(CLIENTS)])

    def recover(self):
        self.calm = True
        self.clock.move(2 * DAY)
        coordinator = Coordinator(self.ledger)
        for state in coordinator.queries.running():
            coordinator.advance(state.id)


def closes_in(ledger):
    """Yield how shard 0's rounds ended, to show that the histories are not idle."""
    opened, last_policy = {}, 0
    for index, entry in ledger.views()[0].entries():
        if isinstance(entry, RoundEntry):
            opened[index] = last_policy
        elif isinstance(entry, PolicyEntry):
            last_policy = index
        elif isinstance(entry, CloseEntry) and entry.reports:
            yield "used" if entry.used else "withheld"
            yield "same policy" if opened[entry.round] == last_policy else "new policy"


def audit_history(seed, folder):
    rng, clock, state = random.Random(seed), Clock(), folder.with_suffix(".state")
    with (
        make_ledger(folder, some_policy(rng), shards=1 + seed % 2, clock=clock) as ledger,
        Ledger.open(folder, clock=clock) as administrator,
    ):
        history = History(rng, clock, ledger, administrator)
        for step in range(STEPS):
            history.step()
            if step % STEPS_BETWEEN_AUDITS == 0:
                assert audit(ledger, state=state, meter_tables=False).findings == [], (seed, step)
        history.recover()
        whole = audit(ledger)
        assert (whole.findings, whole.unverified) == ([], []), seed
        return set(closes_in(ledger))


@pytest.mark.slow
def test_an_honest_history_passes_midway_and_at_its_end(tmp_path):
    # Pseudonyms and deals are not seeded, so a run goes on until it has met every kind of close.
    unmet = {"used", "withheld", "same policy", "new policy"}
    for seed in range(10 * HISTORIES):
        unmet -= audit_history(seed, tmp_path / str(seed))
        if seed + 1 >= HISTORIES and not unmet:
            break
    assert not unmet
