"""`query`: an analyst's questions to real devices, through the service."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bitmeter.cli.arguments import Purpose
from bitmeter.cli.audience_options import with_audience_options
from bitmeter.cli.option_groups import option_group
from bitmeter.cli.output import JsonFlag, drop_output, progress, say, say_json, say_table, warn
from bitmeter.cli.query_options import with_query_options
from bitmeter.cli.results import finish_with
from ledger.errors import InputError

if TYPE_CHECKING:
    from bitmeter.remote import Client
    from bitmeter.remote.listing import QueryPage
    from bitmeter.remote.messages import QueryStatus

_LISTED_BY_DEFAULT = 1000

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
def list_(
    *,
    source: Annotated[
        str, typer.Argument(metavar="URL_OR_DIR", help="The service, or a ledger's folder.")
    ],
    name: Annotated[
        str | None, typer.Option("--name", metavar="NAME", help="Only queries of this name.")
    ] = None,
    status: Annotated[
        str | None,
        typer.Option("--status", metavar="STATUS", help="Only those that are done, running, ..."),
    ] = None,
    since: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="Only periods that began then or later, like 2026-01-31."
        ),
    ] = None,
    until: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Only those that began before then, or on that day."),
    ] = None,
    limit: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="List this many (1,000; for CSV, all)."),
    ] = None,
    everything: Annotated[bool, typer.Option("--all", help="List them all.")] = False,
    after: Annotated[
        str | None, typer.Option(metavar="NEXT", help="Carry on where a listing stopped.")
    ] = None,
    csv: Annotated[
        str | None,
        typer.Option("--csv", metavar="FILE", help="Write CSV there, or with - to the output."),
    ] = None,
    access: dict[str, Any],
    as_json: JsonFlag = False,
) -> None:
    """List queries and their results, newest first. A token sees those of its purposes.

    Example: bitmeter query list http://127.0.0.1:8000 --name daily --since 2026-01-31 --csv out.csv
    """
    if everything and limit is not None:
        raise InputError("give either --all or --limit, not both")
    if csv is not None and as_json:
        raise InputError("give either --csv or --json, not both")
    if csv is not None and csv.startswith("--"):
        raise InputError("--csv takes a file's name, or - for the standard output")
    if limit is None and csv is None and not everything:
        limit = _LISTED_BY_DEFAULT
    wanted: dict[str, Any] = {"name": name, "status": status, "since": since, "until": until}
    with ExitStack() as stack:
        if "://" in source:
            client = stack.enter_context(_client(source, access))
            pages = client.query_pages(**wanted, after=after, limit=limit)
        else:
            from bitmeter.service.queries.listing import query_pages
            from ledger.ledger import Ledger

            ledger = stack.enter_context(Ledger.open(Path(source)))
            pages = query_pages(ledger, **wanted, after=after, limit=limit)
        if csv is not None:
            _write_csv(_with_warnings(pages), csv)
        else:
            _say_pages(list(_with_warnings(pages)), as_json)


def _with_warnings(pages: Iterable["QueryPage"]) -> Iterator["QueryPage"]:
    following = None
    for page in pages:
        for query_id in page.damaged:
            warn(f"warning: the stored query {query_id} is damaged; look for it in a backup")
        following = page.next
        yield page
    if following:
        warn(f"There are more. Repeat this with --after {following}, or list them all with --all.")


def _write_csv(pages: Iterable["QueryPage"], file: str) -> None:
    from bitmeter.remote.listing import write_csv

    if file != "-":
        write_csv(pages, file)
        return
    try:
        write_csv(pages, sys.stdout.buffer)
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        drop_output()


def _say_pages(pages: list["QueryPage"], as_json: bool) -> None:
    queries = [query for page in pages for query in page.queries]
    if as_json:
        damaged = [query_id for page in pages for query_id in page.damaged]
        say_json(
            {"queries": list(map(_as_dict, queries)), "next": pages[-1].next, "damaged": damaged}
        )
        return
    header = ("id", "began", "name", "asked by", "query", "bits spent", "estimate", "status")
    say_table(header, map(_listed, queries))


def _listed(status: "QueryStatus") -> list[str]:
    from ledger.formats.units import format_time
    from protocol.coordinator.result import describe_figure
    from protocol.coordinator.results import statistic_of

    query, result = status.query, status.result
    asked = f"{statistic_of(query)} of {' and '.join(query.metrics)}"
    parts = describe_figure(result) if result else []
    return [
        status.id,
        format_time(status.period.start) if status.period else "-",
        status.name or "-",
        status.asked_by or "-",
        f"{asked} by {', '.join(query.by)}" if query.by else asked,
        f"{result.spent.private_bits:,}" if result else "-",
        f"{len(parts):,} parts" if parts[1:] else "".join(parts) or "-",
        _standing(status),
    ]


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
