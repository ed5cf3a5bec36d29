"""`device visit` and `device answer`: the commands that read a device's values."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bitmeter.cli.output import REFUSED, JsonFlag, printable, say, say_json, warn
from bitmeter.cli.query import seconds_in
from ledger.errors import InputError

if TYPE_CHECKING:
    from bitmeter.remote import RemoteDevice
    from bitmeter.remote.calling_device import Visit

DeviceDir = Annotated[Path, typer.Argument(metavar="DIR", help="The device's folder.")]
ValuesFile = Annotated[
    Path, typer.Option(metavar="FILE", help='JSON or YAML, such as {"age": 34}. Never sent.')
]
ReadTime = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="A fixed time for reading a slow file, such as 1s."),
]
CheckFlag = Annotated[
    bool, typer.Option("--check", help="Only check the file against the policy, offline.")
]


def visit(
    folder: DeviceDir,
    values: ValuesFile,
    read_time: ReadTime = None,
    check: CheckFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Answer all that is open, say when to come back, and leave.

    Example: bitmeter device visit phone --values me.json
    """
    if check:
        _check_values(folder, values, as_json)
        return
    with _answering(folder, read_time) as device:
        done = device.visit(values)
    _conclude(done, as_json, None if done.paused else f"Come back in {_in_words(done.pause)}.")


def answer(
    folder: DeviceDir,
    values: ValuesFile,
    wait: Annotated[
        str | None, typer.Option(metavar="TIME", help="Stay this long for a query to come.")
    ] = None,
    timeout: Annotated[
        str | None, typer.Option(metavar="TIME", help="Leave after this long, asked or not.")
    ] = None,
    follow: Annotated[bool, typer.Option("--follow", help="Keep answering until stopped.")] = False,
    read_time: ReadTime = None,
    check: CheckFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Check in for the queries that the policy allows, and answer each when its grant comes.

    Example: bitmeter device answer phone --values me.json
    """
    if check:
        _check_values(folder, values, as_json)
        return
    if follow and (wait or timeout or as_json):
        raise InputError("--follow never ends, so it takes no --wait, --timeout or --json")
    with _answering(folder, read_time) as device:
        if follow:
            device.follow(values, _tell)
        done = device.answer(
            values,
            wait=seconds_in(wait, "--wait") if wait else 0,
            timeout=seconds_in(timeout, "--timeout") if timeout else None,
        )
    _conclude(done, as_json)


@contextmanager
def _answering(folder: Path, read_time: str | None) -> Iterator["RemoteDevice"]:
    from bitmeter.remote import RemoteDevice
    from bitmeter.remote.value_reader import READ_SECONDS

    read_seconds = seconds_in(read_time, "--read-time") if read_time else READ_SECONDS
    with RemoteDevice(folder, read_seconds=read_seconds) as device, showing_warnings():
        yield device
        if device.status().proposal:
            warn_of_proposal(folder)


def _conclude(done: "Visit", as_json: bool, last_line: str | None = None) -> None:
    if as_json:
        say_json(done)
    else:
        _tell(done)
        if not done.sent:
            say(f"Nothing left this device: {_why_nothing_left(done)}.")
        if last_line:
            say(last_line)
    if done.declined and not done.sent:
        raise typer.Exit(REFUSED)


def _in_words(seconds: float) -> str:
    """Round up, since a device that comes early may find its query not yet open."""
    minutes, rest = divmod(math.ceil(seconds), 60)
    parts = zip((*divmod(minutes, 60), rest), ("h", "m", "s"), strict=True)
    return " ".join(f"{count}{unit}" for count, unit in parts if count)


def _check_values(folder: Path, values: Path, as_json: bool) -> None:
    from bitmeter.remote.local_device import LocalDevice
    from bitmeter.remote.value_reader import unknown_names
    from bitmeter.remote.values import read_values

    with LocalDevice(folder) as device:
        policy = device.policy
    warnings = unknown_names(values, read_values(values, policy), policy)
    for warning in warnings:
        warn(f"warning: {printable(warning)}")
    if as_json:
        say_json({"warnings": warnings})
    else:
        say(f"{values} fits the policy {policy.name}.")


class _WarningHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):  # A closed terminal must not turn a bad value into a silence.
            warn(f"warning: {printable(record.getMessage())}")


@contextmanager
def showing_warnings() -> Iterator[None]:
    """Print what a device logs as warnings."""
    from bitmeter.remote.value_reader import log

    handler = _WarningHandler()
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


def warn_of_proposal(folder: Path) -> None:
    """Tell the owner that a looser policy awaits consent."""
    warn(f"The platform proposes a looser policy; see `bitmeter device consent {folder}`.")


def _why_nothing_left(visit: "Visit") -> str:
    if visit.paused:
        return "it is paused"
    if visit.waiting:
        return "a query that it accepts has not asked it yet"
    return "it declined what was asked" if visit.declined else "no query wants it now"


def _tell(visit: "Visit | Exception") -> None:
    if isinstance(visit, InputError):
        raise visit  # A mistyped path, found before any contact, is not worth waiting out.
    if isinstance(visit, Exception):
        warn(f"warning: {visit}")
        return
    for sent in visit.sent:
        say(f"Sent {sent.disclosure.gave}: {sent.disclosure.question} ({sent.receipt})")
    for declined in visit.declined:
        say(f"Declined {declined.asked}: {declined.reason}.")
