import gzip
import io
import re
import sys
import zipfile
from collections import namedtuple
from datetime import date
from decimal import Decimal
from fractions import Fraction

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bitmeter.tables import Field

VALUES = [Decimal("0.1"), None, 3]
COLUMNS = {"id": [7, 8, 9], "x": [0.1, None, 3]}
ROWS = [["id", "x"], [7, 0.1], [8.0, None], ["9", "3"]]


def parquet(columns):
    file = io.BytesIO()
    pq.write_table(pa.table(columns), file, row_group_size=2)
    return file.getvalue()


def workbook(edit=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if edit:
        edit(book)
    book.save(file := io.BytesIO())
    return file.getvalue()


def rezipped(data, edit):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(file, "w", 8) as new:
        for name in old.namelist():
            new.writestr(name, edit(old.read(name)) if "sheet1" in name else old.read(name))
    return file.getvalue()


WITH_IDS = {
    "parquet": lambda: parquet(COLUMNS),
    "parquet of floats": lambda: parquet(
        {"id": [7.0, 8.0, 9.0], "x": pa.array(COLUMNS["x"], pa.float32())}
    ),
    "parquet of text and decimals": lambda: parquet(
        {"id": ["7", "8", "9"], "x": pa.array(VALUES, pa.decimal128(5, 2))}
    ),
    "parquet with an index": lambda: pd.DataFrame(COLUMNS, index=[5, 1, 2]).to_parquet(),
    "gzip of parquet": lambda: gzip.compress(parquet(COLUMNS)),
    "xlsx": lambda: workbook(data=ROWS),
    "xlsx with a title and a margin": lambda: workbook(
        data=[["Report"], [], *([None, *row] for row in ROWS), [], [" "]]
    ),
    "xlsx after a cover sheet": lambda: workbook(cover=[["Notes"]], data=ROWS, spare=[]),
    "xlsx that understates its range": lambda: rezipped(
        workbook(data=ROWS), lambda xml: xml.replace(b"A1:B4", b"A1:A2")
    ),
    "columns": lambda: COLUMNS,
    "arrow": lambda: pa.table(COLUMNS),
    "frame": lambda: pd.DataFrame(COLUMNS),
    "frame of nullable types": lambda: pd.DataFrame(COLUMNS).convert_dtypes(),
    "frame of float32": lambda: pd.DataFrame(COLUMNS, dtype="float32"),
    "frame indexed by id": lambda: pd.DataFrame(COLUMNS).set_index("id"),
    "structured array": lambda: pd.DataFrame(COLUMNS).to_records(index=False),
    "dictionaries": lambda: ({"id": id, "x": x} for id, x in ROWS[1:]),
    "named tuples": lambda: [namedtuple("Row", "id x")(*row) for row in ROWS[1:]],
}


@pytest.mark.parametrize("form", WITH_IDS)
def test_every_source_gives_the_same_table_as_csv(read, form):
    table = read(WITH_IDS[form](), "x", id="id")
    assert (table.ids, table.columns) == (["7", "8", "9"], [VALUES])
    assert table.fingerprint() == read("id,x\n7,.1\n8,\n9,3\n", "x").fingerprint()


@pytest.mark.parametrize(
    "source",
    [
        [0.1, None, 3],
        (Fraction(1, 10), float("nan"), "3"),
        np.array([0.1, np.nan, 3]),
        np.array([0.1, np.nan, 3], dtype=np.float32),
        np.array([[0.1], [np.nan], [3]]),
        np.ma.array([0.1, 5, 3], mask=[0, 1, 0], dtype=np.float32),
        pd.Series([0.1, pd.NA, np.int8(3)]),
    ],
)
def test_a_sequence_is_one_column_without_ids(read, source):
    table = read(source, "anything")
    assert (table.ids, table.columns) == (None, [VALUES])
    assert [type(value) for value in table.columns[0]] == [Decimal, type(None), int]


def test_a_mapping_of_values_has_ids(read):
    for source in ({7: 0.1, "007": None, "x": 3}, {7: {"x": 0.1}, "007": {}, "x": {"x": 3}}):
        table = read(source, "x")
        assert (table.ids, table.columns) == (["7", "007", "x"], [VALUES])
    assert read(pd.Series({"a": 1, "b": 2}), "x", id="id").ids == ["a", "b"]


def test_rows_of_numbers_are_vectors_or_columns(read):
    grid, vector = np.array([[1, 2], [3, 4]]), Field("g", length=2)
    assert read(grid, vector).columns == [[(1, 2), (3, 4)]]
    assert read({"a": grid[0], "b": [3, 4]}, vector).columns == [[(1, 2), (3, 4)]]
    assert read({"g": grid}, vector).columns == [[(1, 2), (3, 4)]]
    assert read(grid, "age", "pay").columns == [[1, 3], [2, 4]]
    assert read(grid, "2", id="1").ids == ["1", "3"]
    narrow = pa.array([[0.1, 2], None], pa.list_(pa.float32()))
    assert read(parquet({"g": narrow}), vector).columns == [[(Decimal("0.1"), 2), None]]


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: {"id": [1, 2], "x": [1]}, "one column has 1 values and another 2"),
        (lambda: pd.DataFrame({"id": [1], "y": [1]}), "the columns are 'id', 'y'"),
        (lambda: {"id": [1, 2], "x": [1, np.inf]}, "row 2, column 'x': the number is infinite"),
        (lambda: {"id": [1], "x": np.array(["2024"], "datetime64[ns]")}, "date or time"),
        (lambda: {"id": [1.0, 2.0**60], "x": [1, 2]}, "row 2, column 'id': the id was saved as"),
        (lambda: {"id": np.array([2**25], np.float32), "x": [1]}, "lost digits"),
        (lambda: {7: 1, "7": 2}, "row 1 and row 2 have the same id"),
        (lambda: [1, 2], "has no ids"),
        (lambda: {1, 2}, "cannot read a set"),
        (lambda: parquet(COLUMNS)[:-20], "Parquet file is damaged"),
        (lambda: parquet({"id": [1], "y": [1]}), "the columns are 'id', 'y'"),
        (lambda: workbook(data=ROWS)[:-20], "workbook is damaged"),
        (lambda: workbook(a=ROWS, b=ROWS), "any of 'a', 'b'; choose one with --sheet"),
        (lambda: workbook(a=[*ROWS, [1, "=B2*2"]]), "row 5, column 'x': the formula has no saved"),
        (lambda: workbook(a=[*ROWS, [1, date(2024, 1, 2)]]), "date or time"),
        (lambda: workbook(a=[*ROWS, [1234567890123450, 1]]), "lost digits"),
        (lambda: workbook(a=[*ROWS, ["Total", 3.1]]), "sheet 'a', row 5: this looks like a row of"),
        (lambda: rezipped(workbook(a=ROWS), lambda xml: xml + b" " * (17 << 20)), "200 times"),
    ],
)
def test_a_bad_source_is_refused_by_cause(refusal, make, expected):
    assert expected in refusal(make(), "x", id="id")


def test_parquet_categories_are_labels(read):
    data = parquet({"kind": pa.array(["B", None, "a"]).dictionary_encode()})
    assert read(data, Field("kind", ("a", "b"))).columns == [["b", None, "a"]]


def test_a_sheet_is_chosen_by_name_or_number(read, refusal):
    data = workbook(May=ROWS, June=[["x"], [5]])
    assert read(data, "x", sheet="june").columns == read(data, "x", sheet=2).columns == [[5]]
    assert "the sheets are 'May', 'June'" in refusal(data, "x", sheet="July")


def test_a_workbook_gives_what_it_shows(read):
    def pad(book):
        book["data"]["A2"].number_format = "000"
        book["data"]["B3"].number_format = "0.0"

    data = workbook(pad, data=[*ROWS, [1, "=1+1"]])
    table = read(
        rezipped(data, lambda xml: re.sub(b"<v ?/>|<v></v>", b"<v>2</v>", xml)), "x", id="id"
    )
    assert (table.ids, table.columns) == (["007", "8", "9", "1"], [[*VALUES, 2]])


@pytest.mark.parametrize(
    ("module", "extra"), [("pyarrow.parquet", "parquet"), ("openpyxl", "xlsx")]
)
def test_an_absent_library_names_its_extra(refusal, monkeypatch, module, extra):
    data = WITH_IDS[extra]()
    monkeypatch.setitem(sys.modules, module, None)
    assert f"pip install 'bitmeter[{extra}]'" in refusal(data, "x")
