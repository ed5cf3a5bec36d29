"""`bitmeter helper`: being a ledger's helper, and giving a ledger one."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from bitmeter.cli.arguments import LedgerDir
from bitmeter.cli.keys import EncryptKeys
from bitmeter.cli.output import JsonFlag, say, say_json, warn

HelperDir = Annotated[Path, Argument(metavar="HELPER_DIR", help="The helper's folder.")]


def register(app: typer.Typer) -> None:
    """Add the group."""
    group = typer.Typer(
        no_args_is_help=True,
        help="""Split each answer between two servers, so that neither can read it.

        To be a helper: init, serve.
        For a ledger's operator: attach.
        """,
    )
    for command in (init, serve, attach):
        group.command()(command)
    app.add_typer(group, name="helper")


def init(
    folder: HelperDir,
    key: Annotated[Path, Option("--key", metavar="VKEY_FILE", help="The ledger's log.vkey.")],
    name: Annotated[
        str, Option("--name", metavar="NAME", help="Shown to devices, such as example.org/helper.")
    ] = "helper",
    encrypt_keys: EncryptKeys = False,
    as_json: JsonFlag = False,
) -> None:
    """Make a helper for one ledger, with a new key.

    Example: bitmeter helper init helper --key ledger/log.vkey --name example.org/helper
    """
    from bitmeter.helper.folder import HelperFolder
    from ledger.keys.encryption import Passphrase
    from ledger.keys.files import read_verifier_keys

    passphrase = Passphrase() if encrypt_keys else None
    made = HelperFolder.create(folder, read_verifier_keys(key), name, passphrase)
    [vkey], file = read_verifier_keys(made.public_key_file), folder / made.public_key_file.name
    if as_json:
        say_json({"helper": name, "key": str(file), "vkey": str(vkey)})
    else:
        say(f"Made the helper, whose key is in {file}. The ledger's policy needs these lines:")
        say(f"version: 2\nhelper: {vkey}")


def serve(
    folder: HelperDir,
    log: Annotated[
        str,
        Option("--log", metavar="SOURCE", help="The log's URL, an export, or a ledger's folder."),
    ],
    token: Annotated[
        str | None,
        Option(
            "--token", envvar="BITMETER_TOKEN", metavar="TOKEN", help="An auditor's, for a URL."
        ),
    ] = None,
    policy: Annotated[
        Path | None,
        Option("--policy", metavar="FILE", help="Never go below this policy's minimums and noise."),
    ] = None,
    host: Annotated[str, Option(metavar="ADDRESS", help="Where to listen.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, metavar="P", help="0 for any.")] = 7390,
    tls_cert: Annotated[Path | None, Option(metavar="FILE", help="A PEM certificate.")] = None,
    tls_key: Annotated[Path | None, Option(metavar="FILE", help="Its key.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Audit the log as it grows and count its rounds, until stopped.

    Example: bitmeter helper serve helper --log https://meter.example.org
    """
    import signal

    from bitmeter.api.helper import open_helper
    from bitmeter.helper.server import HelperServer
    from bitmeter.serving import tls_context
    from ledger.policies.reading import load_policy
    from ledger.util.urls import is_loopback

    helper = open_helper(folder, log, token=token, policy=load_policy(policy) if policy else None)
    tls = tls_context(tls_cert, tls_key)
    with HelperServer(helper, host, port, tls) as server, suppress(KeyboardInterrupt):
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        if tls is None and not is_loopback(host):
            warn("warning: a leader needs https; give --tls-cert and --tls-key, or use a proxy")
        if as_json:
            say_json({"helper": helper.key, "url": server.url})
        else:
            say(f"The helper is at {server.url}")
        server.serve_forever()


def attach(
    folder: LedgerDir,
    location: Annotated[
        str, Argument(metavar="URL", help="The helper's URL, or for a trial its folder.")
    ],
    as_json: JsonFlag = False,
) -> None:
    """Connect a ledger to the helper that its policy names.

    Example: bitmeter helper attach ledger https://helper.example.org
    """
    from bitmeter.api.audit_sources import is_url
    from bitmeter.api.helper import attach_helper
    from ledger.ledger import Ledger

    with Ledger.open(folder) as ledger:
        readiness = attach_helper(ledger, location)
    if not is_url(location):
        warn("warning: a helper in a folder runs in the ledger's process, and protects nothing")
    if as_json:
        say_json({"ok": True, "helper": readiness.helper, "location": location})
    else:
        say(f"Attached the helper at {location}, whose key is {readiness.helper}")
