"""Ids given as arguments, or in a file with one on each line."""

from pathlib import Path
from typing import Annotated

import typer

from ledger.errors import InputError

Ids = Annotated[list[str] | None, typer.Argument(metavar="[ID]...", help="Clients' outside ids.")]
IdsFrom = Annotated[Path | None, typer.Option(metavar="FILE", help="More ids, one a line.")]

_MAX_FILE_BYTES = 1 << 26


def read_ids(ids: list[str] | None, ids_from: Path | None) -> list[str]:
    """Return the arguments and then the file's lines, of which blank ones are passed over."""
    from ledger.outside_ids import id_text
    from ledger.util.files import read_text

    wanted = list(ids or ())
    lines = read_text(ids_from, "the list of ids", _MAX_FILE_BYTES).split("\n") if ids_from else []
    for number, line in enumerate(map(str.strip, lines), 1):
        if line:
            try:
                id_text(line)
            except InputError as error:
                raise InputError(f"{ids_from}:{number}: {error}") from None
            wanted.append(line)
    if not wanted:
        raise InputError("give at least one id, or a file of them with --ids-from")
    return wanted
