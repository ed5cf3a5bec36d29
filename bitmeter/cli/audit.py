"""`bitmeter audit`."""

import os
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from bitmeter.cli.output import CHECK_FAILED, JsonFlag, progress, say, warn
from ledger.errors import InputError

_REPORT_OPENINGS = (b"<!doctype html>", b"\xef\xbb\xbfrecord,")


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(audit)


def audit(
    source: Annotated[str, typer.Argument(help="A ledger's folder, an export, or a URL.")],
    key: Annotated[
        list[Path] | None,
        Option(metavar="VKEY_FILE", help="The log's public key, from a source that you trust."),
    ] = None,
    since: Annotated[
        list[Path] | None,
        Option(
            metavar="CHECKPOINT_FILE", help="A checkpoint that the log must extend. Repeatable."
        ),
    ] = None,
    state: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="Go on from the last audit's state in this file, and update it."
        ),
    ] = None,
    against: Annotated[
        Path | None, Option(metavar="POLICY", help="Also hold the history to your own policy.")
    ] = None,
    witness: Annotated[
        list[Path] | None,
        Option(metavar="VKEY_FILE", help="A witness's public key. Repeatable."),
    ] = None,
    quorum: Annotated[
        int | None, Option(metavar="N", help="How many witnesses must cosign. [default: all]")
    ] = None,
    start: Annotated[
        str | None,
        Option("--from", metavar="TIME", help="Start of the figures, such as 2026-01-01."),
    ] = None,
    end: Annotated[
        str | None, Option("--to", metavar="TIME", help="End of the figures; a date is included.")
    ] = None,
    html: Annotated[Path | None, Option(metavar="FILE", help="Write the report as a page.")] = None,
    csv: Annotated[Path | None, Option(metavar="FILE", help="Write the report as a table.")] = None,
    organisation: Annotated[
        str | None,
        Option("--organisation", "--organization", metavar="NAME", help="Whose log this is."),
    ] = None,
    askers: Annotated[
        Path | None, Option(metavar="FILE", help="The operator's list of who asked each query.")
    ] = None,
    sign: Annotated[
        Path | None, Option(metavar="KEYFILE", help="Sign the HTML and JSON with your own key.")
    ] = None,
    full: Annotated[bool, Option("--full", help="Print every check and policy.")] = False,
    token: Annotated[
        str | None, Option(envvar="BITMETER_TOKEN", help="An auditor's token, for a URL.")
    ] = None,
    meter_tables: Annotated[
        bool, Option(help="For a ledger's folder, also compare its meter tables with its log.")
    ] = True,
    workers: Annotated[
        int | None, Option(metavar="N", help="Local processes. [default: one a core, up to 8]")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use this Dask cluster in their place.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Verify a log and replay every decision in it. Exits with 1 if there is any finding.

    \b
    Example:
      bitmeter audit export/ --key log.vkey --state audit.state --html report.html
    """
    from auditor.report import format_csv, format_html, format_json, format_text
    from bitmeter.api import audit as api
    from bitmeter.api.workers import dask_executor
    from ledger.util.files import write_durably

    if scheduler and workers is not None:
        raise InputError("--scheduler uses a cluster in place of local --workers; give only one")
    if sign and not (html or as_json):
        raise InputError("--sign signs the HTML and JSON reports; add --html FILE or --json")
    inputs = [*(key or ()), *(since or ()), *(witness or ()), against, askers, sign]
    _require_writable([html, csv, state], inputs)
    for report in filter(None, (html, csv)):
        _require_replaceable(report)
    signer = api.read_auditor_key(sign) if sign else None
    with (
        dask_executor(scheduler) if scheduler else nullcontext() as pool,
        progress() as bar,
    ):
        result = api.audit(
            source,
            key or None,
            since=since or (),
            witnesses=witness or (),
            quorum=quorum,
            against=against,
            state=state,
            start=start,
            end=end,
            token=token,
            meter_tables=meter_tables,
            workers=min(os.cpu_count() or 1, 8) if workers is None else workers,
            executor=pool,
            progress=bar,
            organisation=organisation,
            askers=askers,
        )
    if html:
        write_durably(html, format_html(result, signer=signer).encode())
        warn(f"Wrote {html}, signed by {signer.verifier.name}" if signer else f"Wrote {html}")
    if csv:
        write_durably(csv, format_csv(result).encode("utf-8-sig"))  # Spreadsheets need the mark.
        warn(f"Wrote {csv}")
    if as_json:
        say(format_json(result, signer=signer))
    else:
        say(format_text(result, full=full))
    if not result.ok:
        raise typer.Exit(CHECK_FAILED)


def _require_writable(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    """Fail before a long audit rather than after it, and never write over the auditor's files."""
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(f"{path} is named twice, and would be overwritten; name another file")
        taken.add(path.resolve())
        if (path.exists() and not path.is_file()) or not os.access(path.parent, os.W_OK):
            raise InputError(
                f"cannot write {path}; name a plain file in a folder that you can write"
            )


def _require_replaceable(path: Path) -> None:
    """A slip must not put a report in place of a key, a store or the evidence."""
    if path.exists():
        with path.open("rb") as file:
            opening = file.read(32).lower()
        if opening and not opening.startswith(_REPORT_OPENINGS):
            raise InputError(
                f"{path} is not an earlier report, and would be overwritten; name another file"
            )
