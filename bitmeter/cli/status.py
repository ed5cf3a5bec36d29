"""`bitmeter status`: budget use across the fleet, and who can be asked."""

from typing import TYPE_CHECKING, Annotated

import typer

from bitmeter.cli.arguments import LedgerDir
from bitmeter.cli.output import JsonFlag, printable, progress, say, say_json, say_table
from ledger.util.text import counted

if TYPE_CHECKING:
    from decimal import Decimal

    from ledger.admin.fleet_status import FleetStatus


def register(app: typer.Typer) -> None:
    """Add `status`."""
    app.command()(status)


def status(
    directory: LedgerDir,
    bits: Annotated[
        int, typer.Option("--bits-per-client", help="Count who could give this many bits.")
    ] = 1,
    epsilon: Annotated[
        str | None, typer.Option(metavar="E", help="Count who could answer at this epsilon a bit.")
    ] = None,
    keep: Annotated[
        str | None, typer.Option(metavar="Q", help="The same, as the chance of a true bit.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Show budget use across the fleet, and who is eligible for each metric.

    Example: bitmeter status my-ledger --epsilon 1
    """
    from ledger.admin.fleet_status import fleet_status
    from ledger.ledger import Ledger

    with Ledger.open(directory) as ledger, progress() as update:
        result = fleet_status(ledger, bits=bits, epsilon=epsilon, keep=keep, progress=update)
    if as_json:
        say_json(result)
    else:
        _say_status(result)


def _amount(amount: "Decimal | None") -> str:
    return "unbounded" if amount is None else f"{amount:,f}"


def _say_status(fleet: "FleetStatus") -> None:
    from ledger.formats.units import format_time

    spent = fleet.spent
    say(f"Policy {fleet.policy_serial} ({printable(fleet.policy)}), at {format_time(fleet.time)}")
    say(
        f"{counted(fleet.clients, 'client')} ({fleet.revoked:,} revoked); "
        f"{fleet.entries:,} entries in {counted(fleet.shards, 'shard')}"
    )
    say(
        f"Spent in all: private bits {_amount(spent.private_bits)}, fractional bits "
        f"{_amount(spent.fractional_bits)}, epsilon {_amount(spent.epsilon)}, "
        f"public bits {spent.public_bits:,}"
    )
    if fleet.tiers:
        sizes = ", ".join(f"{printable(tier)} ({count:,})" for tier, count in fleet.tiers.items())
        say(f"Members of tiers: {sizes}")
    say("\nBudgets, and how many clients have used them")
    say_table(
        ("rule", "limit", "mean", "most", "unused", "partly", "full"),
        (
            [use.rule, *map(_amount, (use.limit, use.mean_used, use.most_used))]
            + [f"{clients:,}" for clients in (use.unused, use.partly_used, use.full)]
            for use in fleet.budgets
        ),
    )
    say(f"\nWho can be asked now (a round needs {fleet.min_cohort:,})")
    say_table(
        ("metric", "purpose", "epsilon", "eligible", "more from", "refused by"),
        (
            (
                row.metric,
                row.purpose or "-",
                "no noise" if row.epsilon is None else _amount(row.epsilon),
                f"{row.eligible:,}{'' if row.reaches_min_cohort else ' (too few)'}",
                "-" if row.next_frees is None else format_time(row.next_frees),
                ", ".join(f"{rule} ({n:,})" for rule, n in row.refused_by.items()) or "-",
            )
            for row in fleet.eligibility
        ),
    )
