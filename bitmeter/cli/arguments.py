"""Arguments and flags that several commands take."""

import os
from pathlib import Path
from typing import Annotated

import typer

LedgerDir = Annotated[Path, typer.Argument(metavar="DIR", help="The ledger's folder.")]
ClientId = Annotated[str, typer.Argument(metavar="ID", help="The client's outside id.")]
AcceptClock = Annotated[
    bool, typer.Option("--accept-clock", help="Accept a clock over 90 days past the last entry.")
]
Purpose = Annotated[
    str | None, typer.Option(metavar="P", help="The purpose, if the policy has purposes.")
]


def cores() -> int:
    """Count the processors that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
