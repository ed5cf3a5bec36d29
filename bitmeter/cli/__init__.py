"""The `bitmeter` command. Commands import the library inside their bodies, so `--help` is quick."""

import io
import os
import sys
from importlib import import_module
from importlib.util import find_spec
from typing import Annotated

import typer

from bitmeter.cli.output import BAD_INPUT, CHECK_FAILED, say, say_json, warn
from ledger.errors import BitmeterError, VerificationError

# Each module has a `register(app)`. This is the order of `--help`.
_COMMAND_MODULES = (
    "demo",
    "ledgers",
    "run",
    "budget",
    "status",
    "policy",
    "audit",
    "simulate",
    "serve",
    "query",
    "device",
    "tokens",
    "statement",
    "keys",
    "witness",
    "upkeep",
)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"bitmeter {version('bitmeter')}")
        raise typer.Exit


def build_app() -> typer.Typer:
    """Assemble every command."""
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )

    @app.callback()
    def bitmeter(
        version: Annotated[
            bool, typer.Option("--version", callback=_show_version, help="Print the version.")
        ] = False,
    ) -> None:
        """Statistics from one private bit at a time, metered by a signed ledger.

        Start with: bitmeter demo
        """

    for name in _COMMAND_MODULES:
        if find_spec(f"bitmeter.cli.{name}"):
            import_module(f"bitmeter.cli.{name}").register(app)
    return app


def main(arguments: list[str] | None = None) -> None:
    """Run a command, turning every expected failure into a message and an exit code."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # For names that the locale cannot spell.
    try:
        build_app()(arguments, prog_name="bitmeter")
    except KeyboardInterrupt:
        sys.exit(130)  # Typer does the same, but only once the commands are assembled.
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(CHECK_FAILED)
    except (BitmeterError, OSError) as error:
        message = str(error)
        if isinstance(error, OSError) and error.strerror:
            message = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
        warn(f"error: {message}")
        if "--json" in arguments:
            say_json({"ok": False, "error": message})
        sys.exit(CHECK_FAILED if isinstance(error, VerificationError) else BAD_INPUT)
