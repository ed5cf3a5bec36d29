"""A database put back from an old copy has every key and a valid log. Outsiders must notice."""

import json
import shutil

import pytest

from ledger.errors import VerificationError
from ledger.ledger import Ledger
from ledger.witnesses.cosigning import WitnessError, last_statuses
from ledger.witnesses.roster import remove_witness
from protocol.fleet_compare import compare_simulated
from tests.support.ledgers import grants, make_ledger, run_fleet

VALUES = list(range(100))


@pytest.mark.slow
@pytest.mark.parametrize("written", [5, 400], ids=["shorter", "longer"])
def test_a_restored_ledger_is_caught_by_a_witness_by_since_and_by_a_device(
    tmp_path, new_witness, cli, caplog, written
):
    folder, key = tmp_path / "L", tmp_path / "L" / "log.vkey"
    with make_ledger(folder) as ledger:
        served = new_witness().watch(ledger)
        run_fleet(ledger, VALUES, "height")
    shutil.copy(folder / "ledger.db", tmp_path / "backup.db")
    with Ledger.open(folder) as ledger:
        run_fleet(ledger, VALUES, "age")
        ledger.export(tmp_path / "honest")
        assert not ledger.request("0", "age")
    shutil.copy(tmp_path / "backup.db", folder / "ledger.db")

    with Ledger.open(folder) as ledger:
        # The ledger alone cannot tell: it hands out the spent bit of age again.
        assert all(ledger.request_many(range(written), "age"))

        with pytest.raises(WitnessError, match="FORK"):
            run_fleet(ledger, VALUES, "age")
        assert [r.levelname for r in caplog.records if "FORK: the witness" in r.message] == [
            "CRITICAL"
        ]
        submitted = cli("witness", "submit", folder, "--json")
        assert (submitted.returncode, json.loads(submitted.stdout)["fork"]) == (1, True)
        exported = cli("export", folder, tmp_path / "E")
        assert exported.returncode == 1 and "FORK" in exported.stderr
        assert len(served.witness.evidence(ledger.shards[0].origin)) == (written == 400)
        served.stop()
        cli("witness", "submit", folder)
        assert [status.verdict for status in last_statuses(ledger.shards[0])] == ["fork"]

        def findings(*flags):
            result = cli("audit", tmp_path / "E", "--key", key, "--workers", 1, "--json", *flags)
            return {finding["name"] for finding in json.loads(result.stdout)["findings"]}

        assert findings() == set()
        assert findings("--witness", served.key_file) == {"witnesses"}
        assert findings("--since", tmp_path / "honest" / "checkpoint") == {"history"}

        remove_witness(ledger.shards, "witness.example/0")
        with pytest.raises(VerificationError, match="restored from a backup"):
            run_fleet(ledger, VALUES, "age")
        assert len(grants(ledger)) == 100 + written
        comparison, _ = compare_simulated(ledger, "50")
        assert (comparison.ok, comparison.matched) == (False, 1)
        assert comparison.differences[0].kind == "checkpoint"
        assert comparison.differences[1].kind in ("missing", "altered")
        assert cli("compare", folder, "50").returncode == 1
