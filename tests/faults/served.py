"""Killing the service, or a device, in the middle of a query that must still come out whole."""

import itertools
import signal
import socket
import time
from contextlib import ExitStack
from functools import partial

from bitmeter.remote import Client, RemoteDevice
from bitmeter.service import Tokens, enrolment_tokens
from ledger.formats.entries import GrantEntry
from ledger.ledger import Ledger
from protocol.query import Query
from tests.faults.children import KILLED, Child, command, import_ahead
from tests.faults.jobs import Job, acknowledge

CROWD = 5
_PATIENCE = 120
_FLAGS = ("--poll-interval", 0.05, "--device-rate", 1e6, "--address-rate", 1e6)
_ROLES = ("analyst", "meter")


class Served(Job):
    """One query to a crowd of devices and a enrolling_device, while another service uses the meter."""

    name, goes_a_world = "served", 10

    def prepare(self):
        super().prepare()
        world = self.world
        self.values = world.home / "values.json"
        self.values.write_text('{"height": 90}')
        self.hold = world.home / "hold"  # While it exists, the crowd leaves a round unanswered.
        self.enrolling_device = f"enrolling_device-{self.number}"
        with Ledger.open(world.folder) as ledger:
            ids = [self.enrolling_device, *(range(CROWD) if self.number == 0 else ())]
            self.invitation, *self.invitations = enrolment_tokens(ledger, ids)
            self.tokens = {r: Tokens(ledger).create(r, f"{r}-{self.number}")[0] for r in _ROLES}

    def play(self, victim=None, wait=None):
        """Kill `victim` after `wait()`, if it is still at work. Returns whether so, and the time."""
        import_ahead("bitmeter.service", "uvicorn.protocols.http.auto", "uvicorn.lifespan.on")
        # The port stays this process's, so requests wait for the service and go nowhere else.
        with socket.create_server(("127.0.0.1", 0)) as self.listener, ExitStack() as stack:
            self.url = f"http://127.0.0.1:{self.listener.getsockname()[1]}"

            def start(act):
                stack.callback((child := Child(act)).end)
                return child

            acts = {"service": self.serve, "device": self.join_and_answer, "crowd": self.crowd}
            children = {"service": start(self.serve)}
            with self.client("analyst") as analyst:
                query = Query(metrics=("height",), method="rounding")
                self.query = analyst.start(query, clients=CROWD + 1, round_seconds=600).id
            children |= {name: start(acts[name]) for name in ("device", "crowd")}
            landed = False
            if victim:
                wait()
                landed = not children["device"].journal.read("done")
                self.world.hear(children[victim]).end()
                self.world.hear(children[victim].require(0, KILLED))
                self.hold.unlink(missing_ok=True)
                if victim == "service":  # Otherwise the log is still moving.
                    self.world.check()
                children[victim] = start(acts[victim])
            for name in ("device", "crowd"):
                self.world.hear(children[name].require(0))
            children["service"].send(signal.SIGTERM)
            self.world.hear(children["service"].require(0, -signal.SIGTERM))  # If just begun.
        logs = self.world.check(settled=True)
        metered = [
            entry
            for log in logs
            for entry in log.values()
            if isinstance(entry, GrantEntry) and not log[entry.round].query
        ]
        assert len(metered) == len(self.world.grants), "a retried request was charged again"
        return landed, children["device"].seconds

    def has_a_round(self):
        return any((self.world.folder / "keys/rounds").glob("*"))

    def client(self, role):
        return Client(self.url, self.tokens[role], patience=_PATIENCE)

    def serve(self, journal):
        socket.create_server = lambda *_, **__: self.listener
        return command("serve", self.world.folder, *_FLAGS)

    def join_and_answer(self, journal):
        home, key = self.world.home / self.enrolling_device, self.world.folder / "log.vkey"
        code = command("device", "enrol", home, self.url, "--token", self.invitation, "--key", key)
        with self.client("analyst") as analyst:
            while code == 0 and analyst.status(self.query).result is None:
                code = command("device", "answer", home, "--values", self.values)
        journal.add("done")
        return code

    def crowd(self, journal):
        homes = [self.world.home / f"device-{number}" for number in range(CROWD)]
        key = self.world.folder / "log.vkey"
        for home, token in zip(homes, self.invitations, strict=False):
            RemoteDevice.enrol(home, self.url, token, key=key, patience=_PATIENCE).close()
        devices = [RemoteDevice(home, url=self.url, patience=_PATIENCE) for home in homes]
        analyst, meter = map(self.client, _ROLES)
        for turn in itertools.count():
            if result := analyst.status(self.query).result:
                assert result.reports == result.granted == CROWD + 1, result
                assert result.estimate is not None, result
                return
            acknowledge(journal, meter.authorise([f"metered-{self.number}-{turn // 4}"], "age"))
            for device in devices:
                if not (self.hold.exists() and self.has_a_round()):
                    device.poll({"height": 90})
            time.sleep(0.01)


def kills(harness, victim, count):
    """Kill the "service" or a "device" `count` times, each during a query of its own."""
    with harness.job(Served) as job:
        seconds = job.play()[1]
    while count:
        delay = harness.random.random() * seconds
        with harness.job(Served) as job:
            landed = job.play(victim, partial(time.sleep, delay))[0]
        seconds *= 1.03 if landed else 0.86
        count -= landed
        harness.counts["SIGKILL", victim] += landed


def kill_early(harness, victim):
    """Kill once a round has opened, before it can have ended. Returns whether that landed."""
    with harness.job(Served) as job:
        job.hold.touch()
        deadline = time.monotonic() + _PATIENCE

        def until_a_round_opens():
            while not job.has_a_round() and time.monotonic() < deadline:
                time.sleep(0.005)

        return job.play(victim, until_a_round_opens)[0]
