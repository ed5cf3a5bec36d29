"""The flags that say whom a query asks, and how its result is broken down."""

from typing import Annotated, Any

import typer

from bitmeter.cli.option_groups import option_group


def _declared(
    where: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Ask only the clients with this attribute."),
    ] = None,
    by: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Give a result for each value of this attribute."),
    ] = None,
    baseline: Annotated[
        str | None,
        typer.Option(metavar="VALUE", help="Give each segment's difference from this one."),
    ] = None,
    sample: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Ask only a random share, such as 0.1.")
    ] = None,
) -> dict[str, Any]:
    """Each parameter is the field of `Query` with the same name."""
    return {"where": where or (), "by": by or (), "baseline": baseline, "sample": sample}


with_audience_options = option_group("audience", _declared)
