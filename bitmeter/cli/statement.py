"""Commands about clients: `statement`, `verify-statement`, `compare`, `revoke` and `forget`."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from bitmeter.cli.arguments import AcceptClock, ClientId, LedgerDir
from bitmeter.cli.id_lists import Ids, IdsFrom, read_ids
from bitmeter.cli.output import CHECK_FAILED, JsonFlag, say, say_json, say_table, warn
from ledger.util.text import counted

if TYPE_CHECKING:
    from ledger.shard.revoking import Outcome
    from protocol.device.compare import Comparison


def statement(
    folder: LedgerDir,
    id: ClientId,
    out: Annotated[Path, typer.Argument(metavar="OUT", help="A new folder.")],
    as_json: JsonFlag = False,
) -> None:
    """Write one client's disclosures in plain words, with proofs.

    Example: bitmeter statement ledger 42 statement-42
    """
    from msgspec.structs import asdict

    from ledger.ledger import Ledger
    from protocol.statement import write_statement

    with Ledger.open(folder) as ledger:
        written = write_statement(ledger, id, out)
    if as_json:
        say_json({"out": str(out), **asdict(written)})
    else:
        say(f"{written.text()}\nWrote {out}.")


def verify_statement(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="A statement's folder.")],
    key: Annotated[
        list[Path],
        Option(metavar="VKEY_FILE", help="The log's public key, from a source that you trust."),
    ],
    witness: Annotated[
        list[Path] | None, Option(metavar="VKEY_FILE", help="A witness that you trust. Repeatable.")
    ] = None,
    quorum: Annotated[
        int | None, Option(metavar="N", help="Cosignatures to insist on. [default: all]")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Check a statement offline. Exits with 1 if it does not hold.

    Example: bitmeter verify-statement statement-42 --key log.vkey
    """
    from msgspec.structs import asdict

    from ledger.keys.files import read_verifier_keys
    from protocol.statement import verify_statement

    keys, witnesses = (
        [k for f in files for k in read_verifier_keys(f)] for files in (key, witness or ())
    )
    proven = verify_statement(folder, keys, witnesses=witnesses, quorum=quorum)
    if as_json:
        say_json({"ok": True, **asdict(proven)})
    else:
        say(f"{proven.text()}\nVerified: every line is in the signed log.")


def compare(folder: LedgerDir, id: ClientId, as_json: JsonFlag = False) -> None:
    """Set a simulated device's own history against the log.

    Exits with 1 if the log contradicts the device.

    Example: bitmeter compare ledger 42
    """
    from msgspec.structs import asdict

    from ledger.formats.units import format_time
    from ledger.ledger import Ledger
    from protocol.fleet_compare import compare_simulated

    with Ledger.open(folder) as ledger:
        comparison, answers = compare_simulated(ledger, id)
    if as_json:
        say_json({**asdict(comparison), "answers": answers})
    else:
        if answers:
            rows = [(format_time(a.time), a.index, a.cost, a.question) for a in answers]
            say_table(("answered", "entry", "gave", "question"), rows)
        say_comparison(comparison)
    if not comparison.ok:
        raise typer.Exit(CHECK_FAILED)


def say_comparison(comparison: "Comparison") -> None:
    """Print how a device's history and the log differ."""
    say(
        f"Client {comparison.client}: {comparison.answered:,} answered by the device, "
        f"{comparison.listed:,} listed by the log, {comparison.matched:,} alike."
    )
    for each in comparison.differences:
        place = "" if each.index is None else f" (entry {each.index})"
        say(f"  {each.kind}{place}: {each.message}")
    say("The log has every answer." if comparison.ok else "THE LOG CONTRADICTS THIS DEVICE.")


def revoke(
    folder: LedgerDir,
    ids: Ids = None,
    ids_from: IdsFrom = None,
    accept_clock: AcceptClock = False,
    as_json: JsonFlag = False,
) -> None:
    """Refuse clients from now on, for good.

    Example: bitmeter revoke ledger 42
    """
    from ledger.ledger import Ledger

    wanted = read_ids(ids, ids_from)
    with Ledger.open(folder, accept_clock=accept_clock) as ledger:
        if ids_from or wanted[1:]:
            kept = "The history of a revoked client, and its link to the id, are kept."
            _say_outcomes(wanted, ledger.revoke_many(wanted), kept, as_json)
            return
        client = ledger.revoke(wanted[0])
    if as_json:
        say_json({"ok": True, "client": client, "revoked": True})
    else:
        say(f"Client {client} is revoked. Its history and its link to the id are kept.")


def forget(
    folder: LedgerDir,
    ids: Ids = None,
    ids_from: IdsFrom = None,
    accept_clock: AcceptClock = False,
    as_json: JsonFlag = False,
) -> None:
    """Revoke clients and erase the links from their ids, for good.

    Example: bitmeter forget ledger 42
    """
    from ledger.ledger import Ledger
    from protocol import forgetting

    wanted = read_ids(ids, ids_from)
    # No pseudonym is printed: beside the id, a terminal's log would keep the very link.
    with Ledger.open(folder, accept_clock=accept_clock) as ledger:
        if ids_from or wanted[1:]:
            kept = "A forgotten id stays refused. Backups made before now still hold its link."
            _say_outcomes(wanted, forgetting.forget_many(ledger, wanted), kept, as_json)
            return
        is_new = forgetting.forget(ledger, wanted[0]) is not None
    if as_json:
        say_json({"ok": True, "forgotten": True, "already": not is_new})
    else:
        say(f"That id {'is' if is_new else 'was already'} forgotten, and stays refused.")
        say("Backups made before now still hold its link.")


def _say_outcomes(ids: list[str], outcomes: "list[Outcome]", kept: str, as_json: bool) -> None:
    from ledger.shard.revoking import Outcome

    outcome_of = dict(zip(ids, outcomes, strict=True))
    counts = Counter(outcome_of.values())
    if as_json:
        say_json({"ok": True, "outcomes": outcome_of})
    else:
        words = {outcome: outcome.replace("_", " ") for outcome in Outcome}
        say_table(("outcome", "id"), ((words[each], id_) for id_, each in outcome_of.items()))
        say(f"{', '.join(f'{counts[each]:,} {words[each]}' for each in Outcome if counts[each])}.")
        say(kept)
    if unknown := counts[Outcome.UNKNOWN]:
        warn(
            f"warning: passed over {counted(unknown, 'id')} that the ledger does not know. If one "
            "is misspelt, the person meant still takes part"
        )


def register(app: typer.Typer) -> None:
    """Add the commands."""
    for command in (statement, verify_statement, compare, revoke, forget):
        app.command()(command)
