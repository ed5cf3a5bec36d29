"""`query`: an analyst's questions to real devices, through the service."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from bitmeter.cli.arguments import Purpose
from bitmeter.cli.audience_options import with_audience_options
from bitmeter.cli.option_groups import option_group
from bitmeter.cli.output import JsonFlag, progress, say, say_json, say_table, warn
from bitmeter.cli.query_options import with_query_options
from bitmeter.cli.results import finish_with
from ledger.errors import InputError

if TYPE_CHECKING:
    from bitmeter.remote import Client
    from bitmeter.remote.messages import QueryStatus

ServiceUrl = Annotated[str, typer.Argument(metavar="URL", help="The service.")]
QueryId = Annotated[str, typer.Argument(metavar="ID", help="The query's id.")]
UnsafeHttp = Annotated[
    bool, typer.Option("--unsafe-http", help="Allow unencrypted HTTP to another machine.")
]


def _access(
    token: Annotated[
        str | None,
        typer.Option(
            "--token", metavar="TOKEN", envvar="BITMETER_TOKEN", help="An analyst's token."
        ),
    ] = None,
    unsafe_http: UnsafeHttp = False,
) -> None:
    """Each parameter is the one of `Client` with the same name."""


_with_access = option_group("access", _access)


def seconds_in(text: str, flag: str) -> float:
    """Read a length of time, such as 90s or 5m. A bare number is seconds."""
    from ledger.formats.units import SECOND, parse_window

    try:
        if window := parse_window(f"{text}s" if text.isdigit() else text):
            return window / SECOND
    except InputError:
        pass
    raise InputError(f"{flag} takes a whole number above 0 and a unit, like 90s, 5m or 2h")


def _client(url: str, access: dict[str, Any]) -> "Client":
    from bitmeter.remote import Client

    if access["token"] is None:
        raise InputError("this needs an analyst's token; give --token, or set BITMETER_TOKEN")
    return Client(url, **access)


@with_query_options
@with_audience_options
@_with_access
def start(
    *,
    url: ServiceUrl,
    metric: Annotated[
        list[str], typer.Option(metavar="M", help="The policy's metric. Twice for a pair.")
    ],
    purpose: Purpose = None,
    collect: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Ask each device that visits in this time, such as 24h."),
    ] = None,
    name: Annotated[
        str | None, typer.Option("--name", metavar="NAME", help="What to list the result under.")
    ] = None,
    clients: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Start once this many are present, and not without."),
    ] = None,
    gather: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="How long online devices have to check in (30s)."),
    ] = None,
    round_time: Annotated[
        str | None, typer.Option(metavar="TIME", help="How long each round waits for them (60s).")
    ] = None,
    wait: Annotated[bool, typer.Option(help="Stay for the result.")] = True,
    options: dict[str, Any],
    audience: dict[str, Any],
    access: dict[str, Any],
    as_json: JsonFlag = False,
) -> None:
    """Put a query to real devices: with --collect as they visit, or else to those online now.

    Example: bitmeter query start http://127.0.0.1:8000 --metric age --collect 24h --by country
    """
    from protocol.query import Query

    if collect is not None and any(each is not None for each in (clients, gather, round_time)):
        raise InputError(
            "--collect asks whoever visits, so drop --clients, --gather and --round-time; "
            "to ask fewer devices, use --sample"
        )
    with _client(url, access) as client:
        started = client.start(
            Query(metrics=tuple(metric), purpose=purpose, **options, **audience),
            clients=clients,
            gather_seconds=seconds_in("30s" if gather is None else gather, "--gather"),
            round_seconds=seconds_in("60s" if round_time is None else round_time, "--round-time"),
            collect_seconds=None if collect is None else seconds_in(collect, "--collect"),
            name=name,
        )
        if started.result:
            finish_with(started.result, as_json)
        elif wait:
            warn(f"Query {started.id} has begun. It goes on if you stop watching.")
            _watch(client, started.id, as_json)
        else:
            _show(started, as_json)


@_with_access
def status(
    *, url: ServiceUrl, id: QueryId, access: dict[str, Any], as_json: JsonFlag = False
) -> None:
    """Say where a query stands.

    Example: bitmeter query status http://127.0.0.1:8000 ID
    """
    with _client(url, access) as client:
        _show(client.status(id), as_json)


@_with_access
def result(
    *, url: ServiceUrl, id: QueryId, access: dict[str, Any], as_json: JsonFlag = False
) -> None:
    """Watch a query until it ends, and print its result.

    Example: bitmeter query result http://127.0.0.1:8000 ID
    """
    with _client(url, access) as client:
        _watch(client, id, as_json)


@_with_access
def cancel(
    *, url: ServiceUrl, id: QueryId, access: dict[str, Any], as_json: JsonFlag = False
) -> None:
    """End a query without a result. What it has charged stays charged.

    Example: bitmeter query cancel http://127.0.0.1:8000 ID
    """
    with _client(url, access) as client:
        _show(client.cancel(id), as_json)


@_with_access
def list_(*, url: ServiceUrl, access: dict[str, Any], as_json: JsonFlag = False) -> None:
    """List the latest queries for the token's purposes.

    Example: bitmeter query list http://127.0.0.1:8000
    """
    with _client(url, access) as client:
        queries = client.queries()
    if as_json:
        say_json({"queries": list(map(_as_dict, queries))})
        return
    rows = [
        (each.id, f"{each.query.stat} of {' and '.join(each.query.metrics)}", _standing(each))
        for each in queries
    ]
    say_table(("id", "query", "status"), rows)


def _watch(client: "Client", query_id: str, as_json: bool) -> None:
    with progress() as report:

        def draw(status: "QueryStatus") -> None:
            if (stage := status.stage) and stage.round:
                report(f"Round {stage.round}", stage.reports, stage.dealt)
            elif stage:
                report("Devices present", stage.present, stage.needed)

        outcome = client.wait(query_id, watch=draw)
    finish_with(outcome, as_json)


def _show(status: "QueryStatus", as_json: bool) -> None:
    if as_json:
        say_json(_as_dict(status))
    else:
        say(f"Query {status.id}: {_standing(status)}")


def _as_dict(status: "QueryStatus") -> dict[str, object]:
    from msgspec.structs import asdict

    return asdict(status) | {"result": status.result and status.result.as_dict()}


def _standing(status: "QueryStatus") -> str:
    from ledger.formats.units import format_time

    if status.result and status.result.reason:
        return f"{status.status} ({status.result.reason})"
    if (stage := status.stage) is None:
        return status.status
    until = f"until {format_time(stage.deadline)}"
    if status.period and status.period.end:  # A collection.
        if stage.present < stage.needed:
            return f"waiting {until}: {stage.present:,} devices known, of {stage.needed:,} needed"
        return f"collecting {until}, {stage.reports:,} reports from {stage.dealt:,} known devices"
    if stage.granted:
        return (
            f"round {stage.round} {until}, {stage.reports:,} reports from {stage.dealt:,} devices"
        )
    name = f"round {stage.round}" if stage.round else status.status
    return f"{name} {until}, {stage.present:,} present of {stage.needed:,} needed"


def register(app: typer.Typer) -> None:
    """Add the `query` group."""
    group = typer.Typer(
        no_args_is_help=True,
        rich_markup_mode=None,
        help="Ask real devices, through the service.\n\n"
        "Example: bitmeter query start http://127.0.0.1:8000 --metric age",
    )
    for command in (start, status, result, cancel):
        group.command()(command)
    group.command("list")(list_)
    app.add_typer(group, name="query")
