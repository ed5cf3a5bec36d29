"""Releases by other mechanisms than randomised response."""

from decimal import Decimal

import pytest
from msgspec.structs import replace

import bitmeter
from bitmeter import Cost, InputError, Request
from ledger.budget.cost import Noise, Spent
from ledger.formats.entries import Mechanism, RoundEntry
from ledger.shard import sealed_rounds
from tests.support.ledgers import entries, grants, make_ledger, policy
from tests.support.tiers import PLENTY, tiered

LAPLACE = {"mechanism": "laplace", "bits": 32, "epsilon": "0.5"}


def test_its_bits_count_in_full_and_its_epsilon_once(tmp_path):
    rules = tiered("{window: lifetime, fractional_bits: 70, epsilon: 1.2}")
    with make_ledger(tmp_path, rules) as ledger:
        assert ledger.request("ann", "age", **LAPLACE).cost.spent() == Spent(32, 32, Decimal("0.5"))
        assert ledger.request("ann", "age", **LAPLACE)
        refusal = ledger.request("ann", "age", **LAPLACE | {"epsilon": "0.1"})
        assert refusal.rule.endswith("fractional_bits")
        assert ledger.request("ann", "age", **LAPLACE | {"bits": 1}).rule.endswith("epsilon")
        assert ledger.budget("ann").spent == Spent(64, 64, 1)
        assert entries(ledger, RoundEntry)[0].mechanism == Mechanism("laplace", 500_000)
        ledger.verify_cache()


def test_all_of_its_epsilon_must_fit_max_epsilon_which_is_never_its_default(tmp_path):
    with make_ledger(tmp_path, tiered(metric="max_epsilon: 2")) as ledger:
        for epsilon in ("2.0000001", None):
            assert (
                ledger.request("ann", "age", **LAPLACE | {"epsilon": epsilon}).rule == "max_epsilon"
            )
        assert ledger.request("ann", "age", **LAPLACE | {"epsilon": 2})
        ledger.add_to_tier("eu", ["ann"])
        refusal = ledger.request("ann", "age", **LAPLACE | {"epsilon": 2})
        assert refusal.rule == "tiers.eu.max_epsilon"
        assert ledger.request("bob", "height", mechanism="exact count").cost.spent().epsilon is None


def test_format_1_says_what_it_needs_and_charges_nobody(tmp_path):
    with make_ledger(tmp_path, policy(PLENTY), shards=3) as ledger:
        plain, declared = Cost.of(ledger.policy, "age"), Cost.of(tiered(), "age", **LAPLACE)
        for attempt in (
            lambda: ledger.request("ann", "age", **LAPLACE),
            lambda: ledger.preview(["ann"], declared),
            lambda: ledger.decide([*(Request(n, plain) for n in range(20)), Request(0, declared)]),
        ):
            with pytest.raises(InputError, match="needs format 2"):
                attempt()
        assert grants(ledger) == []


def test_terms_that_would_be_charged_too_little_are_refused(tmp_path):
    with make_ledger(tmp_path, tiered()) as ledger:
        cost = Cost.of(ledger.policy, "age", **LAPLACE)
        for bad in (
            replace(cost, noise=Noise.of(1)),
            replace(cost, mechanism=Mechanism("laplace", 0)),
            replace(cost, mechanism=Mechanism("a\nb", 5)),
        ):
            with pytest.raises(InputError):
                ledger.decide([Request("ann", bad)])
        with pytest.raises(InputError, match="keep is for randomised response"):
            ledger.request("ann", "age", mechanism="laplace", keep="0.5")
        terms = cost, bytes(32), ledger.now() + 60_000, ledger.policy.digest()
        with pytest.raises(InputError, match="devices do not answer"):
            sealed_rounds.open_round(ledger.shards[0], "0" * 24, "1" * 24, *terms)


def test_statements_and_budget_say_what_was_declared(cli, tmp_path):
    with make_ledger(tmp_path / "ledger", tiered()) as ledger:
        ledger.request("ann", "age", **LAPLACE)
        text = bitmeter.write_statement(ledger, "ann", tmp_path / "out").text()
    assert "A release of 32 bits computed from age, which the platform declared as laplace" in text
    assert "epsilon 0.5 for the whole" in text and "without noise" not in text
    flags = ["--metric", "age", "--mechanism", "laplace", "--epsilon", "0.5", "--bits"]
    assert cli("budget", tmp_path / "ledger", "ann", *flags, 32).returncode == 0
    refused = cli("budget", tmp_path / "ledger", "ann", *flags, 33)
    assert refused.returncode == 3
    assert "declared as laplace with epsilon 0.5 for the whole" in refused.stdout
