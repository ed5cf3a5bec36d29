"""The error families. A message names the place, the cause and the fix, and nothing private."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_ON_COMMAND_LINE = ContextVar("on_command_line", default=False)


class BitmeterError(Exception):
    """Base of every error that bitmeter raises on purpose."""


class InputError(BitmeterError, ValueError):
    """The caller's file, argument or request is wrong. Nothing was charged."""


class VerificationError(BitmeterError):
    """Evidence from another party (a note, proof, entry, grant or report) does not hold."""


class StoreError(BitmeterError):
    """The store could not be read or written. A write may have landed, but nothing was released."""


class DamagedLedgerError(StoreError):
    """The store's tables contradict the log, so the ledger refuses to decide anything."""


def argument(python: str, flag: str | None = None) -> str:
    """Name an option in a message or note as its reader would type it.

    Write `f"pass {argument('new_ids=True')}"`. Give `flag` only where it does not follow:

        argument("skip_rows")            `skip_rows`         --skip-rows
        argument("new_ids=True")         `new_ids=True`      --new-ids
        argument("header=False")         `header=False`      --no-header
        argument("combine='last'")       `combine='last'`    --combine last
        argument("id_column", "--id")    `id_column`         --id

    Call it when the message is made. A module's constant is made before the reader is known.
    """
    if not _ON_COMMAND_LINE.get():
        return f"`{python}`"
    if flag is not None:
        return flag
    name, _, value = python.partition("=")
    name = name.replace("_", "-")
    if value == "False":
        return f"--no-{name}"
    if value in ("", "True"):
        return f"--{name}"
    return f"--{name} " + value.strip("'\"")


@contextmanager
def naming_flags() -> Iterator[None]:
    """Have `argument` name flags while a command runs."""
    token = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(token)
