"""The service's own parts and real devices, stepped by the test with the clock in its hands."""

from bitmeter.service import Schedules, Settings
from bitmeter.service.core import Service
from ledger.formats.units import DAY
from ledger.util.clock import system_clock
from tests.protocol.test_collections import Visited

# A Monday's midnight in UTC, long enough ago for a test to move on without outrunning an auditor.
MONDAY = (system_clock() - 400 * DAY) // (7 * DAY) * 7 * DAY + 4 * DAY


def write_schedules(folder, *lines):
    """Write a schedule file with one line for each schedule. The first is on line 3."""
    path = folder / "schedules.yaml"
    body = "".join(f"\n  {line}" for line in lines) or " {}"
    path.write_text(f"version: 1\nschedules:{body}\n")
    return path


class Platform:
    def __init__(self, ledger, clock, devices=30, attributes=None):
        self.ledger, self.clock = ledger, clock
        self.fleet = Visited(ledger, devices, attributes)
        self.schedules = Schedules(ledger)
        self.restart()

    def restart(self):
        self.service = Service(self.ledger, Settings())
        self.queries = self.service.queries
        self.fleet.coordinator = self.queries.coordinator

    def apply(self, *lines, **options):
        path = write_schedules(self.ledger.folder.path.parent, *lines)
        return self.schedules.apply(path, **options)

    def step(self, at=None):
        if at is not None:
            assert at >= self.clock.time
            self.clock.time = at
        for _ in range(2):
            self.service.runner.step()

    def visit(self, numbers=None, value=lambda number: 40):
        """Have devices answer all that is open, and return how many answers they gave."""
        fleet, answers = self.fleet, 0
        for query in self.service.runner.current():
            fleet.state, fleet.audience = query.collection, query.audience
            answers += fleet.visit(numbers or range(len(fleet.clients)), value)
        return answers

    def status(self, name="daily"):
        return {each.name: each for each in self.schedules.all()}[name]

    def states(self):
        """Every query's state, by its period."""
        states = self.queries.coordinator.queries
        return sorted([*states.running(), *states.ended()], key=lambda each: each.collection.start)

    def periods(self):
        """The periods that were not cancelled, counted from MONDAY."""
        kept = [state.collection for state in self.states() if state.status != "cancelled"]
        return [(each.start - MONDAY, each.end - MONDAY) for each in kept]
