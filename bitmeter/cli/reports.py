"""`bitmeter askers` and `bitmeter verify-report`: what goes into a report, and checking one."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from bitmeter.cli.arguments import LedgerDir
from bitmeter.cli.output import JsonFlag, say, say_json
from ledger.util.text import counted

_VERDICTS = {
    "corroborated": "the audit passed, and was checked against outside evidence",
    "limited": "the audit passed on limited evidence; the report says what is missing",
    "failed": "the audit FAILED",
}


def register(app: typer.Typer) -> None:
    """Add the commands."""
    app.command()(askers)
    app.command()(verify_report)


def askers(
    folder: LedgerDir,
    out: Annotated[Path, Argument(metavar="OUT", help="The file to write.")],
    as_json: JsonFlag = False,
) -> None:
    """Write who asked each query, for an auditor. Run it after the export.

    Example: bitmeter askers ledger askers.json
    """
    from bitmeter.api.askers import export_askers
    from ledger.ledger import Ledger

    with Ledger.open(folder) as ledger:
        count = export_askers(ledger, out)
    if as_json:
        say_json({"file": str(out), "queries": count})
    else:
        say(f"Wrote {out}, with {counted(count, 'query', 'queries')}. Give it to your auditor.")


def verify_report(
    report: Annotated[Path, Argument(metavar="REPORT", help="A signed HTML or JSON report.")],
    key: Annotated[
        list[Path],
        Option(metavar="VKEY_FILE", help="The auditor's public key, from a source that you trust."),
    ],
    checkpoint: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="A checkpoint that the report must be about. Repeatable."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Check, offline, that an auditor signed this very report. Exits with 1 if not.

    Example: bitmeter verify-report report.html --key auditor.vkey
    """
    from msgspec.structs import asdict

    from bitmeter.api.audit import verify_report as verify

    signed = verify(report, key, checkpoints=checkpoint or ())
    if as_json:
        say_json({"ok": True, **asdict(signed)})
        return
    say(f"The report is unchanged since it was signed by {signed.signer}")
    say(
        f"Its verdict, at {signed.audited_at}: {_VERDICTS.get(signed.assurance, signed.assurance)}."
    )
    if signed.organisation is not None:
        say(f"Organisation, as the auditor names it: {signed.organisation}")
    for bound in signed.checkpoints:
        say(f"Log {bound.origin}: {counted(bound.entries, 'entry', 'entries')}, root {bound.root}")
