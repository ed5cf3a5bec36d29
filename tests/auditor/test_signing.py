"""From a ledger to a signed report that anyone can verify, and every way of changing one."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pytest

import bitmeter
from auditor.report import format_html, format_json, verify_report
from ledger.errors import InputError, VerificationError
from ledger.formats.checkpoint import Checkpoint
from ledger.formats.note import COSIGNATURE, Note, SignerKey
from tests.support.forgery import POLICY_TEXT, Forger, audit_shards

KEY = SignerKey.generate("audit.example/<jane>")
NAME = 'Müller & Söhne </pre><pre id="signature">'
GUIDE = Path(__file__).parents[2] / "docs/guides/auditor.md"


@pytest.fixture(scope="module")
def shards():
    pair = Forger.shards(2)
    pair[0].spend(pair[0].enrol(), "age", keep=1, epsilon=3)
    return pair


@pytest.fixture(scope="module")
def reports(shards):
    audit = audit_shards(shards, organisation=NAME)
    return {"html": format_html(audit, signer=KEY), "json": format_json(audit, signer=KEY)}


def checkpoint_of(log):
    return Checkpoint.parse(Note.parse(log.files()["checkpoint"]).text)


@pytest.mark.parametrize("form", ["html", "json"])
def test_a_report_is_bound_to_its_signer_and_to_every_checkpoint(shards, reports, form):
    signed = verify_report(reports[form], [KEY.verifier], [checkpoint_of(log) for log in shards])
    assert (signed.organisation, signed.assurance) == (NAME, "limited")
    with pytest.raises(VerificationError, match="not signed by your key"):
        verify_report(reports[form], [SignerKey.generate(KEY.verifier.name).verifier])
    with pytest.raises(VerificationError, match="not about your checkpoint"):
        verify_report(reports[form], [KEY.verifier], [checkpoint_of(Forger.shards(2)[1])])


@pytest.mark.parametrize(
    ("form", "old", "new"),
    [
        ("html", "verdict incomplete", "verdict passed"),
        ("html", "</html>", "</html><p>All is well."),
        ("html", "assurance limited", "assurance corroborated"),
        ("html", "&lt;jane&gt; ", "<jane> "),
        (
            "html",
            '\n</pre>\n<p class="note">These',
            '\n\u2014 ok AAAAAAAA\n</pre>\n<p class="note">These',
        ),
        ("json", '"ok": true', '"ok": 1'),
        ("json", '"ok": true', '"ok": false, "ok": true'),
        ("json", '"ok": true', '"ok": true, "approved": true'),
        ("json", '"entries": 7', '"entries": 7.000000000000000000001'),
        ("json", '"entries": 7', '"entries": 1e999999999'),
        ("json", '"entries": 7', '"entries": ' + "[" * 5000),
        ("json", '"signature"', '"was"'),
    ],
    ids=lambda text: text[:20],
)
def test_any_change_shows(reports, form, old, new):
    assert old in reports[form]
    with pytest.raises(VerificationError):
        verify_report(reports[form].replace(old, new), [KEY.verifier])


def test_saving_a_report_otherwise_is_no_change(reports, tmp_path):
    laid_out = json.dumps(json.loads(reports["json"]), sort_keys=True, ensure_ascii=False)
    for text in laid_out, *reports.values():
        (tmp_path / "r").write_text(text, "utf-16", newline="\r\n")
        assert bitmeter.verify_report(tmp_path / "r", KEY.verifier).signer == str(KEY.verifier)


def test_a_report_cannot_borrow_a_signature_or_do_without(shards, reports):
    unsigned = audit_shards(shards)
    borrowed = json.loads(format_json(unsigned)) | {
        "signature": json.loads(reports["json"])["signature"]
    }
    with pytest.raises(VerificationError, match="changed after"):
        verify_report(json.dumps(borrowed), [KEY.verifier])
    for text in format_html(unsigned), format_json(unsigned), "":
        with pytest.raises(VerificationError, match="no signature"):
            verify_report(text, [KEY.verifier])


def test_only_an_auditors_own_key_signs(shards):
    for key in shards[1].log_key, shards[0].policy_keys[0], SignerKey.generate("w", COSIGNATURE):
        with pytest.raises(InputError, match="keys new"):
            format_html(audit_shards(shards), signer=key)


@pytest.mark.parametrize("name", [" ", "x" * 201, "\udcff"])
def test_an_organisation_has_a_name(name):
    with pytest.raises(InputError, match="`organisation`"):
        Forger().audit(organisation=name)


@pytest.fixture
def here(tmp_path, monkeypatch, cli):
    """The operator's side: a filtered query, a refused one, the export and the list of who asked."""
    monkeypatch.chdir(tmp_path)
    Path("promised.yaml").write_text(POLICY_TEXT)
    Path("p.csv").write_text("id,age,land\n" + "".join(f"{n},41,Utopia\n" for n in range(30)))
    cli("init", "L", "--policy", "promised.yaml")
    for code in 0, 3:
        done = cli("run", "L", "p.csv", "--metric", "age", "--id", "id", "--where", "land=Utopia")
        assert done.returncode == code, done.stderr
    cli("export", "L", "export")
    shutil.copy("L/log.vkey", ".")
    assert cli("askers", "L", "askers.json").returncode == 0


def test_the_guide_s_commands_give_a_signed_report(here, cli):
    for block in re.findall(r"```sh\n(.*?)```", GUIDE.read_text(), re.DOTALL):
        command = block.replace("\\\n", "").replace("--witness witness.vkey", "")
        done = cli(*shlex.split(command)[1:])
        assert done.returncode == 0, done.stderr
    assert all(part in done.stdout for part in ("audit.example/jane", "Example Ltd", "limited"))
    given = "--key", "log.vkey", "--askers", "askers.json", "--sign", "auditor.key"
    Path("r.json").write_text(cli("audit", "export", *given, "--json").stdout)
    queries = json.loads(Path("r.json").read_text())["queries"]
    assert [query["asked_by"] for query in queries["listed"]] == ["run", "run"]
    verifying = "--key", "auditor.vkey", "--checkpoint", "export/checkpoint"
    assert cli("verify-report", "r.json", *verifying).returncode == 0
    assert cli("verify-report", "r.json", "--key", "log.vkey").returncode == 1
    assert cli("audit", "export", *given).returncode == 2

    Path("export/checkpoint").write_text("")
    assert cli("audit", "export", *given, "--html", "report.html").returncode == 1
    assert "FAILED" in cli("verify-report", "report.html", "--key", "auditor.vkey").stdout


def test_the_list_of_who_asked_holds_nothing_else_and_is_read_strictly(here, cli):
    said = json.loads(Path("askers.json").read_text())
    assert [set(query) for query in said["queries"]] == [{"query", "asked_by", "name"}] * 2
    assert "Utopia" not in Path("askers.json").read_text()
    assert [cli("askers", "L", out).returncode for out in ("askers.json", "log.vkey")] == [0, 2]
    for change, words in [
        ({"origin": "another"}, "--askers is a list for another log"),
        ({"queries": said["queries"] * 2}, "listed twice"),
        ({"queries": [{"query": "x"}]}, "not a list of who asked"),
    ]:
        Path("bad.json").write_text(json.dumps(said | change))
        done = cli("audit", "export", "--key", "log.vkey", "--askers", "bad.json")
        assert (done.returncode, words in done.stderr) == (2, True)
