"""The work that faults interrupt. Each job has a `prepare`, an `act` for a child, and a `recover`."""

import json
import shutil

from ledger.budget.cost import Cost
from ledger.budget.decisions import Grant, Request
from ledger.formats.entries import GrantEntry
from ledger.ledger import Ledger
from protocol.coordinator.coordinator import Coordinator
from tests.faults.children import command
from tests.faults.world import AGE_BITS, policy_text
from tests.support.stores import sql

FLEET = 32  # The fewest for which a query has two rounds.


def acknowledge(journal, decisions):
    for decision in decisions:
        if isinstance(decision, Grant):
            journal.add("grant", (decision.client, decision.index))


class Job:
    """One go at a piece of work in a world. `number` counts the goes that the world has seen."""

    goes_a_world = 5

    def __init__(self, world, number, random):
        self.world, self.number, self.random = world, number, random
        self.prepare()

    def prepare(self):
        if self.number == 0:
            self.world.create()

    def look(self):
        """Check the world just as the fault left it."""
        self.world.check()

    def spend(self):
        with Ledger.open(self.world.folder) as ledger:
            ledger.request_many(range(self.number * 10, self.number * 10 + 50), "age")


class Init(Job):
    name, goes_a_world = "init", 1

    def prepare(self):
        pass

    def act(self, journal):
        stores = [word for store in self.world.stores for word in ("--store", store)]
        return command("init", self.world.folder, "--policy", self.world.policy_file, *stores)

    def look(self):
        self.made = (self.world.folder / "ledger.json").exists()
        if self.made:
            self.world.check()

    def recover(self):
        self.world.stores.reverse()  # The second attempt need not be like the first.
        self.world.run(self.act, 2 if self.made else 0)
        self.spend()
        self.world.check(settled=True)


class Run(Job):
    name = "run"

    def prepare(self):
        super().prepare()
        # A quarter of the fleet is new each time, so some clients enrol and some are refused.
        ids = [f"c{self.number * FLEET // 4 + n}" for n in range(FLEET)]
        self.world.fleet_ids.update(ids)
        self.table = self.world.home / "table.csv"
        self.table.write_text(
            "id,age\n" + "".join(f"{i},{self.random.randrange(99)}\n" for i in ids)
        )

    def act(self, journal, *flags):
        folder = self.world.folder
        options = ("--metric", "age", "--id", "id", "--method", "adaptive", "--json")
        return command("run", folder, self.table, *options, *flags)

    def recover(self):
        with Ledger.open(self.world.folder) as ledger:
            interrupted = Coordinator(ledger).queries.running()
        if interrupted and self.random.random() < 0.6:
            # After a jump of the clock, its round may have ended with too few reports.
            codes = (0, 3) if self.world.clock_was_ahead else (0,)
            printed = self.world.run(lambda j: self.act(j, "--resume"), *codes).printed
            result = json.JSONDecoder().raw_decode(printed)[0]
            assert result["query"] == interrupted[0].id
            if not self.world.clock_was_ahead:
                assert result["reports"] == result["granted"] == result["eligible"], result
        else:
            self.world.run(self.act, 0, 3)
        self.world.check(settled=True)


class Meter(Job):
    name = "request"

    def act(self, journal):
        with Ledger.open(self.world.folder) as ledger:
            cost = Cost.of(ledger.policy, "age")
            for batch in range(3):
                ids = range(self.number * 4 + batch, self.number * 4 + batch + 8)
                key = f"{self.number}-{batch}"
                acknowledge(journal, ledger.decide([Request(id_, cost, key) for id_ in ids]))

    def recover(self):
        self.world.run(self.act)
        logs = self.world.check(settled=True)
        logged = sum(isinstance(entry, GrantEntry) for log in logs for entry in log.values())
        assert logged == len(self.world.grants) >= AGE_BITS, "a retry was charged again"


class Apply(Job):
    name = "policy apply"

    def prepare(self):
        super().prepare()
        self.spend()
        self.world.policy_file.write_text(policy_text(f"policy-{self.number}"))

    def act(self, journal):
        return command("policy", "apply", self.world.folder, self.world.policy_file)

    def recover(self):
        self.world.run(self.act)
        self.world.check(settled=True)
        with Ledger.open(self.world.folder) as ledger:
            for shard in ledger.shards:
                with shard.snapshot() as now:
                    found = now.head.policy_serial, now.compiled_policy.policy.name
                assert found == (self.number + 2, f"policy-{self.number}")


class Export(Job):
    name = "export"

    def prepare(self):
        super().prepare()
        self.spend()
        self.out = self.world.home / "export"

    def act(self, journal):
        return command("export", self.world.folder, self.out)

    def look(self):
        super().look()
        if len(list(self.out.rglob("checkpoint"))) == len(self.world.stores):
            self.world.require_audit(self.out)

    def recover(self):
        self.world.run(self.act)
        self.world.require_audit(self.out, since=list(self.world.checkpoints))


class Backup(Job):
    name = "backup"

    def prepare(self):
        super().prepare()
        self.spend()
        self.out = self.world.home / "backup"
        shutil.rmtree(self.out, ignore_errors=True)

    def act(self, journal):
        return command("backup", self.world.folder, self.out)

    def recover(self):
        if not (self.out / "ledger.json").exists():
            self.world.run(self.act)
        self.world.require_audit(self.out, since=list(self.world.checkpoints))


class Repair(Job):
    name = "repair"

    def prepare(self):
        super().prepare()
        self.spend()
        self.world.check()
        with Ledger.open(self.world.folder) as ledger:
            for shard in range(len(ledger.shards)):
                damage = self.random.choice(["DROP TABLE", "DELETE FROM"])
                sql(ledger, f"{damage} clients", shard=shard)

    def act(self, journal):
        return command("repair", self.world.folder)

    def look(self):
        """The meter tables may still be damaged, and `recover` checks that nothing else is."""

    def recover(self):
        self.world.run(self.act)
        self.world.check(settled=True)


JOBS = {job.name: job for job in (Init, Run, Meter, Apply, Export, Backup, Repair)}
