"""Tiers on a real ledger, through the library and the command line."""

import json

import pytest

import bitmeter
from bitmeter import Cost, InputError, Ledger, Query
from ledger.admin import key_rotation, proposals
from ledger.admin.fleet_status import fleet_status
from ledger.formats.entries import TierEntry
from ledger.formats.units import DAY
from ledger.keys.files import read_verifier_keys
from ledger.policies import format_policy, what_if
from ledger.shard.policy_updates import LooserPolicyError, apply_policy
from ledger.shard.tiers import TierChange
from protocol.fleet import Fleet
from tests.ledger.test_older_links import older_ledger
from tests.support.ledgers import Clock, entries, make_ledger, policy, run_fleet
from tests.support.tiers import PLENTY, WEEKLY, tiered


@pytest.fixture(params=[1, 3], ids=["one shard", "three shards"])
def ledger(request, tmp_path):
    with make_ledger(tmp_path / "ledger", tiered(), shards=request.param, clock=Clock()) as made:
        yield made


def test_joining_holds_at_once_and_counts_what_was_spent_before_the_upgrade(tmp_path):
    clock, ids = Clock(), list(range(12))
    with make_ledger(tmp_path / "ledger", policy(PLENTY), shards=3, clock=clock) as ledger:
        first = ledger.request_many(ids, "height")
        with pytest.raises(InputError, match="`version: 2` policy"):
            ledger.add_to_tier("minors", ids)
        assert "looser" not in [change.effect for change in ledger.apply_policy(tiered())]
        assert ledger.add_to_tier("minors", ids[:6]) == TierChange("minors", changed=6)

        decisions = ledger.request_many(ids, "age")
        assert [bool(decision) for decision in decisions] == [False] * 6 + [True] * 6
        assert (decisions[0].rule, decisions[0].frees) == (WEEKLY, first[0].time + 7 * DAY)
        assert ledger.budget(0).tiers == ("minors",)
        assert [rule.left for rule in ledger.budget(0).budgets if rule.rule == WEEKLY] == [0]
        assert WEEKLY not in [rule.rule for rule in ledger.budget(6).budgets]
        clock.move(7 * DAY)
        assert ledger.request(0, "age")


def test_every_tier_of_a_client_must_allow_a_request(ledger):
    ledger.enrol({"ann": None}, tiers=["minors", "eu"])
    refusal = ledger.request("ann", ["age", "height"], epsilon=1)
    assert (refusal.rule, refusal.frees) == ("tiers.minors.metrics", None)
    assert "members of the tier minors may not be asked" in str(refusal)
    assert ledger.request("ann", "age").rule == "tiers.eu.max_epsilon"
    assert ledger.preview(["ann"], Cost.of(ledger.policy, "age", epsilon="1.000001"))[0] is not None
    assert ledger.request("ann", "age", epsilon=1)
    assert ledger.request("ann", "age", epsilon=1).rule == WEEKLY
    ledger.remove_from_tier("minors", ["ann"])
    assert ledger.request("ann", "height", epsilon=1)
    assert not ledger.request("ann", "height")


def test_a_repeat_logs_nothing_and_a_slip_changes_nothing(ledger):
    ledger.request_many(["ann", "bob", "cy"], "age")
    ledger.revoke("bob")
    ledger.unlink("cy")
    ids = ["ann", "ann", "bob", "cy", "new"]
    assert ledger.add_to_tier("eu", ids) == TierChange("eu", 2, 0, 2, unknown=1)
    assert ledger.add_to_tier("eu", ids) == TierChange("eu", 0, 2, 2)
    assert ledger.remove_from_tier("eu", ["ann", "nobody"]) == TierChange("eu", 1, 1, 0, unknown=1)
    for slip in (ledger.add_to_tier, ledger.remove_from_tier):
        with pytest.raises(InputError, match="its tiers are eu and minors"):
            slip("minor", ["other"])
    with pytest.raises(InputError):
        ledger.add_to_tier("eu", "ann")
    assert ledger.pseudonyms(["nobody", "other"]) == [None, None]
    assert len(entries(ledger, TierEntry)) == 3


def test_members_stay_members_through_re_enrolment_and_a_policy_without_their_tier(ledger):
    ledger.add_to_tier("minors", ["ann", "bob"])
    ledger.enrol({"ann": bytes(32)})
    with pytest.raises(LooserPolicyError):
        ledger.apply_policy(tiered(tiers=""))
    ledger.apply_policy(tiered(tiers=""), allow_looser=True)
    assert ledger.request("ann", "height")
    assert ledger.remove_from_tier("minors", ["bob"]).changed == 1
    assert ledger.tier_members() == {"minors": ledger.pseudonyms(["ann"])}
    ledger.apply_policy(tiered())
    assert ledger.request("ann", "age").rule == WEEKLY
    assert ledger.request("bob", "height")


def test_the_log_does_not_show_the_order_in_which_members_were_given(ledger):
    ids = list(range(60))
    ledger.add_to_tier("eu", ids)
    for view in ledger.views():
        logged = [entry.client for _, entry in view.entries() if isinstance(entry, TierEntry)]
        if len(logged) > 15:
            assert logged != [client for client in ledger.pseudonyms(ids) if client in logged]


def test_repair_rebuilds_the_tiers_from_the_log(ledger):
    ledger.add_to_tier("minors", range(8))
    ledger.remove_from_tier("minors", [0])
    ledger.verify_cache()
    members = ledger.tier_members()
    for shard in ledger.shards:
        with shard.store.transaction() as transaction:
            transaction.query("DELETE FROM clients")
    ledger.repair()
    assert ledger.tier_members() == members
    assert [bool(each) for each in ledger.request_many([0, 1], "height")] == [True, False]


def test_a_shard_that_missed_the_upgrade_catches_up_before_anyone_joins(tmp_path):
    with make_ledger(tmp_path / "ledger", policy(PLENTY), shards=3) as ledger:
        apply_policy(ledger.shards[:1], tiered(), ledger.folder.policy_signers(), False)
        assert ledger.add_to_tier("minors", range(30)).changed == 30
        assert not any(ledger.request_many(range(30), "height"))


def test_a_person_of_whom_the_release_made_two_clients_joins_and_leaves_as_both(tmp_path):
    with older_ledger(tmp_path / "ledger", {"7": [], "7.0": ["height"]}, policy(PLENTY)) as ledger:
        ledger.apply_policy(tiered())
        assert ledger.add_to_tier("minors", [7]).changed == 1
        assert len(ledger.tier_members()["minors"]) == 2
        assert [ledger.request(id_, "age").rule for id_ in ("7", "7.0")] == [WEEKLY] * 2
        assert ledger.remove_from_tier("minors", ["7.0"]).changed == 1
        assert ledger.tier_members()["minors"] == []


def test_no_way_of_changing_the_policy_goes_back_to_version_1(ledger):
    signed = proposals.PolicyProposal(ledger.shards[0].origin, 2, (), policy(PLENTY))
    for attempt in (
        lambda: ledger.apply_policy(policy(PLENTY), allow_looser=True),
        lambda: proposals.propose_policy(ledger.shards, policy(PLENTY)),
        lambda: key_rotation.enact(ledger, signed, allow_looser=True),
    ):
        with pytest.raises(InputError, match="format 2 for good"):
            attempt()


def test_status_and_whatif_count_a_tiers_limits_for_its_members_only(ledger):
    ledger.add_to_tier("minors", range(3))
    ledger.request_many(range(10), "age")
    ledger.request_many(range(10), "height")
    status = fleet_status(ledger)
    [weekly] = [use for use in status.budgets if use.rule == WEEKLY]
    assert (status.tiers, weekly.full, weekly.unused) == ({"eu": 0, "minors": 3}, 3, 0)
    assert (status.eligibility[0].eligible, status.eligibility[0].refused_by) == (7, {WEEKLY: 3})

    same = what_if(ledger, tiered())
    assert (same.refused, same.newly_refused, same.newly_granted) == (3, 0, 0)
    assert what_if(ledger, tiered(tiers="")).newly_granted == 3
    assert what_if(ledger, tiered(), tiers=["minors"]).newly_refused == 7


def test_a_result_and_its_dry_run_say_whom_a_tier_left_out(tmp_path):
    with make_ledger(tmp_path / "ledger", tiered()) as ledger:
        ledger.add_to_tier("minors", ["0", "1"])
        planned = Fleet(ledger).preview(Query(metrics=("height",)), list(map(str, range(40))))
        for result in (planned, run_fleet(ledger, [50] * 40, "height")):
            assert (result.granted, result.refusals) == (38, {"tiers.minors.metrics": 2})
            assert "the tier minors leave out 2 clients" in " ".join(result.notes)
        assert "tier" not in " ".join(run_fleet(ledger, [50] * 40).notes)


def test_a_statement_proves_joining_and_leaving(ledger, tmp_path):
    ledger.add_to_tier("minors", ["ann", "bob"])
    ledger.request("ann", "age")
    ledger.remove_from_tier("minors", ["ann"])
    bitmeter.write_statement(ledger, "ann", tmp_path / "out")
    keys = read_verifier_keys(ledger.folder.public_key_file)
    statement = bitmeter.verify_statement(tmp_path / "out", keys)
    assert [event.joined for event in statement.tiers] == [True, False]
    assert statement.text().startswith("bitmeter statement, format 2")
    assert "Left the tier minors." in statement.text()


def test_the_commands_upgrade_add_list_and_remove(cli, tmp_path):
    folder, file, table = tmp_path / "ledger", tmp_path / "p.yaml", tmp_path / "kids.csv"
    make_ledger(folder, policy(PLENTY)).close()
    file.write_text(format_policy(tiered()))
    applied = cli("policy", "apply", folder, file)
    assert applied.returncode == 0
    assert "Auditors and devices must be upgraded first" in applied.stderr
    assert "upgraded first" not in cli("policy", "apply", folder, file).stderr

    added = cli("tier", "add", folder, "minors", "ann", "bob")
    assert (added.stdout, "enrolled 2 ids" in added.stderr) == (
        "Added 2 clients to minors.\n",
        True,
    )
    table.write_bytes("name;age\r\nbob;9\r\ncy;11\r\n".encode("utf-16"))
    added = cli("tier", "add", folder, "minors", "--data", table, "--id", "name")
    assert added.stdout == "Added 1 client to minors; 1 already in it.\n"
    assert "is a file" in cli("tier", "add", folder, "minors", table).stderr
    assert cli("token", "enrol", folder, "dee", "--tier", "eu").returncode == 0
    listed = json.loads(cli("tier", "list", folder, "--json").stdout)["tiers"]
    assert {name: tier["members"] for name, tier in listed.items()} == {"eu": 1, "minors": 3}

    asked = cli("budget", folder, "ann", "--metric", "height")
    assert (asked.returncode, "Tiers: minors" in asked.stdout) == (3, True)
    assert "minors (3)" in cli("status", folder).stdout
    assert cli("tier", "remove", folder, "minors", "--data", table, "--id", "name").returncode == 0
    with Ledger.open(folder) as ledger:
        [ann] = ledger.pseudonyms(["ann"])
    assert cli("tier", "list", folder, "minors").stdout.split()[-1] == ann


def test_a_simulated_device_learns_its_tiers_and_its_owner_consents_to_leaving(ledger):
    ledger.add_to_tier("minors", ["0"])
    assert run_fleet(ledger, [50] * 24).reports == 24
    assert [Fleet(ledger).device(id_).tiers for id_ in "01"] == [("minors",), ()]
    ledger.remove_from_tier("minors", ["0"])
    assert run_fleet(ledger, [50] * 24, "height").reports == 24
    assert Fleet(ledger).device("0").tiers == ()
