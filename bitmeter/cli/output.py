"""What every command prints with: text that stays text, one JSON object, progress on stderr."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from ledger.policies.diff import Change

CHECK_FAILED = 1
BAD_INPUT = 2
REFUSED = 3

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def printable(text: object) -> str:
    """Escape whatever a terminal would obey rather than show."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def _lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


def _print(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:
        drop_output()


def drop_output() -> None:
    """The reader has had enough, as `head` does. The exit code must still give the verdict."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def say(text: str = "") -> None:
    """Print to standard output."""
    _print(_lines(text))


def warn(text: str) -> None:
    """Print to standard error."""
    print(_lines(text), file=sys.stderr)


def say_json(result: object) -> None:
    """Print structs, dataclasses and dicts as JSON, with decimals as exact numbers."""
    import msgspec

    text = msgspec.json.format(msgspec.json.Encoder(decimal_format="number").encode(result))
    _print("".join(c if c.isascii() else _json_escape(c) for c in text.decode()))


def _json_escape(character: str) -> str:
    import json

    return json.dumps(character)[1:-1]


def say_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns, never wrapped or cut."""
    cells = [list(header), *([printable(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        _print("  " + "  ".join(map(str.ljust, row, widths)).rstrip())


@contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Yield a callback (stage, done, total) that draws a bar if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task("")

    def update(stage: str, done: int, total: int) -> None:
        bar.update(task, description=stage, completed=done, total=total)
        # A finished bar goes away, so that the command can print between stages.
        if done < total:
            bar.start()
        else:
            bar.stop()

    try:
        yield update
    finally:
        bar.stop()


def say_changes(changes: Sequence["Change"]) -> None:
    """Print a diff, what loosens first."""
    order = ("looser", "tighter", "neither")
    for change in sorted(changes, key=lambda change: order.index(change.effect)):
        say(f"{change.effect:8} {printable(change.message)}")
    if not changes:
        say("No change of meaning.")
