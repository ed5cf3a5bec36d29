"""The ledger's meter and the auditor share no arithmetic, and must agree on every history."""

import random
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule
from msgspec.structs import replace

from auditor import Check, Trust, audit_log
from ledger.formats.entries import GrantEntry, RefusalEntry, format_entry
from ledger.formats.policy import Budget, Metric, Policy, Purpose, Tier
from ledger.formats.units import MILLION, SECOND
from ledger.keys.files import read_signer_keys
from ledger.ledger import Ledger
from tests.support.forgery import START, faults, publish

# Few values of each, so that limits are met exactly, windows end exactly and rules tie.
IDS = ["ann", "bob"]
WINDOWS = [None, SECOND, 2 * SECOND, 5 * SECOND]
STEPS = [1, SECOND - 1, SECOND, 2 * SECOND, 3 * SECOND, -SECOND]
NOISE = [{}, {"keep": "0.5"}, {"epsilon": "1"}, {"epsilon": "0.1"}, {"epsilon": "2"}]

limits = st.sampled_from([3, 2, 6, 4, 12, 1, 0]).map(lambda whole: whole * MILLION)


@st.composite
def budgets(draw, least):
    made = []
    for window in draw(st.lists(st.sampled_from(WINDOWS), min_size=least, max_size=2, unique=True)):
        meters = st.sampled_from(["private_bits", "fractional_bits", "epsilon"])
        made.append(Budget(window, **draw(st.dictionaries(meters, limits, min_size=1, max_size=2))))
    return tuple(made)


@st.composite
def tiers(draw):
    metrics = st.sampled_from([None, None, ("a",)])
    caps = st.sampled_from([None, None, MILLION])
    names = draw(st.sampled_from(["st", "st", "s", "t"]))
    return tuple(Tier(name, draw(metrics), draw(caps), draw(budgets(1))) for name in names)


@st.composite
def policies(draw):
    caps = st.sampled_from([None, None, MILLION])
    metrics = tuple(
        Metric(name, draw(budgets(1)), "0", "9", max_epsilon=draw(caps)) for name in "ab"
    )
    purposes = None
    if draw(st.booleans()):
        purposes = (
            Purpose("p", ("a", "b"), draw(budgets(0))),
            Purpose("q", ("a",), draw(budgets(0))),
        )
    return Policy(1, "random", 1, 1, metrics, draw(budgets(0)), purposes)


class MeterAndAuditor(RuleBasedStateMachine):
    ledger = None

    @initialize(policy=policies())
    def create(self, policy):
        self.folder = Path(tempfile.mkdtemp())
        self.time, self.states, self.known = START, [None], set()
        self.ledger = Ledger.create(self.folder / "ledger", policy, clock=lambda: self.time)
        self.keys = read_signer_keys(self.ledger.folder.log_key_file)

    def audit(self, source=None, **options):
        trust = Trust([self.keys[0].verifier])
        return audit_log([source or self.ledger.shards[0].view()], trust, now=2 * START, **options)

    @rule(
        ids=st.lists(st.sampled_from(IDS), min_size=1, max_size=3),
        metrics=st.sampled_from(["a", "b", ["a", "b"]]),
        bits=st.sampled_from([1, 1, 2]),
        noise=st.sampled_from(NOISE),
        second_purpose=st.booleans(),
        declared=st.sampled_from([False, False, True]),
        steps=st.lists(st.sampled_from(STEPS), min_size=1, max_size=4),
    )
    def ask(self, ids, metrics, bits, noise, second_purpose, declared, steps):
        if declared and self.ledger.policy.version == 2 and "keep" not in noise:
            noise = noise | {"mechanism": "laplace"}
        purpose = "pq"[second_purpose] if self.ledger.policy.purposes else None
        for step in steps:
            self.time += step
            self.ledger.request_many(ids, metrics, bits=bits, purpose=purpose, **noise)
        self.known.update(ids)

    @rule(metrics=st.sampled_from(["a", ["a", "z"]]), purpose=st.sampled_from([None, "p", "z"]))
    def ask_carelessly(self, metrics, purpose):
        self.ledger.request(IDS[0], metrics, purpose=purpose)
        self.known.add(IDS[0])

    @rule(policy=policies(), tiers=tiers())
    def change_policy(self, policy, tiers):
        if self.ledger.policy.version == 2:
            policy = replace(policy, version=2, tiers=tiers)
        self.ledger.apply_policy(policy, allow_looser=True)

    @precondition(lambda self: self.known and self.ledger.policy.version == 1)
    @rule(tiers=tiers())
    def upgrade(self, tiers):
        self.ledger.apply_policy(replace(self.ledger.policy, version=2, tiers=tiers))
        self.ledger.add_to_tier(tiers[0].name, IDS[:1])
        self.known.add(IDS[0])

    @precondition(lambda self: self.ledger.policy.tiers)
    @rule(id_=st.sampled_from(IDS), pick=st.integers(-1, 0), joins=st.sampled_from([1, 1, 0]))
    def change_tier(self, id_, pick, joins):
        tier = self.ledger.policy.tiers[pick].name
        if joins:
            self.ledger.add_to_tier(tier, [id_])
            self.known.add(id_)
        else:
            self.ledger.remove_from_tier(tier, [id_])

    @precondition(lambda self: IDS[1] in self.known and self.time > START + 9 * SECOND)
    @rule()
    def revoke(self):
        self.ledger.revoke(IDS[1])

    @rule()
    def audit_what_is_new(self):
        assert self.audit(saved=self.states[-1], save=self.states.append).findings == []

    def teardown(self):
        if self.ledger is None:
            return
        try:
            full, resumed = self.audit(), self.audit(saved=self.states[-1])
            assert full.findings == []
            assert replace(resumed, shards=[], checks=[]) == replace(full, shards=[], checks=[])
            spent = [self.ledger.budget(id_).spent.private_bits for id_ in self.known]
            assert full.activity.private_bits == sum(spent)
            self.reverse_the_last_decision()
        finally:
            self.ledger.close()
            shutil.rmtree(self.folder)

    def reverse_the_last_decision(self):
        """An auditor that found nothing by never looking would pass all the above."""
        view = self.ledger.shards[0].view()
        decisions = [(i, e) for i, e in view.entries() if isinstance(e, GrantEntry | RefusalEntry)]
        for index, entry in decisions[-1:]:
            if isinstance(entry, GrantEntry):
                opposite = RefusalEntry(entry.time, entry.client, entry.round, "revoked", None)
                checks = {Check.REFUSAL}
            else:
                opposite = GrantEntry(entry.time, entry.client, entry.round, None)
                checks = {Check.BUDGET, Check.PERMISSION, Check.CLIENT}
            forged = publish([*view.raw_entries(0, index), format_entry(opposite)], self.keys)
            found = faults(self.audit(forged))
            assert found
            assert all(check in checks and at == index for check, at in found)


TestMeterAndAuditor = pytest.mark.slow(MeterAndAuditor.TestCase)
TestMeterAndAuditor.settings = settings(
    settings.get_profile("seeded"),
    max_examples=20,
    stateful_step_count=25,
    suppress_health_check=list(HealthCheck),
)


def test_they_agree_on_a_long_history_in_which_tiers_decide(tmp_path):
    """The machine's policies mostly refuse by themselves. Here the tiers are what binds."""
    chance, clock, states = random.Random(2), [START], [None]
    roomy = (Budget(5 * SECOND, private_bits=12 * MILLION),)
    first = Policy(1, "roomy", 1, 1, tuple(Metric(name, roomy, "0", "9") for name in "ab"))

    def tier(name):
        meter = chance.choice(["private_bits", "fractional_bits", "epsilon"])
        budget = Budget(chance.choice([*WINDOWS, 9 * SECOND]), **{meter: 3 * MILLION})
        metrics, cap = chance.choice([None, None, ("a",)]), chance.choice([None, None, MILLION])
        return Tier(name, metrics, cap, (budget,))

    with Ledger.create(tmp_path / "ledger", first, clock=lambda: clock[0]) as ledger:
        keys = read_signer_keys(ledger.folder.log_key_file)

        def audit(**options):
            trust = Trust([keys[0].verifier])
            return audit_log([ledger.shards[0].view()], trust, now=2 * START, **options)

        for step in range(200):
            clock[0] += chance.choice(STEPS[:4])
            if step and step % 20 == 0:
                assert audit(saved=states[-1], save=states.append).findings == []
                listed = tuple(map(tier, chance.choice(["st", "st", "s"])))
                ledger.apply_policy(replace(first, version=2, tiers=listed), allow_looser=True)
            noise = chance.choice(NOISE)
            if ledger.policy.tiers:
                change = chance.choice([ledger.add_to_tier, ledger.remove_from_tier])
                change(chance.choice(ledger.policy.tier_names()), [chance.randrange(6)])
                if "keep" not in noise and chance.random() < 0.3:
                    noise = noise | {"mechanism": "laplace"}
            ledger.request_many(range(6), chance.choice("ab"), bits=chance.choice([1, 2]), **noise)
        full, resumed = audit(), audit(saved=states[-1])
        members = {name: len(clients) for name, clients in ledger.tier_members().items()}
    assert full.findings == []
    assert replace(resumed, shards=[], checks=[]) == replace(full, shards=[], checks=[])
    assert {each.name: each.members for each in full.disclosures.by_tier} == members
    endings = {name.split(".")[-1] for name in full.activity.refusals_by_rule if "tiers" in name}
    assert endings == {"metrics", "max_epsilon", "private_bits", "fractional_bits", "epsilon"}
    assert all(each.bits.permitted and each.bits.declared for each in full.disclosures.by_tier)
