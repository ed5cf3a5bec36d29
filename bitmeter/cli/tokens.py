"""`token`: who may use the service."""

from itertools import compress
from typing import Annotated

import typer

from bitmeter.cli.arguments import LedgerDir
from bitmeter.cli.id_lists import Ids, IdsFrom, read_ids
from bitmeter.cli.output import REFUSED, JsonFlag, printable, say, say_json, say_table, warn
from ledger.errors import InputError


def create(
    folder: LedgerDir,
    role: Annotated[
        str,
        typer.Option(
            "--role", metavar="ROLE", help="analyst, meter, auditor, viewer, enroller or privacy."
        ),
    ],
    name: Annotated[str, typer.Option("--name", metavar="NAME", help="Whose token it is.")],
    purpose: Annotated[
        list[str] | None, typer.Option(metavar="P", help="A purpose that it may ask for.")
    ] = None,
    expires: Annotated[
        str, typer.Option(metavar="TIME", help="How long it lasts, such as 90d.")
    ] = "lifetime",
    as_json: JsonFlag = False,
) -> None:
    """Make a token, and print it this once.

    Example: export BITMETER_TOKEN=$(bitmeter token create ledger --role analyst --name ada)
    """
    import msgspec

    from bitmeter.service import Tokens
    from ledger.formats.units import parse_window
    from ledger.ledger import Ledger

    with Ledger.open(folder) as ledger:
        lifetime = parse_window(expires)
        secret, token = Tokens(ledger).create(role, name, purposes=purpose or (), lifetime=lifetime)
    if as_json:
        say_json({"token": secret, **msgspec.structs.asdict(token)})
    else:
        say(secret)
        warn(f"That is token {token.id}. Only its hash is kept, so it cannot be shown again.")


def list_(folder: LedgerDir, as_json: JsonFlag = False) -> None:
    """List the tokens.

    Example: bitmeter token list ledger
    """
    from bitmeter.service import Tokens
    from ledger.formats.units import format_time
    from ledger.ledger import Ledger

    with Ledger.open(folder) as ledger:
        tokens = Tokens(ledger).all()
    if as_json:
        say_json({"tokens": tokens})
        return
    rows = []
    for each in tokens:
        ends = format_time(each.expires) if each.expires else "never"
        if each.revoked:
            ends = "revoked"
        rows.append((each.id, each.name, each.role, ", ".join(each.purposes) or "-", ends))
    say_table(("id", "name", "role", "purposes", "expires"), rows)


def revoke(
    folder: LedgerDir,
    which: Annotated[str, typer.Argument(metavar="TOKEN", help="A token's id or name.")],
    as_json: JsonFlag = False,
) -> None:
    """Revoke a token, or all that have a name. Running services refuse it within a second.

    Example: bitmeter token revoke ledger ada
    """
    from bitmeter.service import Tokens
    from ledger.ledger import Ledger

    with Ledger.open(folder) as ledger:
        revoked = Tokens(ledger).revoke(which)
    if as_json:
        say_json({"revoked": revoked})
    else:
        for token in revoked:
            say(f"Revoked the {token.role} token {token.id} ({token.name}).")


def enrol(
    folder: LedgerDir,
    ids: Ids = None,
    ids_from: IdsFrom = None,
    expires: Annotated[str, typer.Option(metavar="TIME", help="How long each lasts.")] = "7d",
    attribute: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Set an attribute of these clients."),
    ] = None,
    tier: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Put these clients in a tier.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Print, for each id in turn, a token with which one device can enrol.

    Example: bitmeter token enrol ledger user-42 --attribute country=DE
    """
    from bitmeter.remote.invitations import ONE_DEVICE_AT_A_TIME
    from bitmeter.service.access.enrolment import issue_tokens
    from ledger.formats.units import parse_window
    from ledger.ledger import Ledger

    wanted = read_ids(ids, ids_from)
    parts = [each.partition("=") for each in attribute or ()]
    if not all(equals for _, equals, _ in parts):
        raise InputError("--attribute takes a name and a value, like country=DE")
    attributes = {name: value for name, _, value in parts}
    with Ledger.open(folder) as ledger:
        tokens = issue_tokens(ledger, wanted, parse_window(expires) or 0, attributes, tier or ())
    with_device = list(dict.fromkeys(compress(wanted, tokens.has_device)))
    if as_json:
        say_json({"tokens": dict(zip(wanted, tokens, strict=True)), "has_device": with_device})
    for id_ in with_device:
        warn(f"warning: {printable(id_)} already has a device")
    if with_device:
        warn(f"{ONE_DEVICE_AT_A_TIME}.")
    for id_, token in zip(wanted, tokens, strict=True):
        if token is None:
            warn(f"{printable(id_)} was revoked or forgotten, and gets no token")
        if not as_json:
            say(token or "")
    if None in tokens:
        raise typer.Exit(REFUSED)


def register(app: typer.Typer) -> None:
    """Add the `token` group."""
    group = typer.Typer(
        no_args_is_help=True,
        rich_markup_mode=None,
        help="Make, list and revoke the service's tokens.\n\n"
        "Example: bitmeter token create ledger --role analyst --name ada",
    )
    group.command()(create)
    group.command("list")(list_)
    group.command()(revoke)
    group.command()(enrol)
    app.add_typer(group, name="token")
