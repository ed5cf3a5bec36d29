"""The options that settle how a table is read. Each is a field of `bitmeter.tables.Reading`."""

from typing import Annotated, Any

import typer

from bitmeter.cli.option_groups import option_group
from bitmeter.cli.output import warn


class Warnings:
    """Prints each doubt about a table at once, and remembers which were said."""

    def __init__(self) -> None:
        self.said: list[str] = []

    def __call__(self, text: str) -> None:
        self.said.append(text)
        warn(f"warning: {text}")


def _option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text)


def _table_options(
    combine: Annotated[
        str | None, _option("--combine", "mean|sum|last", "Merge the rows of one id.")
    ] = None,
    encoding: Annotated[
        str | None, _option("--encoding", "NAME", "The file's code page, such as cp1252.")
    ] = None,
    separator: Annotated[
        str | None, _option("--separator", "CHAR", "What parts the cells: a character, tab, space.")
    ] = None,
    decimal: Annotated[
        str | None, _option("--decimal", "point|comma", "The decimal mark; settles 1,234.")
    ] = None,
    header: Annotated[
        bool | None,
        typer.Option(
            "--header/--no-header",
            help="Whether a row names the columns. Without one they are 1, 2, 3...",
            show_default=False,
        ),
    ] = None,
    sheet: Annotated[
        str | None, _option("--sheet", "NAME", "The workbook's sheet, by name or number.")
    ] = None,
    skip_rows: Annotated[
        int, _option("--skip-rows", "N", "Ignore the first N rows, such as a title.")
    ] = 0,
    skip_footer: Annotated[
        int | None, _option("--skip-footer", "N", "Ignore the last N rows, such as totals.")
    ] = None,
    unit: Annotated[
        str | None, _option("--unit", "TEXT", "A unit to drop from numbers, such as % or kg.")
    ] = None,
    missing_as: Annotated[
        list[str] | None,
        _option("--missing-as", "TEXT", "A cell that means no value, such as -1. Repeatable."),
    ] = None,
) -> None:
    """Declare the options."""


# Gives a command these options in place of its parameter `reading: dict[str, Any]`.
with_table_options = option_group("reading", _table_options)
