"""The flags that describe a query, declared once for every command that takes one."""

from typing import Annotated, Any

import typer

from bitmeter.cli.option_groups import option_group
from ledger.errors import InputError


def _declared(
    stat: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="mean, sum, variance, std, moment, skewness, kurtosis, geomean, logproduct, "
            "median, quantile, histogram, shares; or of two metrics: covariance, correlation, "
            "kendall.",
        ),
    ] = "mean",
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="auto, threshold, adaptive, weighted, uniform, optimal, dithering, rounding; "
            "for categories direct, hadamard; in simulations also piecewise, laplace.",
        ),
    ] = "auto",
    epsilon: Annotated[
        str | None, typer.Option(metavar="E", help="Add noise: the epsilon of each bit.")
    ] = None,
    keep: Annotated[
        str | None,
        typer.Option(metavar="Q", help="Add noise: the chance that a bit is true, not a coin."),
    ] = None,
    bits_per_client: Annotated[
        int, typer.Option(metavar="K", help="Private bits that each client gives.")
    ] = 1,
    q: Annotated[
        float | None, typer.Option("--q", help="quantile: which one, such as 0.9.")
    ] = None,
    bins: Annotated[
        int | None, typer.Option(help="histogram, kendall: how many bins (at most).")
    ] = None,
    order: Annotated[int | None, typer.Option(help="moment: which central one, 2 to 8.")] = None,
    raw: Annotated[
        bool, typer.Option("--raw", help="variance, std: use E[x^2] - E[x]^2, without centring.")
    ] = False,
    trim: Annotated[
        float | None,
        typer.Option(
            metavar="Q",
            help="mean, sum: cap this share of the values at each end, such as 0.05, so that a "
            "few extreme or lying devices cannot sway the result.",
        ),
    ] = None,
    alpha: Annotated[
        float | None,
        typer.Option(help="weighted, adaptive: how strongly high bits are favoured (default 1)."),
    ] = None,
    gamma: Annotated[
        float | None, typer.Option(help="adaptive: the same, in round one (default 0.5).")
    ] = None,
    delta: Annotated[
        float | None, typer.Option(help="adaptive: round one's share of clients (default 1/3).")
    ] = None,
    caching: Annotated[
        bool, typer.Option(help="adaptive: count round one's answers in the result.")
    ] = True,
    squash: Annotated[
        float | None,
        typer.Option(
            help="Bit methods: zero a bit whose mean is under this many noise deviations."
        ),
    ] = None,
    signed: Annotated[
        str | None,
        typer.Option(metavar="HOW", help="Bit methods: split (default) or shift signed values."),
    ] = None,
    device_chosen: Annotated[
        bool, typer.Option("--device-chosen", help="Bit methods: devices draw their own bits.")
    ] = False,
    bit_means: Annotated[
        str | None,
        typer.Option(metavar="M,M,...", help="optimal: each bit's expected mean, lowest first."),
    ] = None,
    find_range: Annotated[
        bool, typer.Option(help="threshold, adaptive: clip to where the values are found to lie.")
    ] = True,
) -> dict[str, Any]:
    """Each parameter is the field of `Query` with the same name."""
    return {**locals(), "bit_means": None if bit_means is None else _numbers(bit_means)}


def _numbers(text: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        raise InputError("--bit-means takes numbers and commas, like 0.5,0.5,0.1") from None


# Gives a command these flags in place of its parameter `options: dict[str, Any]`, which it passes
# on as `Query(metrics=..., purpose=..., **options)`.
with_query_options = option_group("options", _declared)
