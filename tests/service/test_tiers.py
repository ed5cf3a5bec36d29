"""Tiers and declared mechanisms over HTTP."""

from decimal import Decimal

import pytest

from bitmeter.remote import ServiceError
from bitmeter.service import check_schedules
from ledger.shard.tiers import TierChange
from tests.support.ledgers import policy
from tests.support.tiers import PLENTY, WEEKLY, tiered


def test_the_platform_manages_tiers_and_the_meter_keeps_to_them(serve):
    service = serve(tiered())
    platform, meter = service.client("enroller"), service.client("meter")
    assert platform.add_to_tier("minors", range(1200)) == TierChange("minors", 1200, unknown=1200)
    assert platform.remove_from_tier("minors", [0, 1]).changed == 2
    platform.enrolment_tokens(["ann"], tiers="eu")
    assert platform.tier_sizes() == {"eu": 1, "minors": 1198}
    rules = [getattr(each, "rule", None) for each in meter.authorise([0, 2, "ann"], "height")]
    assert rules == [None, "tiers.minors.metrics", "tiers.eu.max_epsilon"]
    with pytest.raises(ServiceError, match="its tiers are eu and minors"):
        platform.enrolment_tokens(["bob"], tiers="kids")
    assert service.ledger.pseudonyms(["bob"]) == [None]


def test_a_declared_mechanism_is_charged_once_under_one_key(serve):
    meter = serve(tiered()).client("meter")
    terms = {"mechanism": "laplace", "bits": 32, "epsilon": 0.5, "idempotency_key": "k"}
    [grant] = meter.authorise(["ann"], "age", **terms)
    assert (grant.cost.mechanism.name, grant.cost.spent().epsilon) == ("laplace", Decimal("0.5"))
    assert meter.authorise(["ann"], "age", **terms) == [grant]


def test_a_declared_mechanism_on_format_1_is_the_callers_fault(serve):
    with pytest.raises(ServiceError, match="needs format 2") as caught:
        serve(policy(PLENTY)).client("meter").authorise(["ann"], "age", mechanism="laplace")
    assert caught.value.status == 422


def test_the_check_of_schedules_warns_of_the_members_that_they_leave_out(tmp_path):
    file = tmp_path / "schedules.yaml"
    daily = "{metric: %s, every: 1d, epsilon: 1}"
    file.write_text(f"version: 1\nschedules: {{ages: {daily % 'age'}, sizes: {daily % 'height'}}}")
    check = check_schedules(tiered("{window: 7d, private_bits: 8}"), file)
    assert check.ok
    assert [warning.cause for warning in check.warnings] == [
        "sizes leaves out the tier minors (tiers.minors.metrics), which may bias its results",
        f"ages takes 7 in 7d, and {WEEKLY} allows 1",
    ]
