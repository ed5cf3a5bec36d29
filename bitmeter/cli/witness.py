"""`bitmeter witness`: being a witness, and giving a ledger witnesses."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from bitmeter.cli.arguments import LedgerDir
from bitmeter.cli.keys import EncryptKeys
from bitmeter.cli.output import CHECK_FAILED, JsonFlag, say, say_json, say_table, warn
from ledger.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Sequence

    from ledger.witnesses.cosigning import WitnessStatus
    from ledger.witnesses.roster import Roster

WitnessDir = Annotated[Path, Argument(metavar="WITNESS_DIR", help="The witness's folder.")]


def register(app: typer.Typer) -> None:
    """Add the group."""
    group = typer.Typer(
        no_args_is_help=True,
        help="""Have others cosign the log, so that it cannot be forked or rolled back unseen.

        To be a witness: init, follow, serve, status.
        For a ledger's operator: add, remove, quorum, list, submit.
        """,
    )
    for command in (init, follow, serve, status, add, remove, quorum, submit):
        group.command()(command)
    group.command("list")(list_witnesses)
    app.add_typer(group, name="witness")


def init(
    folder: WitnessDir,
    name: Annotated[str, Option("--name", metavar="NAME", help="Such as example.org/witness.")],
    encrypt_keys: EncryptKeys = False,
    as_json: JsonFlag = False,
) -> None:
    """Make a witness with a new key.

    Example: bitmeter witness init watch --name example.org/witness
    """
    from bitmeter.witness.cosigner import Witness
    from ledger.keys.encryption import Passphrase

    witness = Witness.create(folder, name, Passphrase() if encrypt_keys else None)
    key = folder / witness.public_key_file.name
    if as_json:
        say_json({"witness": name, "key": str(key), "vkey": str(witness.key)})
    else:
        say(f"Made the witness {name}. Give {key} to operators, auditors and devices.")


def follow(
    folder: WitnessDir,
    key: Annotated[Path, Argument(metavar="VKEY_FILE", help="A log.vkey, or a log.next.vkey.")],
    replace: Annotated[
        bool, Option("--replace", help="Distrust the log's other keys at once, as after a theft.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Follow a log, or learn its next key.

    Example: bitmeter witness follow watch ledger/log.vkey
    """
    from bitmeter.witness.cosigner import Witness
    from ledger.keys.files import read_verifier_keys

    keys = read_verifier_keys(key)
    Witness(folder).follow(keys, distrust_others=replace)
    if as_json:
        say_json({"ok": True, "keys": list(map(str, keys))})
    else:
        say("\n".join(f"Following {each.name} with key {each.id.hex()}." for each in keys))


def serve(
    folder: WitnessDir,
    host: Annotated[str, Option(metavar="ADDRESS", help="Where to listen.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, metavar="P", help="0 for any.")] = 7380,
    as_json: JsonFlag = False,
) -> None:
    """Cosign the followed logs' checkpoints over HTTP, until stopped.

    Example: bitmeter witness serve watch --port 7380
    """
    import signal

    from bitmeter.witness.cosigner import Witness
    from bitmeter.witness.server import WitnessServer

    witness = Witness(folder)
    with WitnessServer(witness, host, port) as server, suppress(KeyboardInterrupt):
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        if not witness.logs():
            warn("warning: no log is followed yet; `bitmeter witness follow` needs no restart")
        if as_json:
            say_json({"witness": server.name, "url": server.url})
        else:
            say(f"The witness {server.name} is at {server.url}")
        server.serve_forever()


def status(folder: WitnessDir, as_json: JsonFlag = False) -> None:
    """Show what a witness has cosigned. Exits with 1 if it holds evidence.

    Example: bitmeter witness status watch
    """
    from msgspec.structs import asdict

    from bitmeter.witness.cosigner import Witness

    witness = Witness(folder)
    logs = [(log, list(map(str, witness.evidence(log.origin)))) for log in witness.logs()]
    evidence = [file for _, files in logs for file in files]
    if as_json:
        listed = [{**asdict(log), "evidence": files} for log, files in logs]
        say_json({"ok": not evidence, "witness": witness.key.name, "logs": listed})
    else:
        say(f"Witness {witness.key}")
        rows = [(log.origin, f"{log.size:,}", len(log.keys), len(files)) for log, files in logs]
        say_table(("log", "entries cosigned", "keys", "evidence"), rows)
        for file in evidence:
            say(f"A signed checkpoint did not fit: {file}")
    if evidence:
        raise typer.Exit(CHECK_FAILED)


def add(
    folder: LedgerDir,
    url: Annotated[str, Argument(metavar="URL", help="The witness's submission prefix.")],
    key: Annotated[Path, Option(metavar="VKEY_FILE", help="The witness's public key.")],
    as_json: JsonFlag = False,
) -> None:
    """Give a ledger a witness.

    Example: bitmeter witness add ledger http://127.0.0.1:7380 --key watch/witness.vkey
    """
    from ledger.keys.files import read_verifier_keys
    from ledger.ledger import Ledger
    from ledger.witnesses.roster import add_witness

    if len(keys := read_verifier_keys(key)) > 1:
        raise InputError(f"{key} has {len(keys)} keys; give the one key of the witness at that URL")
    with Ledger.open(folder) as ledger:
        _say_roster(add_witness(ledger.shards, url, keys[0]), (), as_json)
    if not as_json:
        say(f"Once it follows {folder / 'log.vkey'}, try it with `bitmeter witness submit`.")


def remove(
    folder: LedgerDir,
    name: Annotated[str, Argument(metavar="NAME", help="The name in the witness's key.")],
    as_json: JsonFlag = False,
) -> None:
    """Stop submitting to a witness. Devices that pinned it still want it.

    Example: bitmeter witness remove ledger example.org/witness
    """
    from ledger.ledger import Ledger
    from ledger.witnesses.roster import remove_witness

    with Ledger.open(folder) as ledger:
        _say_roster(remove_witness(ledger.shards, name), (), as_json)


def quorum(
    folder: LedgerDir,
    count: Annotated[str, Argument(metavar="N", help="A number, or `majority` (the default).")],
    as_json: JsonFlag = False,
) -> None:
    """Say how many witnesses must cosign before devices are charged.

    Example: bitmeter witness quorum ledger 2
    """
    from ledger.ledger import Ledger
    from ledger.witnesses.roster import set_quorum

    if count != "majority" and not (count.isdecimal() and len(count) < 9):
        raise InputError(f"the quorum is {count[:40]!r}; give a whole number, or majority")
    with Ledger.open(folder) as ledger:
        roster = set_quorum(ledger.shards, None if count == "majority" else int(count))
    _say_roster(roster, (), as_json)


def list_witnesses(folder: LedgerDir, as_json: JsonFlag = False) -> None:
    """Show a ledger's witnesses and what each last said, asking none.

    Example: bitmeter witness list ledger
    """
    from ledger.ledger import Ledger
    from ledger.witnesses.cosigning import last_statuses
    from ledger.witnesses.roster import roster_of

    with Ledger.open(folder) as ledger:
        statuses = [each for shard in ledger.shards for each in last_statuses(shard)]
        _say_roster(roster_of(ledger.shards[0]), statuses, as_json)


def submit(folder: LedgerDir, as_json: JsonFlag = False) -> None:
    """Have the latest checkpoints cosigned. Exits with 1 on a fork, or short of the quorum.

    Example: bitmeter witness submit ledger
    """
    from ledger.ledger import Ledger
    from ledger.witnesses import cosigning

    with Ledger.open(folder) as ledger:
        results = cosigning.submit(ledger.shards)
    roster, forked = results[0].roster, any(each.forked for each in results)
    if not roster.witnesses:
        raise InputError(f"{folder} has no witnesses; give it one with `bitmeter witness add`")
    is_met = all(each.cosigned >= roster.quorum for each in results)
    statuses = [status for each in results for status in each.statuses]
    if as_json:
        outcome = {"ok": is_met and not forked, "fork": forked, "quorum": roster.quorum}
        say_json({**outcome, "statuses": statuses})
    else:
        say("\n".join(map(str, statuses)))
        say(f"The quorum of {roster.quorum} is {'met' if is_met else 'NOT met'}.")
    if forked or not is_met:
        raise typer.Exit(CHECK_FAILED)


def _say_roster(roster: "Roster", statuses: "Sequence[WitnessStatus]", as_json: bool) -> None:
    if as_json:
        witnesses = [{"name": w.name, "url": w.url, "key": w.key} for w in roster.witnesses]
        say_json({"witnesses": witnesses, "quorum": roster.quorum, "statuses": statuses})
    elif not roster.witnesses:
        say("The ledger has no witnesses.")
    else:
        say_table(("witness", "url"), [(each.name, each.url) for each in roster.witnesses])
        say(f"{roster.quorum} of {len(roster.witnesses)} must cosign before devices are charged.")
        for each in statuses:
            say(str(each))
