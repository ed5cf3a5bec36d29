"""Rows that carry their own column names: JSON Lines, a JSON array, and Python dictionaries."""

import json
import re
from array import array
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal, InvalidOperation
from typing import Any

from bitmeter.tables.limits import MAX_NESTING
from bitmeter.tables.request import Cells, Request, is_position
from bitmeter.tables.spelling import fold_name, listed, quoted

_BETWEEN_OBJECTS = re.compile(r"[\s,]*")


class _RepeatedKeyError(ValueError):
    pass


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        raise _RepeatedKeyError
    return record


_DECODER = json.JSONDecoder(parse_float=Decimal, object_pairs_hook=_object, strict=False)


def _decode(text: str, start: int, line: int, request: Request) -> tuple[Any, int]:
    try:
        return _DECODER.raw_decode(text, start)
    except json.JSONDecodeError as error:
        line += text.count("\n", start, error.pos)
        problem = f"not valid JSON at character {error.colno}; correct it"
    except _RepeatedKeyError:
        problem = "an object has the same key twice; keep one"
    except RecursionError:
        problem = f"nested past the limit of {MAX_NESTING} levels"
    except (ValueError, InvalidOperation):
        problem = "a number is past the limit on digits or exponents"
    raise request.error(problem, f"line {line}")


def json_lines(lines: Iterable[str], skipped: int, request: Request) -> Iterator[tuple[int, Any]]:
    """Yield each line's number and value."""
    for number, line in enumerate(lines, skipped + 1):
        if text := line.strip("\ufeff\x1e \t\n"):
            record, end = _decode(text, 0, number, request)
            if text[end:].strip() not in ("", ","):
                raise request.error("text follows the object; put one on a line", f"line {number}")
            yield number, record


def json_document(text: str, skipped: int, request: Request) -> Iterator[tuple[int, Any]]:
    """Yield the objects of an array, or of a run of indented ones, with the line each starts on."""
    text = text.rstrip()
    position, stop = 0, len(text)
    if text.lstrip().startswith("["):
        if not text.endswith("]"):
            raise request.error("the JSON array is not closed; the file may be cut off")
        position, stop = text.index("[") + 1, stop - 1
    line, counted = skipped + 1, 0
    while (gap := _BETWEEN_OBJECTS.match(text, position)) and gap.end() < stop:
        line += text.count("\n", counted, gap.end())
        counted = gap.end()
        record, position = _decode(text, counted, line, request)
        yield line, record


def _flatten(record: Mapping[Any, Any], prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    if depth > MAX_NESTING:
        raise RecursionError
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.", depth + 1)
        else:
            yield f"{prefix}{key}", value


def read_records(records: Iterable[tuple[int, Any]], request: Request, word: str) -> Cells:
    """Keep the asked keys. An absent key is a missing value; a nested one is `outer.inner`."""
    names: dict[str, str] = {}  # By folded name: rows may differ in how they spell a key.
    kept: dict[str, list[Any]] = {}
    column_of: dict[str, list[Any] | None] = {}
    places = array("q")
    for place, record in records:
        if not isinstance(record, Mapping):
            raise request.error("expected an object of named values", f"{word} {place}")
        try:
            pairs = list(_flatten(record, "", 1))
        except RecursionError:
            problem = f"nested past the limit of {MAX_NESTING} levels"
            raise request.error(problem, f"{word} {place}") from None
        for key, value in pairs:
            if key not in column_of:
                names.setdefault(folded := fold_name(key), key)
                column_of[key] = kept.setdefault(folded, []) if request.wants(key) else None
                request.check_size(0, len(column_of))
            if (column := column_of[key]) is not None:
                if len(column) > len(places):
                    problem = f"two keys are both spelled like {quoted(key)}; rename one"
                    raise request.error(problem, f"{word} {place}")
                column += [None] * (len(places) - len(column))
                column.append(value)
        places.append(place)
        request.check_size(len(places), 0, len(places) * len(kept))
    if not names:
        raise request.error("the table is empty; check the export that wrote it")
    if any(is_position(name) and fold_name(name) not in names for name in request.asked):
        keys = listed(list(names.values()))
        raise request.error(f"keys have no order, so give each by name; they are {keys}")
    picks = request.pick(list(names.values()))
    folded_names = list(names)
    columns = {index: kept[folded_names[index]] for index in picks.indexes}
    for column in columns.values():
        column += [None] * (len(places) - len(column))
    return Cells(request.origin, list(names.values()), picks, columns, places, word)
