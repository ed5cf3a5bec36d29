"""The `bitmeter` command. Commands import the library inside their bodies, so `--help` is quick."""

import atexit
import gc
import io
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from bitmeter.cli.output import BAD_INPUT, CHECK_FAILED, say, say_json, warn
from ledger.errors import BitmeterError, VerificationError, naming_flags

_INTERRUPTED = 130

# Each module's `register(app)` adds these commands. This is the order of `--help`.
_COMMANDS = {
    "demo": ["demo"],
    "ledgers": ["init", "export"],
    "run": ["run"],
    "budget": ["budget"],
    "status": ["status"],
    "policy": ["policy"],
    "audit": ["audit"],
    "reports": ["askers", "verify-report"],
    "simulate": ["simulate", "plan"],
    "serve": ["serve"],
    "query": ["query"],
    "schedule": ["schedule"],
    "device": ["device"],
    "tokens": ["token"],
    "attributes": ["attributes"],
    "tiers": ["tier"],
    "statement": ["statement", "verify-statement", "compare", "revoke", "forget"],
    "keys": ["keys"],
    "witness": ["witness"],
    "helper": ["helper"],
    "recovery": ["backup", "restore", "repair"],
}
_PATH_ADVICE: dict[type, str] = {
    FileExistsError: "a file is in the way, so choose another name",
    NotADirectoryError: "part of that path is a file, where a folder is needed",
    IsADirectoryError: "a file is needed there",
    FileNotFoundError: "check the path",
    PermissionError: "check who may read and write it and its folder",
}


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"bitmeter {version('bitmeter')}")
        raise typer.Exit


def build_app(wanted: str | None = None) -> typer.Typer:
    """Assemble every command, or to start sooner just the module that has the `wanted` one."""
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

    needed = [module for module, commands in _COMMANDS.items() if wanted in commands]
    for module in needed or _COMMANDS:
        import_module(f"bitmeter.cli.{module}").register(app)
    return app


def _heed_lost_interrupt(unraisable: "sys.UnraisableHookArgs") -> None:
    """Ctrl-C inside a finaliser or an extension is otherwise printed, and then ignored."""
    if isinstance(unraisable.exc_value, KeyboardInterrupt):
        os._exit(_INTERRUPTED)  # Every command is safe to kill.
    sys.__unraisablehook__(unraisable)


def main(arguments: list[str] | None = None) -> None:
    """Run a command, turning every expected failure into a message and an exit code."""
    if arguments is None:
        arguments = sys.argv[1:]
        # The process is ours. Collecting while modules load, and at exit, is a fifth of a short run.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # For names that the locale cannot spell.
    earlier_hook, sys.unraisablehook = sys.unraisablehook, _heed_lost_interrupt
    try:
        with naming_flags():
            build_app(arguments[0] if arguments else None)(arguments, prog_name="bitmeter")
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)  # Typer does the same, but only once the commands are assembled.
    except (BitmeterError, OSError) as error:
        message = str(error)
        if isinstance(error, OSError) and error.strerror:
            message = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
            if advice := _PATH_ADVICE.get(type(error)):
                message += f"; {advice}"
        warn(f"error: {message}")
        if "--json" in arguments:
            say_json({"ok": False, "error": message})
        sys.exit(CHECK_FAILED if isinstance(error, VerificationError) else BAD_INPUT)
    finally:
        sys.unraisablehook = earlier_hook
