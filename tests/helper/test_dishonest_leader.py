"""A leader that cheats, against the real helper and real devices.

Each attack is run twice: as it is, when it yields nothing, and with the check taken out.
"""

import hashlib
import os
import shutil
from contextlib import nullcontext

import pytest
from msgspec.structs import replace

from bitmeter.api.local_helper import open_local
from bitmeter.helper.folder import Memory
from bitmeter.helper.helper import CLOSE_TIME, Helper
from ledger.budget.meter import Breach
from ledger.errors import VerificationError
from ledger.formats import canonical, signing
from ledger.formats.entries import ReceiptEntry, RoundEntry, report_header
from ledger.formats.ids import random_id
from ledger.ledger import Ledger
from ledger.shard import sealed_rounds
from protocol.aggregation import helper_calls as calls
from protocol.aggregation.helper_calls import HelperRefused, HelperUnavailable
from protocol.aggregation.interface import Minimums
from protocol.wire import cells, prio3, sealing, shares
from protocol.wire.questions import Above, CellQuestion, Question, Value
from tests.support.ledgers import Clock, entries
from tests.support.rogue_leader import NEVER, OLD, Rogue, cell

COHORT, CELL = 6, 4


@pytest.fixture(params=[30, 70] if os.environ.get("BITMETER_LONG") == "1" else [70])
def age(request):
    """The victim's. Everyone else is 20."""
    return request.param


@pytest.fixture
def rogue(pair):
    def make(age=70, **options):
        made = pair(min_cohort=COHORT, min_reports_per_cell=CELL, **options)
        return Rogue(made, [age] + [20] * 7)

    return make


def switch_off(monkeypatch, check):
    monkeypatch.setattr(Helper, check, lambda *_: None)


def test_a_question_made_for_one_client_is_a_cell_of_one(rogue, monkeypatch, age):
    def attack():
        round_ = leader.open()
        round_.ask([OLD], [NEVER])
        assert all(round_.verify())
        return round_.collect()

    leader = rogue(age)
    assert attack() == {NEVER: 0}
    monkeypatch.setattr(Helper, "_least", lambda *_: Minimums(COHORT, 1))
    assert attack()[OLD] == (age > 50)


@pytest.mark.parametrize("known", [NEVER, replace(OLD, width=2), replace(OLD, salt=bytes(16))])
def test_a_report_cannot_be_moved_into_a_cell_whose_other_answers_are_known(
    rogue, monkeypatch, known
):
    def attack():
        round_ = leader.open()
        round_.ask([OLD], [known])
        round_.cells[leader.victim] = [known]
        return round_.verify()[0], round_.collect()

    leader = rogue()
    assert attack() == (False, {known: 0})
    monkeypatch.setattr(shares, "_helper_info", lambda header, nonce, labels: header + nonce)
    assert attack() == (True, {known: 1})


def test_a_label_covers_the_metric_its_range_the_noise_and_each_part_of_the_cell():
    usual = {"cell": OLD, "metrics": ("age", "height"), "shapes": bytes(32), "keep": 1}
    changes = [{}, {"metrics": ("height", "age")}, {"shapes": b"1" * 32}, {"keep": 2}]
    parts = {"salt": bytes(16), "probe": NEVER.probe, "width": 2, "coordinates": 2}
    changes += [{"cell": replace(OLD, **{name: part})} for name, part in parts.items()]
    assert len({cells.label(**usual | change) for change in changes}) == len(changes)


def test_two_full_cells_cannot_differ_by_one_client(rogue, monkeypatch, age):
    twin, filler = cell(50), cell(127)

    def attack():
        round_ = leader.open(bits=2)
        round_.ask([OLD, filler], [OLD, twin])
        assert all(round_.verify())
        sums = round_.collect()
        return sums[OLD] - sums[twin]

    leader, whole = rogue(age), calls.sum_cells
    assert attack() == 0

    def by_cell_alone(reports, min_cell):
        counts, sums = whole(reports, 1)
        full = [label for label in counts if counts[label] >= min_cell]
        return {label: counts[label] for label in full}, {label: sums[label] for label in full}

    monkeypatch.setattr(calls, "sum_cells", by_cell_alone)
    assert attack() == (age > 50)


def test_one_client_cannot_be_counted_twice_in_a_cell(rogue, monkeypatch):
    leader = rogue()
    with pytest.raises(VerificationError, match="twice in one cell"):
        leader.open(bits=2).ask([OLD, OLD], [OLD, OLD])
    monkeypatch.setattr(cells, "check_cells", lambda *_: None)
    round_ = leader.open(bits=2)
    round_.ask([OLD, OLD], [OLD, OLD])
    assert not any(round_.verify())


def test_a_report_cannot_be_moved_to_another_round(rogue, monkeypatch, age):
    leader = rogue(age)
    first, second = leader.open(), leader.open()
    first.ask([OLD], [OLD])
    second.ask(None, [OLD])
    moved = first.submitted(leader.victim)
    second.verify()
    with pytest.raises(HelperRefused, match="no receipt in this round"):
        second.submit([moved])

    switch_off(monkeypatch, "_require_receipted")
    judge, kept = Helper._judge, leader.helper._round(first.id)
    assert judge(leader.helper, leader.helper._round(second.id), [moved]) == [None]
    monkeypatch.setattr(Helper, "_judge", lambda self, _, reports: judge(self, kept, reports))
    assert second.submit([moved]) == [True]
    second.valid[leader.victim] = moved.labels, first.outputs[leader.victim]
    assert second.collect() == {OLD: age > 50}


def test_a_round_is_collected_once(rogue, monkeypatch, age):
    def attack(leader):
        round_ = leader.open()
        round_.ask([OLD], [OLD])
        round_.verify()
        everyone = round_.collect()[OLD]
        assert round_.collect()[OLD] == everyone
        leader.ledger.revoke("0")
        return everyone - round_.collect(without=[leader.victim])[OLD]

    with pytest.raises(HelperRefused, match="collected before"):
        attack(rogue(age))
    switch_off(monkeypatch, "_end")
    assert attack(rogue(age)) == (age > 50)


def test_noise_is_drawn_once_however_often_the_sums_are_asked_for(rogue):
    leader = rogue(tally_epsilon=10)
    round_ = leader.open()
    round_.ask([OLD], [OLD])
    round_.verify()
    first = round_.collect()
    leader.helper = leader.pair.helper()
    assert round_.collect() == first != {OLD: 1}


@pytest.mark.parametrize("claims_it_was_forgotten", [False, True])
def test_a_round_is_not_collected_without_one_client(rogue, monkeypatch, claims_it_was_forgotten):
    leader = rogue()
    round_ = leader.open()
    round_.ask([OLD], [OLD])
    round_.verify(leader.clients[1:])
    without = [leader.victim] if claims_it_was_forgotten else []
    with pytest.raises(HelperRefused, match="was left out"):
        round_.collect(without)
    switch_off(monkeypatch, "_require_everyone")
    assert round_.collect(without) == {OLD: 0}


@pytest.mark.parametrize("part", ["labels", "verifier_shares"])
def test_a_report_gets_one_verdict(rogue, monkeypatch, part):
    leader = rogue()
    round_ = leader.open()
    round_.ask([OLD], [OLD])
    honest = round_.submitted(leader.victim)
    changed = replace(honest, **{part: bytes(32)})
    assert round_.submit([changed]) == round_.submit([changed]) == [False]
    with pytest.raises(HelperRefused, match="submitted before"):
        round_.submit([honest])
    with pytest.raises(HelperRefused, match="two reports in one call"):
        round_.submit([changed, honest])
    monkeypatch.setattr(Memory, "verdicts", lambda *_: {})
    assert round_.submit([honest]) == [True]


def test_a_report_is_queried_at_one_point_since_two_would_give_its_bit(rogue, age):
    leader = rogue(age)
    round_ = leader.open()
    round_.ask([OLD], [OLD])
    with pytest.raises(HelperRefused, match="another offer"):
        leader.helper.offer(replace(round_.request, verify_key=os.urandom(32)))

    report, [context] = round_.submitted(leader.victim), shares.contexts(round_.offer.digest(), 1)
    part = shares.helper_part(report.sealed, 1, round_.header(leader.victim), report.labels)
    [seed] = sealing.decrypt_all(leader.helper.folder.round_keys.read(round_.id), [part])
    inputs = prio3.helper_input(context, seed), round_.inputs(leader.victim)[0]
    nonce, lines = shares.nonce_of(report.sealed), []
    for key in (bytes(32), b"1" * 32):
        [point] = prio3.elements(
            prio3.xof(key, prio3._QUERY_RANDOMNESS + context, b"\1" + nonce), 1
        )
        both = [prio3.verifier_share(key, context, nonce, share)[8:16] for share in inputs]
        lines.append((point, sum(int.from_bytes(half, "little") for half in both)))
    (one, wire_one), (two, wire_two) = lines
    slope = (wire_two - wire_one) * pow(two - one, -1, prio3.MODULUS)
    assert (wire_one - slope * (one + 1)) % prio3.MODULUS == (age > 50)


def test_a_cell_or_a_round_that_is_one_short_is_withheld(rogue, monkeypatch):
    def attack(in_cell, in_round):
        round_ = leader.open()
        round_.ask_each([[OLD]] * in_cell + [[NEVER]] * (in_round - in_cell))
        round_.verify()
        return round_.collect().get(OLD)

    leader = rogue()
    assert attack(CELL, COHORT) == 1
    assert attack(CELL - 1, 8) is attack(CELL, COHORT - 1) is None
    monkeypatch.setattr(Helper, "_least", lambda *_: Minimums(COHORT - 1, CELL - 1))
    assert attack(CELL - 1, 8) == attack(CELL, COHORT - 1) == 1


def test_minimums_are_the_strictest_of_the_policies_and_the_helpers_own(rogue):
    leader = rogue()
    round_ = leader.open()
    assert Minimums.of(round_.offer) == Minimums(COHORT, CELL)  # The leader asked for 1 and 1.
    round_.ask([OLD], [OLD])
    round_.verify()
    leader.pair.change_policy(min_cohort=9)
    leader.pair.change_policy(min_cohort=2, min_reports_per_cell=1)
    assert round_.collect() == {}
    views, own = lambda: nullcontext(leader.ledger.views()), Minimums(7, 5, 1000)
    leader.helper = Helper(leader.pair.home, views, own)
    assert Minimums.of(leader.open().offer) == own


@pytest.mark.parametrize("own", [Minimums(1, 1), Minimums(COHORT, 1)])
def test_no_policy_makes_the_helper_release_a_cell_of_one(pair, age, own):
    leader = Rogue(pair(min_cohort=COHORT, min_reports_per_cell=1), [age] + [20] * 7)
    leader.helper = Helper(leader.pair.home, lambda: nullcontext(leader.ledger.views()), own)
    round_ = leader.open()
    round_.ask([OLD], [NEVER])
    assert all(round_.verify())
    assert round_.collect() == {NEVER: 0}


def test_a_report_with_no_grant_cannot_fill_a_cell(rogue, monkeypatch, age):
    leader = rogue(age)
    round_ = leader.open()
    round_.ask([OLD], [NEVER])
    round_.verify()
    made_up = [round_.make_up(random_id(), [OLD]) for _ in range(CELL - 1)]
    with pytest.raises(HelperRefused, match="no receipt"):
        round_.verify(made_up)
    switch_off(monkeypatch, "_require_receipted")
    assert all(round_.verify(made_up))
    assert round_.collect()[OLD] == (age > 50)


def test_a_receipt_with_no_grant_stops_the_helper(rogue, monkeypatch):
    def attack():
        leader = rogue()
        round_ = leader.open()
        round_.ask_each([[OLD]])
        with leader.ledger.shards[0].commit() as commit:
            for client in leader.clients[1:]:  # The operator's own devices, which it never charges.
                digest = hashlib.sha256(round_.payloads[round_.make_up(client, [OLD])]).digest()
                signed = signing.sign(leader.devices[client].secret, round_.header(client) + digest)
                commit.append(ReceiptEntry(commit.time, client, round_.index, digest, signed))
        round_.verify()
        return round_.collect()

    with pytest.raises(HelperRefused, match=r"stopped for good.*check 17.*had no grant"):
        attack()
    monkeypatch.setattr("bitmeter.helper.follower.Follower._stop_on", lambda *_: None)
    assert attack() == {OLD: 1}


def test_a_device_that_sends_anything_but_0_or_1_is_dropped(rogue, monkeypatch):
    leader = rogue()
    round_ = leader.open()
    with monkeypatch.context() as patch:
        patch.setattr("protocol.device.private.randomize", lambda *_: 1000)
        round_.ask([OLD], None)
    round_.ask(None, [OLD])
    assert round_.verify() == [False] + [True] * 7
    assert round_.collect() == {OLD: 0}


def test_a_forked_log_stops_the_helper_for_good(rogue, monkeypatch, tmp_path):
    leader = rogue()
    path = leader.ledger.folder.path
    leader.ledger.close()
    shutil.copytree(path, tmp_path / "fork")
    leader.open().ask([OLD], [OLD])
    leader.helper.follow()
    shutil.copytree(leader.pair.home.path, tmp_path / "lax")

    def offer(ledger, home=leader.pair.home.path):
        request = calls.OfferRequest(
            random_id(), ledger.policy.digest(), 1, bytes(32), Minimums(1, 1), ledger.now()
        )
        return open_local(home, ledger).offer(request)

    with Ledger.open(tmp_path / "fork") as fork:  # In it, nobody has spent a bit.
        with pytest.raises(HelperUnavailable, match="cut, or an old copy"):
            offer(fork)
        fork.request_many(map(str, range(100, 120)), "height")
        for ledger in (fork, leader.ledger):
            with pytest.raises(HelperRefused, match=r"stopped for good.*history was rewritten"):
                offer(ledger)
        monkeypatch.setattr("bitmeter.helper.follower.check_extends", lambda *_: True)
        assert offer(fork, tmp_path / "lax").is_signed_by(leader.pair.key)


def test_a_log_that_the_operator_did_not_sign_cannot_stop_the_helper(rogue, pair):
    leader, stranger = rogue(), pair().ledger
    leader.open()
    stranger.request_many(map(str, range(50)), "age")
    with pytest.raises(HelperUnavailable, match="cannot follow the log"):
        open_local(leader.pair.home.path, stranger).follow()
    leader.open()


def test_a_policy_that_drops_the_helper_gets_no_answer(rogue, age):
    leader = rogue(age)
    leader.pair.change_policy(helper=None)
    with pytest.raises(HelperRefused, match="does not name this helper"):
        leader.open()
    device, dropped = leader.devices[leader.victim], canonical.encode(leader.ledger.policy)
    round_ = leader.open(with_offer=False)
    ticket = round_.tickets({leader.victim: Question((OLD.probe,))})[leader.victim]

    def answer():
        return device.answer(ticket, lambda _: age, leader.ledger.now())

    assert not device.follow_policy(dropped)
    assert answer() == Breach("other_helper")
    device.follow_policy(dropped, owner_consents=True)
    device.pinned_helper = leader.pair.key
    assert answer() == device.would_decline(round_.cost, 0) == Breach("other_helper")
    device.pinned_helper = None
    header = report_header(device.trust.origin, round_.id, leader.victim)
    assert sealing.open_all(round_.secret, [(header, answer().sealed)]) == [(age > 50, 0)]


def test_a_device_takes_only_its_helpers_offer_for_this_round_with_its_own_minimums(rogue):
    leader = rogue(tally_epsilon=10**6)
    device, helper_secret = leader.devices[leader.victim], leader.pair.home.signer.secret

    def answer(secret=helper_secret, question=None, **changes):
        def forged(offer):
            terms = replace(offer.terms, **changes)
            return replace(offer, terms=terms, sig=signing.sign(secret, terms.message()))

        leader.helper.log.catch_up = lambda: None  # It would stop at the first of these.
        tickets = leader.open(change=forged).tickets(
            {leader.victim: question or CellQuestion((OLD,))}
        )
        return device.answer(tickets[leader.victim], lambda _: 40, leader.ledger.now())

    leader.helper.follow()
    assert answer(signing.new_secret()) == Breach("other_helper")
    weaker = {"min_cohort": COHORT - 1, "min_reports_per_cell": CELL - 1, "tally_epsilon": None}
    for name, value in [*weaker.items(), ("tally_epsilon", 10**6 + 1)]:
        assert answer(**{name: value}) == Breach("low_minimums")
    for name, value in {"round": random_id(), "bits": 2, "policy": bytes(32)}.items():
        with pytest.raises(VerificationError, match="made for another"):
            answer(**{name: value})
    with pytest.raises(VerificationError, match="not one that this version answers"):
        answer(question=Question((Above(Value(), 50),)))
    assert not device.answers
    assert len(answer(min_cohort=COHORT + 1).sealed) == shares.sealed_bytes(1)


def test_a_release_must_show_in_the_log_before_more_rounds_open(rogue):
    leader = rogue(clock=(clock := Clock()))
    hidden, idle = leader.open(), leader.open()
    hidden.ask([OLD], [OLD])
    hidden.verify()
    hidden.collect()
    clock.move(CLOSE_TIME)
    assert leader.open().offer.unlogged == ()  # Rounds overlap.
    clock.move(1)
    with pytest.raises(HelperUnavailable, match=f"{hidden.id}, and its close is overdue"):
        leader.open()
    leader.helper.ready(calls.ReadyRequest(idle.id))

    sealed_rounds.close_round(leader.ledger.shards[0], hidden.id, 0, 0, lambda _: 0)
    never_logged = leader.helper.offer(replace(idle.request, round=random_id()))
    assert never_logged.terms.unlogged == leader.open().offer.unlogged == (hidden.id,)
    assert leader.open().offer.unlogged == ()
    assert entries(leader.ledger, RoundEntry)[-2].offer.terms.unlogged == (hidden.id,)
