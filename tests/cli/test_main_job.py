import json
import shutil

import numpy as np
import pytest

import bitmeter
from bitmeter import Ledger, Query
from tests.support.ledgers import grants, policy_text

ROWS = 400
AGES = np.random.default_rng(1).integers(20, 61, ROWS).tolist()
BY_PERSON = ("--metric", "age", "--id", "person")


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "people.csv"
    rows = (f"p{n},u{n},{age},{age + 50}\n" for n, age in enumerate(AGES))
    path.write_text("person,user,age,height\n" + "".join(rows))
    return path


@pytest.fixture
def init(cli, tmp_path):
    def make(*arguments, **options):
        (tmp_path / "policy.yaml").write_text(policy_text(*arguments, **options))
        assert cli("init", tmp_path / "L", "--policy", tmp_path / "policy.yaml").returncode == 0
        return tmp_path / "L"

    return make


def log_size(folder):
    with Ledger.open(folder) as ledger:
        return ledger.views()[0].size


def test_ages_go_in_and_an_estimate_a_refusal_and_an_audit_come_out(cli, init, table, tmp_path):
    ledger, export = init(), tmp_path / "E"
    first = cli("run", ledger, table, *BY_PERSON, "--json")
    result = json.loads(first.stdout)
    assert (first.returncode, result["granted"], result["reports"]) == (0, ROWS, ROWS)
    assert result["interval"][0] < result["estimate"] < result["interval"][1]
    assert result["estimate"] == pytest.approx(np.mean(AGES), abs=12)
    assert (result["spent"]["private_bits"], result["spent"]["epsilon"]) == (ROWS, None)

    second = cli("run", ledger, table, *BY_PERSON, "--json")
    result = json.loads(second.stdout)
    assert (second.returncode, result["estimate"], result["refused"]) == (3, None, ROWS)
    assert result["granted"] == result["spent"]["private_bits"] == 0

    budget = json.loads(cli("budget", ledger, "p7", "--json").stdout)
    assert budget["spent"] == {
        "private_bits": 1,
        "fractional_bits": 1,
        "epsilon": None,
        "public_bits": 1215,
    }
    assert [(b["limit"], b["used"], b["left"]) for b in budget["budgets"]] == [(1, 1, 0), (1, 0, 1)]
    explained = cli("budget", ledger, "p7", "--metric", "age")
    assert explained.returncode == 3
    assert "1 bit of age, no noise" in explained.stdout
    assert cli("budget", ledger, "p7", "--metric", "height").returncode == 0

    assert cli("export", ledger, export).returncode == 0
    assert cli("audit", export, "--key", ledger / "log.vkey").returncode == 0
    bundle = export / "tile/entries/002"
    bundle.write_bytes(bundle.read_bytes().replace(b'"grant"', b'"grunt"', 1))
    assert cli("audit", export, "--key", ledger / "log.vkey").returncode == 1


def test_noise_is_charged_by_the_fraction(cli, init, table):
    ledger = init("{window: lifetime, fractional_bits: 1}")
    runs = [cli("run", ledger, table, *BY_PERSON, "--keep", "0.5", "--json") for _ in range(3)]
    assert [run.returncode for run in runs] == [0, 0, 3]
    assert '"epsilon": 1.098613' in runs[0].stdout
    assert json.loads(runs[0].stdout)["spent"]["fractional_bits"] == ROWS / 2


def test_a_dry_run_shows_cost_and_refusals_and_writes_nothing(cli, init, table):
    ledger = init()
    with Ledger.open(ledger) as opened:
        opened.request_many(["p1", "p2"], "age")
    before = log_size(ledger), sorted(ledger.rglob("*"))
    result = json.loads(cli("run", ledger, table, *BY_PERSON, "--dry-run", "--json").stdout)
    assert (result["granted"], result["refused"], result["estimate"]) == (ROWS - 2, 2, None)
    assert (
        cli("run", ledger, table, *BY_PERSON, "--dry-run", "--bits-per-client", 2).returncode == 3
    )
    assert (log_size(ledger), sorted(ledger.rglob("*"))) == before


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (("--id", "person"), ("--row-ids",), "by id, not by row"),
        (("--row-ids",), ("--id", "person"), "by row number, not by id"),
        (("--id", "person"), ("--id", "user"), "--new-id-column"),
    ],
)
def test_a_second_identity_gets_no_second_bit(cli, init, table, first, second, message):
    ledger = init()
    assert cli("run", ledger, table, "--metric", "age", *first).returncode == 0
    size, again = log_size(ledger), cli("run", ledger, table, "--metric", "age", *second)
    assert (again.returncode, log_size(ledger)) == (2, size)
    assert message in again.stderr


def test_row_ids_keep_to_one_table(cli, init, table):
    ledger = init()
    for metric in ("age", "height"):
        assert cli("run", ledger, table, "--metric", metric, "--row-ids").returncode == 0
    table.write_text(table.read_text() + "new,new,30,80\n")
    other = cli("run", ledger, table, "--metric", "age", "--row-ids")
    assert other.returncode == 2
    assert "another table" in other.stderr


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        (("--metric", "age"), 2, "--row-ids"),
        ((*BY_PERSON, "--row-ids"), 2, "not both"),
        ((*BY_PERSON, "--epsilon", "0"), 2, "epsilon"),
        ((*BY_PERSON, "--epsilon", "nan"), 2, "epsilon"),
        ((*BY_PERSON, "--bits-per-client", "0"), 2, "--bits-per-client"),
        ((*BY_PERSON, "--method", "guess"), 2, "adaptive"),
        ((*BY_PERSON, "--column", "agee"), 2, "height"),
        ((*BY_PERSON, "--resume"), 2, "none to resume"),
        (("--metric", "income", "--id", "person"), 3, "unlisted_metric"),
    ],
)
def test_a_bad_request_is_explained_and_writes_nothing(cli, init, table, flags, code, message):
    ledger = init()
    done = cli("run", ledger, table, *flags)
    assert (done.returncode, log_size(ledger)) == (code, 2)
    assert message in done.stdout + done.stderr


def test_a_blank_needs_the_policy_to_say_what_it_means(cli, init, table):
    table.write_text(table.read_text() + "last,last,,\n")
    ledger = init(metric="missing: skip")
    refused = cli("run", ledger, table, "--metric", "height", "--id", "person")
    assert (refused.returncode, log_size(ledger)) == (2, 2)
    assert "missing" in refused.stderr
    result = json.loads(cli("run", ledger, table, *BY_PERSON, "--json").stdout)
    assert (result["granted"], result["reports"]) == (ROWS + 1, ROWS)
    assert any("absence is public" in note for note in result["notes"])


def test_the_library_takes_a_mapping_and_devices_keep_their_own_meters(init, tmp_path):
    folder = init()
    with Ledger.open(folder) as ledger:
        ages = {f"p{n}": age for n, age in enumerate(AGES)}
        ledger.enrol(dict.fromkeys(ages))
    shutil.copy(folder / "ledger.db", tmp_path / "old.db")
    with Ledger.open(folder) as ledger:
        assert bitmeter.run(ledger, ages, Query(metrics=("age",))).reports == ROWS
    shutil.copy(tmp_path / "old.db", folder / "ledger.db")
    with Ledger.open(folder) as ledger:
        with pytest.raises(bitmeter.VerificationError, match="backup"):
            bitmeter.run(ledger, ages, Query(metrics=("age",)))
        assert grants(ledger) == []


@pytest.mark.slow
def test_census_ages_are_estimated_by_devices_in_other_processes(
    cli_process, init, shared, tmp_path
):
    lines = (shared / "data/census-kdd.csv").read_text().splitlines()[:4001]
    (tmp_path / "census.csv").write_text("\n".join(lines))
    done = cli_process("run", init(), tmp_path / "census.csv", *BY_PERSON, "--workers", 2, "--json")
    result, truth = (
        json.loads(done.stdout),
        np.mean([int(line.split(",")[1]) for line in lines[1:]]),
    )
    assert (done.returncode, result["reports"]) == (0, 4000)
    assert result["estimate"] == pytest.approx(truth, rel=0.08)


def test_the_demo_tells_the_whole_story(cli, tmp_path):
    done = cli("demo", tmp_path / "demo", "--devices", 500, "--json")
    story = json.loads(done.stdout)
    assert (done.returncode, story["first"]["granted"], story["second"]["refused"]) == (0, 500, 500)
    assert story["noisy"]["cost"]["fractional_bits"] == 0.5
    assert story["meter"]["spent"]["fractional_bits"] == 1.5
    assert (story["audit"]["ok"], story["tampered"]["ok"]) == (True, False)
    refused = {"reports": 5, "min_cohort": 100, "released": False, "signed_by_helper": True}
    assert story["helper"] == refused
    assert cli("demo", tmp_path / "demo").returncode == 2


def test_errors_are_text_even_when_a_name_is_not(cli, tmp_path):
    done = cli("budget", tmp_path / "\x1b[2Jno", "x", "--json")
    assert (done.returncode, json.loads(done.stdout)["ok"]) == (2, False)
    assert "\x1b" not in done.stdout + done.stderr
