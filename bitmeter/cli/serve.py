"""`serve`: the HTTP service."""

from pathlib import Path
from typing import Annotated

import typer

from bitmeter.cli.arguments import AcceptClock, LedgerDir
from bitmeter.cli.output import JsonFlag, say, say_json, warn


def serve(
    folder: LedgerDir,
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="Where to listen.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 is any free port.")] = 8000,
    tls_cert: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Serve HTTPS with this PEM certificate.")
    ] = None,
    tls_key: Annotated[Path | None, typer.Option(metavar="FILE", help="Its private key.")] = None,
    public_log: Annotated[
        bool, typer.Option("--public-log", help="Let anyone read who took part and when.")
    ] = False,
    allow_origin: Annotated[
        list[str] | None,
        typer.Option(metavar="ORIGIN", help="Let this site's pages be devices. Repeat for more."),
    ] = None,
    poll_interval: Annotated[
        float, typer.Option(metavar="SECONDS", help="How often devices are told to poll.")
    ] = 2.0,
    visit_interval: Annotated[
        float, typer.Option(metavar="SECONDS", help="How often devices are told to visit.")
    ] = 3600.0,
    presence: Annotated[
        float, typer.Option(metavar="SECONDS", help="How long a check-in counts for.")
    ] = 60.0,
    token_rate: Annotated[
        float, typer.Option(metavar="N", help="Requests a second for each token.")
    ] = 2000.0,
    device_rate: Annotated[float, typer.Option(metavar="N", help="For each device.")] = 10.0,
    address_rate: Annotated[
        float, typer.Option(metavar="N", help="For each address, without a good credential.")
    ] = 200.0,
    access_log: Annotated[bool, typer.Option("--access-log", help="Log every request.")] = False,
    accept_clock: AcceptClock = False,
    as_json: JsonFlag = False,
) -> None:
    """Serve a ledger to devices, analysts, other services and auditors.

    Example: bitmeter serve ledger --port 8000
    """
    from bitmeter import service
    from ledger.ledger import Ledger
    from ledger.util.urls import is_loopback

    settings = service.Settings(
        public_log=public_log,
        allow_origins=tuple(allow_origin or ()),
        access_log=access_log,
        poll_interval=poll_interval,
        visit_interval=visit_interval,
        presence=presence,
        token_rate=token_rate,
        device_rate=device_rate,
        address_rate=address_rate,
    )

    def ready(url: str) -> None:
        if as_json:
            say_json({"url": url})
        else:
            say(f"Serving {folder} at {url}. Ctrl-C stops it.")
        if tls_cert is None and not is_loopback(host):
            warn(
                "warning: tokens travel in the clear; give --tls-cert, or put a TLS proxy in front"
            )

    with Ledger.open(folder, accept_clock=accept_clock) as ledger:
        service.serve(
            ledger, settings, host=host, port=port, tls_cert=tls_cert, tls_key=tls_key, ready=ready
        )


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(serve)
