import copy
import os
import random
import subprocess
import sys
from contextlib import closing

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from ledger.errors import StoreError, VerificationError
from ledger.formats import canonical, merkle, signing
from ledger.formats.checkpoint import Checkpoint
from ledger.formats.entries import (
    GRANT_LIFETIME,
    EnrolEntry,
    GrantEntry,
    KeyEntry,
    PolicyEntry,
    RoundEntry,
    Signature,
    format_entry,
    key_message,
    report_header,
)
from ledger.formats.note import COSIGNATURE, SignerKey, sign_note
from ledger.formats.report import Report
from ledger.formats.units import HOUR
from protocol.device.device import CLOCK_SKEW, Device
from protocol.device.store import DeviceStore
from protocol.wire import sealing
from protocol.wire.domain import Domain, is_missing
from protocol.wire.questions import Above, Bit, Question, Value, format_question
from protocol.wire.ticket import (
    Included,
    LogNews,
    LogTrust,
    Opening,
    Ticket,
    attach_key_proofs,
    shapes_digest,
)
from tests.support.ledgers import policy

CLIENT, NOW = "c" * 24, 10**12
ROOMY = "{window: lifetime, private_bits: 1000}"
ROUND_SECRET = os.urandom(32)


def bits(count):
    return format_question(Question(tuple(Bit(Value(), 0, 127, n % 7) for n in range(count))))


class LyingServer:
    """Holds the log key, meters nothing, and signs whatever it is told to."""

    def __init__(self):
        self.key = SignerKey.generate("log")
        self.entries = [b"genesis", b"policy"]

    def device(self, rules=None, **trust):
        pinned = canonical.encode(rules or policy())
        return Device(
            signing.new_secret(), CLIENT, LogTrust(str(self.key.verifier), **trust), pinned
        )

    def ticket(self, device, *, time=NOW, grant=None, opening=None, **round_):
        opened = Opening(b"salt", ("age",), shapes_digest([policy().metric("age")]), bits(1))
        opened = replace(opened, **opening or {})
        honest = RoundEntry(
            time=time,
            id=os.urandom(12).hex(),
            query=None,
            policy=bytes(32),
            metrics=("age",),
            purpose=None,
            bits=1,
            keep=1_000_000,
            epsilon=None,
            public_bits=0,
            key=sealing.public_round_key(ROUND_SECRET),
            deadline=time + HOUR,
        )
        at = len(self.entries)
        granted = replace(GrantEntry(time, CLIENT, at, opened.commitment()), **grant or {})
        self.entries += [format_entry(replace(honest, **round_)), format_entry(granted)]
        return Ticket(self.news(device), self.included(at), self.included(at + 1), opened)

    def news(self, device):
        size, known = len(self.entries), device.trust.size
        text = Checkpoint("log", size, merkle.range_root(0, size, self.node)).text()
        proof = merkle.prove_consistency(known, size, self.node) if 0 < known <= size else ()
        return LogNews(sign_note(text, [self.key]), tuple(proof))

    def included(self, index):
        proof = merkle.prove_inclusion(index, len(self.entries), self.node)
        return Included(index, self.entries[index], tuple(proof))

    def node(self, height, index):
        span = self.entries[index << height : index + 1 << height]
        return merkle.root_of(list(map(merkle.leaf_hash, span)))

    def rotate(self, serial=1, name="log", role="log", heirs=1):
        old, self.key = self.key, SignerKey.generate(name)
        keys = (str(self.key.verifier),) * heirs
        signature = signing.sign(old.secret, key_message("log", role, serial, keys, 1))
        signatures = (Signature(old.verifier.public, signature),)
        return format_entry(KeyEntry(NOW, role, serial, keys, 1, signatures))


@pytest.fixture
def server():
    return LyingServer()


def answer(device, ticket, value=34, now=NOW):
    return device.answer(ticket, lambda _: value, now)


def unread(_):
    raise AssertionError("the value was read")


def opened(report):
    header = report_header("log", report.round, report.client)
    return sealing.open_all(ROUND_SECRET, [(header, report.sealed)])[0][0]


def assert_rejected(device, ticket, why):
    answers = list(device.answers)
    with pytest.raises(VerificationError, match=why):
        device.answer(ticket, unread, NOW)
    assert device.answers == answers


@pytest.mark.parametrize(("value", "sent"), [(93, 93), (500, 127), (-4, 0), (33.6, 34), (None, 0)])
def test_a_device_clips_silently_and_stands_in_for_a_missing_value(server, value, sent):
    device = server.device(policy(ROOMY))
    ticket = server.ticket(device, bits=7, opening={"question": bits(7)})
    assert opened(answer(device, ticket, value)) == sent


@pytest.mark.parametrize("absent", [None, float("nan")])
def test_a_missing_value_follows_the_policy(server, absent):
    device = server.device(policy(ROOMY, metric="missing: 40"))
    ticket = server.ticket(device, bits=7, opening={"question": bits(7)})
    assert opened(answer(device, ticket, absent)) == 40
    device = server.device(policy(metric="missing: skip"))
    assert answer(device, server.ticket(device), absent).rule == "no_value"
    assert isinstance(answer(device, server.ticket(device), 0), Report)


def test_one_skipped_value_of_two_is_enough_to_decline(server):
    rules, both = policy(metric="missing: skip"), ("age", "height")
    device = server.device(rules)
    opening = {"metrics": both, "shapes": shapes_digest(rules.metrics)}
    ticket = server.ticket(device, metrics=both, opening=opening)
    assert device.answer(ticket, {"height": 34}.get, NOW).rule == "no_value"


def test_a_vector_is_not_missing_because_one_coordinate_is():
    assert not is_missing(np.array([1.0, np.nan]))


def test_neither_a_report_nor_a_refusal_depends_on_the_value(server):
    low, high = server.device(), server.device()
    first = server.ticket(low)
    reports = answer(low, first, 0), answer(high, first, 127)
    assert len({len(msgspec.msgpack.encode(report)) for report in reports}) == 1
    second = server.ticket(low)
    assert low.answer(second, unread, NOW) == high.answer(second, unread, NOW)


def test_a_retry_gets_the_same_bytes_across_a_restart_and_costs_nothing(server, tmp_path):
    device = server.device(policy(ROOMY))
    ticket = server.ticket(device, keep=500_000, epsilon=1_098_613)
    with closing(DeviceStore(tmp_path / "d.db", create=True)) as store:
        store.save({b"me": device})
        with store.edit(b"me") as stored:
            first = stored.answer(ticket, lambda _: 34, NOW)
    with closing(DeviceStore(tmp_path / "d.db")) as store:
        with store.edit(b"me") as stored:
            assert stored.answer(ticket, unread, NOW + 5 * HOUR) == first
        assert store.load([b"me"])[b"me"].account.spent().private_bits == 1


def test_a_damaged_device_answers_nothing(server, tmp_path):
    device = server.device()
    with closing(DeviceStore(tmp_path / "d.db", create=True)) as store:
        store.save({b"me": device})
    data = (tmp_path / "d.db").read_bytes()
    (tmp_path / "d.db").write_bytes(data.replace(CLIENT.encode(), b"d" * 24))
    with (
        closing(DeviceStore(tmp_path / "d.db")) as store,
        pytest.raises(StoreError, match="damaged"),
        store.edit(b"me") as stored,
    ):
        stored.answer(server.ticket(device), unread, NOW)


def test_a_server_cannot_overdraw_a_device_even_with_a_fast_clock(server):
    device = server.device(policy("{window: 1h, private_bits: 2}"))
    outcomes = [answer(device, server.ticket(device)) for _ in range(3)]
    assert [isinstance(outcome, Report) for outcome in outcomes] == [True, True, False]
    assert answer(device, server.ticket(device, time=NOW + CLOCK_SKEW)).frees == NOW + HOUR
    assert_rejected(device, server.ticket(device, time=NOW + CLOCK_SKEW + 1), "clock")
    later = NOW + HOUR
    assert isinstance(answer(device, server.ticket(device, time=later), now=later), Report)


def test_an_answer_that_has_left_the_window_hides_no_later_one(server):
    device = server.device(policy("{window: 1h, private_bits: 1}"))
    for now in (NOW, NOW + HOUR):
        assert isinstance(answer(device, server.ticket(device, time=now), now=now), Report)
    assert answer(device, server.ticket(device, time=now), now=now).frees == NOW + 2 * HOUR


def test_a_device_whose_clock_goes_back_keeps_to_the_time_it_had_reached(server):
    device = server.device(policy(ROOMY))
    answer(device, server.ticket(device))
    assert answer(device, server.ticket(device, time=NOW - HOUR), now=NOW - HOUR).rule == "expired"
    answer(device, server.ticket(device), now=NOW - HOUR)
    assert [each.spend.time for each in device.answers] == [NOW, NOW]


def test_a_grant_expires_with_its_lifetime_or_its_round(server):
    device, end = server.device(policy(ROOMY)), NOW + GRANT_LIFETIME
    assert answer(device, server.ticket(device, deadline=NOW - 1)).rule == "expired"
    assert isinstance(answer(device, server.ticket(device), now=end), Report)
    assert answer(device, server.ticket(device), now=end + 1).rule == "expired"


@pytest.mark.parametrize(
    ("lie", "why"),
    [
        ({"grant": {"client": "d" * 24}}, "another client"),
        ({"grant": {"round": 0}}, "another round"),
        ({"grant": {"commit": None}}, "commits"),
        ({"key": None}, "no key"),
        ({"keep": 900_000, "epsilon": 1000}, "cost"),
        ({"opening": {"question": bits(2)}}, "bits"),
        ({"opening": {"question": b"import os"}}, "question"),
        ({"opening": {"question": format_question(Question((Above(Value(1), 3),)))}}, "metrics"),
        ({"opening": {"metrics": ("age", "height")}}, "other metrics"),
        ({"metrics": ("height",)}, "other metrics"),
    ],
)
def test_a_signed_lie_is_rejected_before_the_value_is_read(server, lie, why):
    device = server.device()
    assert_rejected(device, server.ticket(device, **lie), why)


def test_a_sealing_key_that_hides_nothing_is_rejected(server):
    device = server.device()
    with pytest.raises(VerificationError, match="sealing key"):
        answer(device, server.ticket(device, key=bytes(32)))
    assert device.account.spent().private_bits == 0


def test_nothing_in_a_ticket_can_be_swapped(server):
    device = server.device()
    other, ticket = server.ticket(device, key=bytes(range(32))), server.ticket(device)
    server.entries.append(format_entry(EnrolEntry(NOW, CLIENT, None)))
    later = replace(
        ticket, news=server.news(device), round=server.included(4), grant=server.included(5)
    )
    question = format_question(Question((Above(Value(), 3),)))
    for forged, why in [
        (replace(ticket, opening=replace(ticket.opening, question=question)), "commits"),
        (replace(ticket, round=replace(ticket.round, entry=other.round.entry)), "signed root"),
        (replace(ticket, grant=replace(ticket.grant, entry=other.grant.entry)), "signed root"),
        (replace(later, grant=server.included(6)), "a round and a grant"),
        (replace(later, round=server.included(6)), "a round and a grant"),
    ]:
        assert_rejected(copy.deepcopy(device), forged, why)


def test_a_proof_to_a_root_that_no_checkpoint_signs_is_rejected(server):
    device = server.device()
    server.entries += [b"x", b"y"]
    signed = server.news(device)
    del server.entries[2:]
    assert_rejected(device, replace(server.ticket(device), news=signed), "signed root")
    assert_rejected(server.device(), LyingServer().ticket(server.device()), "no trusted key")


def test_a_second_grant_for_a_round_gets_no_second_answer(server):
    device = server.device(policy(ROOMY))
    report = answer(device, server.ticket(device))
    assert_rejected(device, server.ticket(device, id=report.round), "second grant")


@pytest.mark.parametrize("kept", [2, 4, 6])
def test_a_cut_or_forked_log_is_rejected(server, kept):
    device = server.device(policy(ROOMY))
    server.ticket(device)
    answer(device, server.ticket(device))
    server.entries[kept - 1 :] = [b"rewritten"]
    assert_rejected(device, server.ticket(device, time=NOW + 1), "forked")


def test_a_checkpoint_already_seen_needs_no_proof(server):
    device = server.device()
    device.observe(server.news(device))
    ticket = server.ticket(device)
    device.observe(ticket.news)
    assert isinstance(answer(device, ticket), Report)


def test_a_device_follows_only_key_changes_that_its_key_signed(server):
    device, first = server.device(policy(ROOMY)), server.key
    changes = (server.rotate(1), server.rotate(2))
    ticket = server.ticket(device)

    def announcing(*entries):
        return replace(ticket, news=replace(ticket.news, key_entries=entries))

    assert_rejected(device, announcing(changes[1]), "no trusted key")
    assert_rejected(
        device, announcing(changes[0].replace(b'"serial":1', b'"serial":7')), "signature"
    )
    assert_rejected(device, announcing(ticket.grant.entry), "changes the log key")
    last = server.key
    for lie, why in [
        ({"name": "other"}, "another log"),
        ({"role": "policy"}, "changes the log key"),
        ({"heirs": 2}, "changes the log key"),
    ]:
        server.key = first
        assert_rejected(device, announcing(server.rotate(**lie)), why)
    assert isinstance(answer(device, announcing(*changes)), Report)
    assert (device.trust.key, device.trust.key_serial) == (str(last.verifier), 2)
    server.key = first
    assert_rejected(device, server.ticket(device), "no trusted key")
    server.key = last
    stale = server.rotate(2)
    ticket = server.ticket(device)
    assert_rejected(device, announcing(stale), "no trusted key")


def test_a_device_can_insist_on_witnesses(server):
    witnesses = [SignerKey.generate(name, COSIGNATURE) for name in ("a", "b")]
    device = server.device(witnesses=tuple(str(key.verifier) for key in witnesses), quorum=2)
    ticket = server.ticket(device)
    text = ticket.news.checkpoint.decode().split("\n\n")[0] + "\n"

    def cosigned(*keys):
        note = (
            ticket.news.checkpoint + "".join(key.signature_line(text, 1) for key in keys).encode()
        )
        return replace(ticket, news=replace(ticket.news, checkpoint=note))

    assert_rejected(device, cosigned(witnesses[0], witnesses[0]), "1 known witnesses")
    assert isinstance(answer(device, cosigned(*witnesses)), Report)


def test_a_device_with_witnesses_follows_only_a_key_change_that_is_in_their_log(server):
    witness = SignerKey.generate("w", COSIGNATURE)
    device = server.device(witnesses=(str(witness.verifier),), quorum=1)
    change = server.rotate()

    def witnessed(*proofs):
        note = server.news(device).checkpoint
        note += witness.signature_line(note.decode().split("\n\n")[0] + "\n", 1).encode()
        return attach_key_proofs(LogNews(note, (), (change,)), proofs)

    for news in witnessed(), witnessed(replace(server.included(1), entry=change)):
        with pytest.raises(VerificationError, match="in the witnessed log"):
            device.observe(news)
    server.entries.append(change)
    device.observe(witnessed(server.included(2)))
    assert device.trust.key == str(server.key.verifier)


def log_policy(server, device, rules, serial):
    entry = PolicyEntry(NOW, serial, rules, ())
    server.entries.append(format_entry(entry))
    device.see_policy(entry, len(server.entries) - 1)
    return entry, len(server.entries) - 1


def test_a_round_must_name_the_policy_seen_unless_it_was_already_open(server):
    first, second = policy(ROOMY), policy(ROOMY, top="min_cohort: 30")
    device = server.device(first)
    stale = log_policy(server, device, first, 1)
    assert (
        device.answer(server.ticket(device, policy=second.digest()), unread, NOW).rule
        == "unseen_policy"
    )
    early = server.ticket(device, policy=first.digest())
    log_policy(server, device, second, 2)
    assert isinstance(answer(device, early), Report)
    assert answer(device, server.ticket(device, policy=first.digest())).rule == "unseen_policy"
    assert isinstance(answer(device, server.ticket(device, policy=second.digest())), Report)
    for entry, index in stale, (stale[0], len(server.entries)):
        with pytest.raises(VerificationError, match="already seen policy 2"):
            device.see_policy(entry, index)


def test_a_policy_that_awaits_consent_binds_where_it_is_tighter(server):
    device = server.device(policy(ROOMY, metric="missing: skip"))
    mixed = policy(top="min_cohort: 5")
    log_policy(server, device, mixed, 2)
    assert device.policy != mixed
    assert isinstance(answer(device, server.ticket(device, policy=mixed.digest()), None), Report)
    assert answer(device, server.ticket(device, policy=mixed.digest())).limit == 1

    device, coarse = server.device(), policy(top="min_cohort: 5", metric="resolution: 5")
    log_policy(server, device, coarse, 3)
    assert answer(device, server.ticket(device, policy=coarse.digest())).rule == "other_range"


def test_a_long_vector_costs_the_same_work_with_a_value_as_without(server, monkeypatch):
    rules, encoded = policy(ROOMY, metric="length: 5000"), []
    encode_one = Domain._encode_one
    monkeypatch.setattr(Domain, "_encode_one", lambda *a: encoded.append(1) or encode_one(*a))
    opening = {
        "shapes": shapes_digest([rules.metric("age")]),
        "question": format_question(Question((Above(Value(0, 4999), 3),))),
    }
    device = server.device(rules)
    for value, bit in (None, 0), ([9] * 10, 0), ([9] * 5000, 1):
        encoded.clear()
        assert opened(answer(device, server.ticket(device, opening=opening), value)) == bit
        assert len(encoded) == 1


@pytest.mark.parametrize("metric", ["missing: skip", "missing: skip, length: 2"])
def test_a_value_of_a_type_that_fails_is_answered_by_its_stand_in(server, metric):
    class Failing(list):
        def fail(self, *_):
            raise OSError

        __iter__ = __getitem__ = __ne__ = fail

    rules = policy(metric=metric)
    device = server.device(rules)
    ticket = server.ticket(device, opening={"shapes": shapes_digest([rules.metric("age")])})
    assert opened(answer(device, ticket, Failing())) == 0


def test_a_device_follows_a_tighter_policy_and_a_looser_one_only_with_consent(server):
    device = server.device(policy(ROOMY))
    assert device.follow_policy(canonical.encode(policy()))
    answer(device, server.ticket(device))
    assert not device.follow_policy(canonical.encode(policy(ROOMY)))
    assert answer(device, server.ticket(device)).limit == 1
    assert device.follow_policy(canonical.encode(policy(ROOMY)), owner_consents=True)
    assert isinstance(answer(device, server.ticket(device)), Report)


def test_a_question_planned_for_another_range_is_declined(server):
    device = server.device(policy(metric="resolution: 0.5"))
    assert device.answer(server.ticket(device), unread, NOW).rule == "other_range"


def test_an_owner_can_tighten_opt_out_and_pause(server):
    device = server.device(policy(ROOMY))
    device.owner_policy, device.opted_out = canonical.encode(policy()), ("height",)
    ticket = server.ticket(device)
    assert isinstance(answer(device, ticket), Report)
    assert answer(device, server.ticket(device)).limit == 1
    device.opted_out = ("age",)
    assert answer(device, server.ticket(device)).rule == "opted_out"
    assert answer(device, ticket).rule == "opted_out"  # Nor is a stored report sent again.
    device.paused = True
    assert answer(device, ticket).rule == "paused"
    assert device.would_decline(device.answers[0].spend.cost, NOW).rule == "paused"


def noisy_answer():
    random.seed(0)
    np.random.seed(0)
    server = LyingServer()
    device = server.device(policy(ROOMY))
    ticket = server.ticket(device, bits=64, keep=1, epsilon=3, opening={"question": bits(64)})
    return opened(answer(device, ticket))


def test_noise_does_not_repeat_after_seeding_or_a_fork():
    script = (
        "import os\nfrom tests.protocol.test_device import noisy_answer\n"
        "print(noisy_answer(), flush=True)\n"
        "child = os.fork()\nchild and os.waitpid(child, 0)\nprint(noisy_answer())"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert len(set(done.stdout.split())) == 3
