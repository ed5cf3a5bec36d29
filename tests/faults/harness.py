"""Puts a fault into a job, checks the ledger, lets the job recover, and checks it again.

The seed fixes which faults are tried and when. Where a signal lands is up to the scheduler.
"""

import itertools
import random
import signal
import time
from collections import Counter
from contextlib import contextmanager

from ledger.formats.entries import EnrolEntry
from ledger.ledger import Ledger
from tests.faults import faults
from tests.faults.children import KILLED, Child, import_ahead
from tests.faults.jobs import JOBS, acknowledge
from tests.faults.world import AGE_BITS, World
from tests.support.postgres import shared_cluster

DAY_SECONDS = 86_400
_MOST_MISSES = 200
_LAZILY_IMPORTED = ("numpy.random.mtrand", "cryptography.hazmat.backends.openssl")


class Harness:
    """`counts` has the faults that took effect, by kind and job. A broken promise raises."""

    def __init__(self, home, engine, seed=0, shards=(1, 2)):
        import_ahead("ledger", "protocol", "bitmeter", *_LAZILY_IMPORTED)
        self.home, self.engine, self.random = home, engine, random.Random(seed)
        self.counts, self.checks = Counter(), 0
        self._shards = shards
        self._worlds, self._measured, self._names = {}, {}, itertools.count()

    def new_world(self):
        home = self.home / f"{self.engine}-{next(self._names)}"
        return World(home, self.engine, self.random.choice(self._shards))

    @contextmanager
    def job(self, kind, *, fresh=False):
        """Yield the next go at a job. The world of one that fails stays on disk."""
        world, number = self._worlds.pop(kind, None) or (self.new_world(), 0)
        if fresh and number:
            world.discard()
            world, number = self.new_world(), 0
        before = world.checks
        try:
            yield kind(world, number, self.random)
        except Exception as error:
            error.add_note(f"in {kind.name}, go {number}, in {world.home}")
            raise
        self.checks += world.checks - before
        if number + 1 < kind.goes_a_world and not world.clock_was_ahead:
            self._worlds[kind] = world, number + 1
        else:
            world.discard()

    def measure(self, name):
        """Return a job's seconds and number of writes, with no fault."""
        if name not in self._measured:
            with self.job(JOBS[name], fresh=True) as job:
                child = job.world.hear(Child(job.act, faults.counting).require(0))
                job.world.check(settled=True)
            self._measured[name] = [child.seconds, len(child.journal.read("write"))]
        return self._measured[name]

    def attempt(self, name, label, arrange, codes=(0, 2), *, fresh=False, ahead=False):
        """Run a job under one of `faults`, and return the child."""
        with self.job(JOBS[name], fresh=fresh) as job:
            child = job.world.hear(Child(job.act, arrange).require(*codes))
            assert child.code != 2 or "error: " in child.printed, child.printed
            job.world.clock_was_ahead = ahead
            job.look()
            job.recover()
        self.counts[label, name] += bool(child.code or child.struck)
        return child

    def every_write(self, name, moment, *, die=False):
        """Fail or die at each write of a job in turn, until there is no further write."""
        fault, label = (faults.death_at_write, "death") if die else (faults.failed_write, "failure")
        codes = (0, KILLED) if die else (0, 2)
        label, number = f"{label} at a write", 0
        while self.attempt(name, label, fault(number, moment), codes, fresh=True).struck:
            number += 1
        return number

    def at_random_moments(self, name, count, label, strike, codes):
        """Call `strike(child)` partway through a job, until it has ended `count` of them early."""
        measured, misses = self.measure(name), 0
        for _ in range(count):
            while True:
                with self.job(JOBS[name]) as job:
                    child = Child(job.act)
                    time.sleep(self.random.random() * measured[0])
                    strike(child)
                    job.world.hear(child.require(0, *codes))
                    job.look()
                    job.recover()
                # Follows the machine's load, so that about one strike in six comes too late.
                measured[0] *= 1.03 if child.code else 0.86
                if child.code:
                    break
                assert (misses := misses + 1) < _MOST_MISSES + count, "the strikes never land"
            self.counts[label, name] += 1

    def kills(self, name, count):
        self.at_random_moments(name, count, "SIGKILL", Child.end, [KILLED])

    def interrupts(self, name, count):
        self.at_random_moments(name, count, "Ctrl-C", lambda c: c.send(signal.SIGINT), [130])

    def database_crashes(self, name, count):
        def crash(child):
            shared_cluster().stop(crash=True)
            child.wait()
            shared_cluster().start()

        self.at_random_moments(name, count, "PostgreSQL crash", crash, [2])

    def any_write(self, name):
        return self.random.randrange(self.measure(name)[1])

    def locked(self, name, number=None):
        number = self.any_write(name) if number is None else number
        return self.attempt(name, "locked database", faults.locked_from(number))

    def read_only(self, name):
        return self.attempt(name, "read-only database", faults.read_only)

    def full_database(self, name, spare_pages):
        return self.attempt(name, "full database", faults.full_database(spare_pages))

    def io_error(self, name, size):
        return self.attempt(name, "write refused by the kernel", faults.file_size_limit(size))

    def clock_jump(self, name, seconds, number=None):
        """A jump of over 90 days must be refused, and so leave nothing for the audit to name."""
        arrange = faults.clock_jump(self.any_write(name) if number is None else number, seconds)
        ahead = 0 < seconds < 90 * DAY_SECONDS
        codes = (0,) if seconds < 0 else (0, 3) if ahead else (0, 2, 3)
        return self.attempt(name, "clock jump", arrange, codes, fresh=True, ahead=ahead)

    def race(self, *, clients=12, killed=0):
        """Eight processes enrol the same clients and ask for their bits, some dying as they do."""
        world = self.new_world()
        world.create()
        seeds = [self.random.random() for _ in range(8)]

        def racer(seed):
            def act(journal):
                ids = random.Random(seed).sample(range(clients), clients)
                with Ledger.open(world.folder) as ledger:
                    journal.add("ready")
                    while not (world.home / "go").exists():
                        time.sleep(0.002)
                    for start in range(0, clients, 3):
                        acknowledge(journal, ledger.request_many(ids[start : start + 3], "age"))

            return act

        racers = [Child(racer(seed)) for seed in seeds]
        deadline = time.monotonic() + 60
        while not all(r.journal.read("ready") for r in racers) and time.monotonic() < deadline:
            time.sleep(0.005)
        (world.home / "go").touch()
        for victim in racers[:killed]:
            time.sleep(self.random.random() * 0.03)
            victim.end()
        for number, child in enumerate(racers):
            world.hear(child.require(0, *[KILLED] * (number < killed)))
        logs = world.check(settled=True)
        enrolled = sum(isinstance(entry, EnrolEntry) for log in logs for entry in log.values())
        assert enrolled == clients, "a client was enrolled twice"
        told = sum(len(child.journal.read("grant")) for child in racers)
        assert told == len(world.grants), "two processes were given one grant"
        with Ledger.open(world.folder) as ledger:
            assert {ledger.budget(id_).spent.private_bits for id_ in range(clients)} == {AGE_BITS}
        assert killed or told == clients * AGE_BITS
        world.discard()
        self.checks += 1
        self.counts["race of eight", "request"] += 1
