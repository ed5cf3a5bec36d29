"""What the report says stays true under a period, an old log, a lagging shard and lost evidence."""

import pytest
from msgspec.structs import replace

from auditor import Check, Trust
from auditor.report import format_csv, format_html, format_text
from ledger.formats.policy import Budget, Purpose
from ledger.formats.units import DAY, HOUR, MILLION
from tests.support.forgery import POLICY, START, Files, Forger, audit_shards, faults

ID = "c" * 24
NOTHING = replace(POLICY, per_client=(Budget(None, private_bits=0),))


@pytest.fixture
def log():
    return Forger()


def pages(audit):
    return format_text(audit), format_html(audit)


def test_the_smallest_round_is_claimed_only_of_the_period(log):
    log.close(log.gather(3), 3)
    log.wait(DAY)
    log.close(log.gather(5), 5)
    for period, least in ({"start": START + DAY}, 5), ({"end": START + 1}, 3):
        claims = [claim for claim in log.audit(**period).guarantees if "No round" in claim]
        assert claims == [
            f"No round that closed in this period is recorded as used with fewer than {least} reports."
        ]


def test_a_round_that_closed_after_the_period_was_not_closed_in_it(log):
    round_ = log.gather(3)
    log.wait(DAY)
    log.close(round_, 3)
    did = log.audit(end=START + HOUR).activity
    assert (did.rounds_used, did.rounds_open) == (0, 1)


@pytest.mark.parametrize(
    ("now", "end", "ending"),
    [
        (DAY, None, ", to date."),
        (DAY + 1, None, ", as far as this log goes."),
        (HOUR, 900 * DAY, ", to date."),
        (9 * DAY, 2 * DAY, " before 2026-01-03T00:00:00Z, as far as this log goes."),
    ],
)
def test_no_claim_reaches_past_the_log_or_into_the_future(log, now, end, ending):
    log.spend(log.enrol(), "age")
    audit = log.audit(now=START + now, end=end and START + end)
    assert (
        audit.guarantees[0] == f"No device was permitted to reveal more than 1 bit of age{ending}"
    )
    assert all("dated 2026-01-01T00:00:00Z" in page for page in pages(audit))


def test_a_period_after_the_log_is_not_called_quiet(log):
    audit = log.audit(start=START + HOUR, now=START + 2 * HOUR)
    assert audit.guarantees == [
        "No disclosure was granted in this period, as far as this log goes."
    ]


def test_every_form_says_when_a_budget_was_not_measured_from_the_start(log):
    log.spend(log.enrol(), "steps", bits=5)
    log.wait(HOUR)
    log.apply(replace(POLICY, per_client=(Budget(2 * HOUR, private_bits=MILLION),)))
    audit = log.audit()
    assert all(
        "measured since 2026-01-01T01" in page for page in (*pages(audit), format_csv(audit))
    )


def test_a_report_of_lost_evidence_does_not_read_as_one_of_a_quiet_log(log):
    log.refuse(log.enrol(), log.open("income"), "unlisted_metric")
    damaged = log.audit(log.files().flip("tile/entries/000.p/5", -9), start=START)
    for page in pages(damaged):
        assert all(part in page for part in ("only 4 of 5 entries", "may be false"))
        assert not any(part in page for part in ("Nothing was refused", "cover the whole log"))
    for page in pages(log.audit(Files())):
        assert all(part in page for part in ("1 checkpoint missing", "No entry could be read"))


def test_the_terminal_says_at_the_top_that_no_key_was_given(log):
    assert "log's own key" in format_text(log.audit(trust=Trust(None))).splitlines()[1]


def test_the_terminal_says_what_it_leaves_out(log):
    for keep in range(1, 8):
        log.apply(POLICY)
        log.spend(log.enrol(), "age", keep=keep, epsilon=100)
    text = format_text(log.audit())
    assert all(part in text for part in ("3 earlier policies", "2 noisier levels"))


def test_a_skip_that_was_withdrawn_is_not_said_to_hold(log):
    log.apply(replace(POLICY, metrics=(replace(POLICY.metrics[0], skip_missing=True),)))
    log.apply(POLICY)
    assert "may decline under policy 2," in log.audit().remarks[0]


def test_a_round_that_one_shard_closed_is_not_said_to_have_no_close():
    pair = Forger.shards(2)
    pair[0].close(pair[0].gather(3, id=ID), 3)
    pair[1].gather(0, id=ID)
    pair[1].wait(DAY)
    pair[1].enrol()
    assert audit_shards(pair).remarks == []


@pytest.mark.parametrize(
    "change",
    [
        {"metrics": POLICY.metrics[::-1]},
        {"purposes": (Purpose("b", ("age",)), Purpose("B", ("age",)))},
    ],
)
def test_a_policy_lists_its_metrics_and_purposes_sorted(log, change):
    index = log.apply(replace(POLICY, **change))
    assert faults(log.audit()) == [(Check.POLICY, index)]


@pytest.mark.parametrize("leader", [0, 1])
@pytest.mark.parametrize("caught_up", [False, True])
@pytest.mark.parametrize(
    ("lag", "lawful"), [(25 * HOUR, True), (25 * HOUR + 1, False), (80 * DAY, False)]
)
def test_a_shard_may_grant_under_a_replaced_policy_only_for_a_while(leader, caught_up, lag, lawful):
    pair, states = Forger.shards(2), []
    behind = pair[1 - leader]
    pair[leader].apply(NOTHING)
    behind.wait(lag)
    grant = behind.spend(behind.enrol(), "age")
    if caught_up:
        behind.apply(NOTHING)
    audit = audit_shards(pair, save=states.append)
    assert faults(audit) == faults(audit_shards(pair, saved=states[0]))
    if lawful:
        assert audit.ok
        assert any("then in force in its own shard" in claim for claim in audit.guarantees)
        assert any("granted under policy 1 until 2026-01-02T01" in each for each in audit.remarks)
    else:
        assert (faults(audit), audit.findings[0].shard) == ([(Check.SHARDS, grant)], behind.shard)


def test_a_shard_that_grants_nothing_may_lag_for_any_time():
    home, idle = pair = Forger.shards(2)
    idle.spend(idle.enrol(), "age")
    home.apply(NOTHING)
    idle.wait(80 * DAY)
    idle.refuse(idle.enrol(), idle.open("income"), "unlisted_metric")
    audit = audit_shards(pair)
    assert (
        "Every grant kept the policy then in force, and every refusal was due." in audit.guarantees
    )


def test_a_policy_that_is_dated_back_does_not_make_its_own_shard_late(log):
    log.wait(80 * DAY)
    log.spend(log.enrol(), "age")
    log.wait(-80 * DAY)
    index = log.apply(NOTHING)
    assert faults(log.audit(now=START + 80 * DAY)) == [(Check.TIME, index)]
