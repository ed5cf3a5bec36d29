"""A leader that takes each step of a round by hand, and so can take any of them wrongly."""

import os

from ledger.budget.cost import Cost
from ledger.formats.entries import report_header
from ledger.formats.ids import random_id
from ledger.formats.units import HOUR
from ledger.shard import sealed_rounds
from protocol.aggregation import helper_calls as calls
from protocol.aggregation.interface import Minimums
from protocol.coordinator.tickets import Issuer
from protocol.wire import cells, prio3, sealing, shares
from protocol.wire.questions import Above, CellQuestion, Value, WholeCell, format_question
from protocol.wire.ticket import Opening, shapes_digest


def cell(threshold):
    return WholeCell(os.urandom(16), Above(Value(), threshold))


OLD, NEVER = cell(50), cell(127)


class Rogue:
    """One shard, and a real device for each age. The first is the victim."""

    def __init__(self, pair, ages):
        self.pair, self.ledger, self.helper = pair, pair.ledger, pair.helper()
        self.devices = pair.bench(len(ages)).devices
        self.clients = list(self.devices)
        self.victim, self.ages = self.clients[0], dict(zip(self.clients, ages, strict=True))

    def open(self, bits=1, with_offer=True, change=lambda offer: offer):
        return RogueRound(self, bits, with_offer, change)


class RogueRound:
    def __init__(self, leader, bits, with_offer, change):
        self.leader, self.bits, self.id, self.secret = leader, bits, random_id(), os.urandom(32)
        policy, [self.shard] = leader.ledger.policy, leader.ledger.shards
        self.shapes = shapes_digest([policy.metric("age")])
        self.cost, self.key = (
            Cost.of(policy, "age", bits=bits),
            sealing.public_round_key(self.secret),
        )
        deadline, digest = leader.ledger.now() + HOUR, policy.digest()
        self.request = calls.OfferRequest(
            self.id, digest, bits, os.urandom(32), Minimums(1, 1), deadline
        )
        offer = change(leader.helper.offer(self.request)) if with_offer else None
        self.offer, self.index = offer and offer.terms, self.shard.view().size
        terms = self.id, random_id(), self.cost, self.key, deadline, digest, offer
        assert sealed_rounds.open_round(self.shard, *terms)
        self.cells, self.payloads, self.outputs, self.valid = {}, {}, {}, {}

    def header(self, client):
        return report_header(self.shard.origin, self.id, client)

    def labels(self, asked):
        return b"".join(cells.label(c, ("age",), self.shapes, self.cost.noise.keep) for c in asked)

    def tickets(self, questions):
        openings = {
            client: Opening(os.urandom(32), ("age",), self.shapes, format_question(question))
            for client, question in questions.items()
        }
        with sealed_rounds.granting(self.shard, self.id, list(questions)) as granting:
            grants = granting.decide({name: each.commitment() for name, each in openings.items()})
        sizes = {client: self.leader.devices[client].trust.size for client in questions}
        return Issuer(self.shard).tickets(grants, openings, sizes)

    def ask(self, victim, others):
        self.ask_each([victim] + [others] * (len(self.leader.clients) - 1))

    def ask_each(self, cells_of_each):
        """Put these cells to the devices in turn, skipping any that is given None."""
        leader = self.leader
        asked = {c: own for c, own in zip(leader.clients, cells_of_each, strict=False) if own}
        tickets = self.tickets({client: CellQuestion(tuple(own)) for client, own in asked.items()})
        reports = [
            leader.devices[c].answer(tickets[c], {"age": leader.ages[c]}.get, leader.ledger.now())
            for c in asked
        ]
        assert set(sealed_rounds.record(self.shard, self.id, reports, shares.payload_size)) == {
            "accepted"
        }
        self.cells |= asked
        self.payloads |= {report.client: report.sealed for report in reports}

    def make_up(self, client, asked):
        """Seal zeros as if from this client, and return it."""
        keys = self.key, self.offer.key, self.offer.digest()
        address = shares.Address(self.header(client), *keys, self.labels(asked), 0)
        self.cells[client], self.payloads[client] = asked, shares.seal([0] * self.bits, address)
        return client

    def inputs(self, client):
        part = shares.leader_part(self.payloads[client], self.bits, self.header(client))
        [plain] = sealing.decrypt_all(self.secret, [part])
        pieces = shares.pieces(plain[shares.CHOICE_BYTES :], prio3.LEADER_SHARE_BYTES)
        return list(map(prio3.leader_input, pieces))

    def submitted(self, client):
        sealed, inputs = self.payloads[client], self.inputs(client)
        self.outputs[client] = [share[0] for share in inputs]
        verifiers = b"".join(
            prio3.verifier_share(self.request.verify_key, context, shares.nonce_of(sealed), share)
            for context, share in zip(
                shares.contexts(self.offer.digest(), self.bits), inputs, strict=True
            )
        )
        return calls.Submitted(client, sealed, self.labels(self.cells[client]), verifiers)

    def submit(self, reports):
        sizes = (self.shard.view().size,)
        return self.leader.helper.verify(calls.VerifyRequest(self.id, sizes, tuple(reports)))

    def verify(self, clients=None):
        reports = [self.submitted(client) for client in clients or self.payloads]
        verdicts = self.submit(reports)
        for report, is_valid in zip(reports, verdicts, strict=True):
            if is_valid:
                self.valid[report.client] = report.labels, self.outputs[report.client]
        return verdicts

    def collect(self, without=()):
        """Return the count of each cell that the helper gives its share of."""
        request = calls.CollectRequest(self.id, (self.shard.view().size,), tuple(without))
        self.collected = collected = self.leader.helper.collect(request)
        counted = [half for client, half in self.valid.items() if client not in without]
        _, sums = calls.sum_cells(counted, collected.minimums.cell)
        named = {self.labels([c]): c for asked in self.cells.values() for c in asked}
        return {named[c.label]: prio3.unshard(sums[c.label], c.share) for c in collected.cells}
