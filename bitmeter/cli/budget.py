"""`budget`: one client's meters, and why it would be refused."""

from typing import TYPE_CHECKING, Annotated

import typer

from bitmeter.cli.arguments import ClientId, LedgerDir, Purpose
from bitmeter.cli.output import REFUSED, JsonFlag, printable, say, say_json, say_table
from ledger.errors import InputError
from ledger.util.text import counted

if TYPE_CHECKING:
    from collections.abc import Sequence

    from ledger.budget.cost import Cost, Spent
    from ledger.budget.decisions import ClientBudget, Refusal
    from ledger.budget.meter import RuleUsage, Spend

_SPENDS_LISTED = 10


def budget(
    folder: LedgerDir,
    id: ClientId,
    metric: Annotated[
        list[str] | None,
        typer.Option(metavar="M", help="Say whether a request for this metric would be refused."),
    ] = None,
    bits: Annotated[int, typer.Option(metavar="K", help="That request's bits.")] = 1,
    epsilon: Annotated[
        str | None,
        typer.Option(metavar="E", help="Its epsilon a bit, or with --mechanism for the whole."),
    ] = None,
    keep: Annotated[str | None, typer.Option(metavar="Q", help="Its keep a bit.")] = None,
    mechanism: Annotated[
        str | None, typer.Option(metavar="NAME", help="Its mechanism, if not randomised response.")
    ] = None,
    purpose: Purpose = None,
    as_json: JsonFlag = False,
) -> None:
    """Show one client's meters, what filled them and when they free.

    Example: bitmeter budget ledger 42 --metric age
    """
    import msgspec

    from ledger.budget.cost import Cost
    from ledger.ledger import Ledger

    if not metric and (bits != 1 or epsilon or keep or purpose or mechanism):
        raise InputError(
            "--bits, --epsilon, --keep, --mechanism and --purpose describe a request; add --metric"
        )
    with Ledger.open(folder) as ledger:
        meters, refusal = ledger.budget(id), None
        if metric:
            cost = Cost.of(
                ledger.policy,
                metric,
                purpose=purpose,
                bits=bits,
                epsilon=epsilon,
                keep=keep,
                mechanism=mechanism,
            )
            [refusal] = ledger.preview([id], cost)
    if as_json:
        say_json(msgspec.structs.asdict(meters) | ({"refusal": refusal} if metric else {}))
    else:
        say_budget(meters)
        if metric:
            _say_verdict(refusal)
    if refusal is not None:
        raise typer.Exit(REFUSED)


def spent_in_words(spent: "Spent") -> str:
    """Write the four meters on one line."""
    epsilon = "unbounded (no noise)" if spent.epsilon is None else f"{spent.epsilon:,}"
    return (
        f"{counted(int(spent.private_bits), 'private bit')}, "
        f"{spent.fractional_bits:,} fractional, epsilon {epsilon}, {spent.public_bits:,} public bits"
    )


def say_budget(meters: "ClientBudget") -> None:
    """Print a client's meters."""
    standing = " (revoked)" if meters.revoked else ""
    say(f"Client {meters.client}{standing}")
    if meters.tiers:
        say(f"Tiers: {printable(', '.join(meters.tiers))}")
    say(f"Spent in all: {spent_in_words(meters.spent)}\n")
    say_readings(meters.budgets)


def say_readings(readings: "Sequence[RuleUsage]") -> None:
    """Print the state of each rule, and the spends behind those that are full."""
    from ledger.formats.units import format_time

    rows = []
    for each in readings:
        frees = "never" if each.spends else "-"
        if each.frees:
            frees = format_time(each.frees)
        used = "unbounded" if each.used is None else each.used
        rows.append((each.rule, each.limit, used, each.left, frees))
    say_table(("rule", "limit", "used", "left", "frees"), rows)
    for each in readings:
        if each.spends and not each.left:
            say(f"\n{each.rule} is full, from:")
            _say_spends(each.spends)


def _say_verdict(refusal: "Refusal | None") -> None:
    if refusal is None:
        say("\nThat request would be granted now.")
        return
    say(f"\nThat request would be {refusal}.")
    _say_spends(refusal.spends)


def _say_spends(spends: "Sequence[Spend]") -> None:
    from ledger.formats.units import format_time

    for spend in spends[:_SPENDS_LISTED]:
        say(f"  {format_time(spend.time)}  {_in_brief(spend.cost)} (entry {spend.index})")
    if len(spends) > _SPENDS_LISTED:
        say("  and earlier spends, which --json lists")


def _in_brief(cost: "Cost") -> str:
    from ledger.formats.units import format_amount

    size, metrics = counted(cost.bits, "bit"), " and ".join(cost.metrics)
    purpose = f", for {cost.purpose}" if cost.purpose else ""
    if (mechanism := cost.mechanism) is None:
        is_exact = cost.noise.epsilon is None
        noise = "no noise" if is_exact else f"keep {format_amount(cost.noise.keep)}"
        return f"{size} of {metrics}, {noise}{purpose}"
    noise = "no noise"
    if mechanism.epsilon is not None:
        noise = f"epsilon {format_amount(mechanism.epsilon)} for the whole"
    return (
        f"a release of {size} about {metrics}, declared as {mechanism.name} with {noise}{purpose}"
    )


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(budget)
