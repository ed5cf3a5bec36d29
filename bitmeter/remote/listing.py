"""Listing queries: what may be asked for, the pages that come back, and their CSV."""

import csv
import io
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from datetime import date
from numbers import Integral
from pathlib import Path
from tempfile import TemporaryFile
from typing import BinaryIO
from urllib.parse import urlencode

from bitmeter.remote.messages import GATHERING, QueryList, QueryStatus
from ledger.budget.cost import plain_count
from ledger.errors import InputError, VerificationError, argument
from ledger.formats.units import format_time, parse_time
from ledger.stores.result_tables import Position, Selection
from protocol.coordinator.results import Heading, Part, heading_of, heading_without_result, parts_of
from protocol.coordinator.state import LAST_TIME, Status, is_query_name

MAX_PAGE = 1000
STATUSES = (GATHERING, *(status.value for status in Status))
COLUMNS = (
    *("query", "name", "period_start", "period_end", "asked_by", "purpose", "status"),
    *("statistic", "metrics", "filter", "baseline", "segment", "attributes", "part", "withheld"),
    *("estimate", "interval_low", "interval_high", "unclipped_low", "unclipped_high"),
    *("difference", "difference_low", "difference_high", "reports", "granted"),
    *("cost_private_bits", "cost_fractional_bits", "cost_epsilon", "spent_private_bits"),
    *("reason", "notes"),
)

Moment = int | str | date  # A number is Unix milliseconds.

_CURSOR = re.compile(r"([0-9]{1,15})-([!-~]{1,64})")
# What a spreadsheet would run as a formula. One set for semicolons also begins a cell after each.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")


class QueryPage(QueryList, frozen=True):
    """Queries, newest first. If there may be more, `next` is the `after` of the next page.

    `damaged` has the ids of queries that belong on this page and cannot be read.
    """

    next: str | None = None
    damaged: tuple[str, ...] = ()


def selection_of(
    name: str | None = None,
    status: str | None = None,
    since: Moment | None = None,
    until: Moment | None = None,
    after: str | None = None,
) -> Selection:
    """Check a listing's filters. A date alone as `until` takes in the whole of that day."""
    if name is not None and not is_query_name(name):
        raise InputError(f"{argument('name')} takes a query's name, as a listing shows it")
    if status is not None and status not in STATUSES:
        raise InputError(f"{argument('status')} is one of {', '.join(STATUSES)}")
    first = None if since is None else _milliseconds(since, "since")
    last = None if until is None else _milliseconds(until, "until", day_ends=True)
    if first is not None and last is not None and first > last:
        raise InputError(f"{argument('since')} is later than {argument('until')}; swap them")
    position = None
    if after is not None:
        if not (match := _CURSOR.fullmatch(str(after))):
            raise InputError(f"{argument('after')} takes the `next` of an earlier page")
        position = Position(int(match[1]), match[2])
    return Selection(name=name, status=status, since=first, until=last, after=position)


def page_size(limit: object) -> int:
    """Check the number of queries that one page may have."""
    if not 1 <= (size := plain_count(argument("limit"), limit)) <= MAX_PAGE:
        raise InputError(f"{argument('limit')} is from 1 to {MAX_PAGE:,}; ask for further pages")
    return size


def cursor_of(position: Position) -> str:
    """Return the `after` that carries a listing on from a position."""
    return f"{position.time}-{position.id}"


def query_string(selection: Selection, limit: int) -> str:
    """Return the parameters of `GET /v1/queries` for a selection."""
    given = {key: getattr(selection, key) for key in ("name", "status", "since", "until")}
    given |= {"after": selection.after and cursor_of(selection.after), "limit": limit}
    return urlencode({key: value for key, value in given.items() if value is not None})


def follow(
    fetch: Callable[[Selection, int], QueryPage], selection: Selection, limit: int | None = None
) -> Iterator[QueryPage]:
    """Yield page after page, until there are no more or they have held `limit` queries."""
    left = None if limit is None else plain_count(argument("limit"), limit)
    if left is not None and left < 1:
        raise InputError(f"{argument('limit')} is at least 1")
    while left is None or left > 0:
        yield (page := fetch(selection, min(left or MAX_PAGE, MAX_PAGE)))
        if page.next is None:
            return
        position = selection_of(after=page.next).after
        if position and selection.after and position >= selection.after:
            raise VerificationError("the service's pages do not move on; check the URL")
        selection = selection._replace(after=position)
        if left is not None:
            left -= len(page.queries)


def as_csv(pages: Iterable[QueryPage]) -> Iterator[str]:
    """Yield CSV in pieces, with a row for each query, segment and part."""
    # Without the byte order mark, Excel does not read it as UTF-8.
    header = "\ufeff" + ",".join(COLUMNS) + "\r\n"
    for page in pages:
        text = io.StringIO()
        writer = csv.writer(text)
        for status in page.queries:
            writer.writerows(_rows(*_tabulated(status)))
        for query_id in page.damaged:
            writer.writerows(_rows(Heading(query_id), [Part()]))
        yield header + text.getvalue()
        header = ""


def write_csv(pages: Iterable[QueryPage], file: str | Path | BinaryIO) -> None:
    """Write pages as CSV to a path or an open binary file. If a page fails, nothing is written."""
    with TemporaryFile() as whole:
        whole.writelines(piece.encode() for piece in as_csv(pages))
        whole.seek(0)
        with Path(file).open("wb") if isinstance(file, str | Path) else nullcontext(file) as out:
            shutil.copyfileobj(whole, out)


def _tabulated(status: QueryStatus) -> tuple[Heading, Iterable[Part]]:
    if status.result:
        return heading_of(status.id, status.query, status.result), parts_of(status.result)
    heading = heading_without_result(status.id, status.query, status.status, status.period)
    return heading._replace(name=status.name, asked_by=status.asked_by), [Part()]


def _rows(heading: Heading, parts: Iterable[Part]) -> Iterator[list[object]]:
    shared = heading._asdict() | {
        "query": heading.id,
        "period_start": format_time(heading.start_ms) if heading.start_ms else None,
        "period_end": format_time(heading.end_ms) if heading.end_ms else None,
    }
    for part in parts:
        cells = shared | part._asdict()
        yield [_inert(cells[column]) for column in COLUMNS]


def _inert(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    text = _FORMULA.sub(r"\1'", cell)
    if text.isprintable():
        return text
    # The CSV may go to a terminal, which would obey control characters.
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def _milliseconds(moment: Moment, what: str, day_ends: bool = False) -> int:
    if isinstance(moment, Integral):
        time = int(moment)
    else:
        time = parse_time(moment, argument(what), day_ends=day_ends)
    return min(max(time, 0), LAST_TIME)
