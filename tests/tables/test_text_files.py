import csv
import gzip
import io
import json
import os
import threading
from decimal import Decimal

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bitmeter.tables import Field
from ledger.errors import InputError

CLEAN = "id,net pay,city\n007,1234.5,Köln\n7,-20,Oslo\nZoë,,Rome\n"
IDS, PAY = ["007", "7", "Zoë"], [Decimal("1234.5"), -20, None]
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
RECORDS = [
    {"id": "007", "net pay": 1234.5, "city": "Köln"},
    {"city": "Oslo", "Net Pay": "-20", "id": 7.0},
    {"id": "Zoë", "city": "Rome"},
]
JSON_LINES = "".join(json.dumps(record) + "\n" for record in RECORDS)


def each_cell(shape, separator=","):
    lines = CLEAN.splitlines()
    return "".join(separator.join(map(shape.format, line.split(","))) + "\n" for line in lines)


SAVED = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be")
    },
    "stray byte in another column": CLEAN.encode().replace("ö".encode(), b"\xf6"),
    "decomposed accents": CLEAN.replace("ë", "e\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "dos end mark": CLEAN + "\x1a",
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", ", ", " | ")},
    "spaces": each_cell('"{}"', " "),
    "excel unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "double quotes": each_cell('"{}"'),
    "single quotes": each_cell("'{}'"),
    "backslash quotes": CLEAN.replace("Oslo", r'"the \"old\", town"'),
    "kept as text": each_cell('="{}"'),
    "quoted line break": CLEAN.replace("Oslo", '"Main St, 4\nOslo"'),
    "decimal comma": CLEAN.replace(",", ";").replace("1234.5", "1.234,5"),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "header case and spaces": " ID ,Net_Pay\xa0,CITY\n" + "".join(ROWS),
    "title": "Pay, by city; 2024\n\n" + CLEAN,
    "padded title": "Net pay,,\nRows,3,\n,,\n" + CLEAN,
    "comments": "# exported\n# by us\n" + CLEAN,
    "group names above": "who,money,where\n" + CLEAN,
    "units": HEADER + "-,(EUR),-\n" + "".join(ROWS),
    "ruled header": HEADER + "--------------\n" + "".join(ROWS),
    "empty rows": "\n" + CLEAN.replace("Oslo\n", 'Oslo\n\n  \n,,\n""\n') + ",,\n\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators on data": HEADER + "".join(ROWS).replace("\n", ",\n"),
    "trailing separator on header": HEADER.replace("\n", ",\n") + "".join(ROWS),
    "unnamed index": "," + HEADER + "".join(f"{n},{row}" for n, row in enumerate(ROWS)),
    "joined files": HEADER + ROWS[0] + "\ufeff" + HEADER + ROWS[1] + HEADER + ROWS[2],
    "code fence": f"```csv\n{CLEAN}```\n",
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "json lines": JSON_LINES,
    "json lines in utf-16": JSON_LINES.replace("\n", "\r\n\r\n").encode("utf-16"),
    "json lines under a comment": "// export\n" + JSON_LINES,
    "gzip of json lines": gzip.compress(JSON_LINES.encode()),
    "json array": json.dumps(RECORDS),
    "fenced json array": f"```json\n{json.dumps(RECORDS, indent=2)}\n```\n",
    "indented json objects": "\n".join(json.dumps(record, indent=2) for record in RECORDS),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_same_table(read, form):
    table = read(SAVED[form], "net pay", id="id")
    assert (table.ids, table.columns, len(table)) == (IDS, [PAY], 3)
    assert table.fingerprint() == read(CLEAN, "net pay").fingerprint()


@pytest.mark.parametrize("form", ["clean", "utf-16", "gzip", "json lines"])
def test_a_pipe_reads_like_a_file(read, tmp_path, form):
    data, pipe = SAVED[form], tmp_path / "pipe"
    os.mkfifo(pipe)
    data = data.encode() if isinstance(data, str) else data
    threading.Thread(target=pipe.write_bytes, args=[data], daemon=True).start()
    assert read(pipe, "net pay").columns == [PAY]


@pytest.mark.parametrize(
    ("encoding", "word"),
    [("cp1252", "Zoë"), ("cp1251", "Иван"), ("shift_jis", "表計算"), ("mac_roman", "José")],
)
def test_a_code_page_is_never_guessed_for_an_id(read, refusal, encoding, word):
    data = f"id,age\na,1\n{word},2\n".encode(encoding)
    message = refusal(data, "age", id="id")
    assert "line 3, column 'id'" in message and "--encoding" in message
    assert read(data, "age", id="id", encoding=encoding).ids == ["a", word]


@pytest.mark.parametrize(("encoding", "word"), [("cp1252", "Größe"), ("cp1251", "Рост")])
def test_names_labels_and_numbers_need_no_code_page(read, encoding, word):
    text = f"{word};kind\n1\xa0234,5;{word}\n2;other\n"
    table = read(text.encode(encoding), word, Field("kind", (word, "other")))
    assert table.columns == [[Decimal("1234.5"), 2], [word, "other"]]
    assert table.fingerprint() == read(text, word).fingerprint()


def test_utf8_read_as_a_code_page_makes_no_new_client(refusal):
    assert "leave out --encoding" in refusal(CLEAN, "net pay", id="id", encoding="cp1252")
    assert "again as UTF-8" in refusal(CLEAN.encode().decode("cp1252"), "net pay", id="id")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("a,34\nb,51\n", {}),
        ("a,34\nb,51\n", {"header": False}),
        ("who,age\na,34\nb,51\n", {}),
        ("a;34,0\nb;51,0\n", {}),
        ("Title\na,34\nb,51\n", {"skip_rows": 1}),
        ("who,2020\na,34\nb,51\n", {"header": True}),
        ("a:34\nb:51\n", {"separator": ":"}),
    ],
)
def test_columns_go_by_number(read, text, options):
    table = read(text, "2", id="1", **options)
    assert (table.ids, table.columns) == (["a", "b"], [[34, 51]])


def test_a_number_in_the_data_is_not_taken_for_a_header(read):
    assert read("5,7\n1,2\n3,4\n", "2", id="1").columns == [[7, 2, 4]]


@pytest.mark.parametrize("text", ["who,2020\nc1,34\nc2,51\n", "0,1\n7,34\n8,51\n", "T\n1,2\n3,4\n"])
def test_a_first_row_that_may_be_either_is_not_guessed(refusal, text):
    assert "--header or --no-header" in refusal(text, "2")


def test_a_numeric_name_is_found(read):
    assert read("id,2020,2021\na,1,2\n", "2021").columns == [[2]]


def test_one_column_may_have_decimal_commas_and_quoted_blanks(read, refusal):
    assert read('pay\n1,5\n""\n\n2\n', "pay").columns == [[Decimal("1.5"), None, 2]]
    assert "--decimal comma" in refusal("1,5\n2,5\n", "1")
    assert read("1,5\n2,5\n", "1", decimal="comma").columns == [[Decimal("1.5"), Decimal("2.5")]]
    assert read("1,5\n2,5\n", "1", separator="comma").columns == [[1, 2]]


def test_a_wrong_column_lists_the_columns(refusal):
    message = refusal("Report\n\n" + CLEAN, "net pat")
    assert "did you mean 'net pay'" in message and "'id', 'net pay', 'city'" in message
    assert "'id', 'net pay', 'city'" in refusal(JSON_LINES, "age")
    assert "'id', 'city'" in refusal("id,city\nann,Oslo\n", "age", id="id")
    assert "'who', 'city'" in refusal("who,city\nann,Oslo\n", "age", header=True)


@pytest.mark.parametrize(
    "text",
    [
        "ann,8642\nbob,1\n",
        "ann,asthma\nbob,flu\n",
        "ann,asthma,n/a\nbob,flu,3\n",
        "ann,asthma,8642 kg\nbob,flu,3\n",
        "ann,asthma\n",
    ],
)
def test_a_wrong_column_does_not_list_a_row_of_data(refusal, text):
    message = refusal(text, "age")
    assert "--no-header" in message
    assert not any(secret in message for secret in ("ann", "8642", "asthma"))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("id,x,y\na,1,2\nb,8642\nc,1,2\n", "line 3: 2 cells where the table has 3"),
        ("id,x,y\na,1,\nb,8642,5,\nc,1,\n", "line 3: 4 cells where the table has 3"),
        ("id,x\na,8642,5\nb,8642,5\n", "line 2: 3 cells where the table has 2"),
        ("id,x\na,1,\nb,8642,5\n", "line 3: 3 cells where the table has 2"),
        ('id,x\n"a\nb",1\nc,"8642\nd,2\n', "line 4: a quote is never closed"),
        ('id,x\na,"8642"5\n', "line 2: a quote is not closed, or text follows it"),
        ('n,x,y\na,8642,"tall\nb,2,5"\nc,3,z\n', "line 2: a quote opens here and closes on line 3"),
        ("id,x,x\na,8642,2\n", "columns 2 and 3 are both named 'x'"),
        ("a,8642\nid,x\nb,2\n", "line 1: this looks like data"),
        ("id,x\na,1\nb,2\nTotal:,8642\n", "line 4: this looks like a row of totals"),
        ("id,x\na,1\nb,8641\n,8642\n", "line 4: this looks like a row of totals"),
        ("id,x\na,1\nSubtotal,1\nb,2\nc,2\nd,2\n", "line 3: this looks like a row of totals"),
        ("id,x\na,1\nb,2\nPrinted today\n", "--skip-footer"),
        ("id,x\n,kg\na,8642\n", "line 2, column 'x': not a number"),
        ("x\n-\n8642\n", "line 2: this could be a row of units"),
        ("id,x\n", "no rows of data"),
        ("", "the table is empty"),
        ('{"x": 1}\n{"x": 8642,}\n', "line 2: not valid JSON"),
        ('{"x": 1}\n{"x": 8642, "x": 2}\n', "line 2: an object has the same key twice"),
        ('{"x": 1, "X": 8642}\n', "line 1: two keys"),
        ('{"x": 1}\n[8642]\n', "line 2: expected an object"),
        ('{"x": 1} {"x": 8642}\n', "line 1: text follows"),
        ('[{"x": 1},\n{"x": 8642}', "not closed"),
        ('[{"x": 1},\n\n{"x": [8642]}]', "line 3, column 'x': the cell holds a list"),
        (gzip.compress(b"x\n8642\n" * 9, mtime=0)[:-9], "gzip data is damaged"),
        ("x\n8642\n".encode("utf-16")[:-1], "cut off"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old .xls"),
        (b"\x28\xb5\x2f\xfd", "unpack it first"),
        (bytes(range(1, 30)) * 9, "not text"),
        ("<html><table>", "HTML"),
    ],
)
def test_a_broken_file_is_refused_by_place_and_cause(refusal, text, expected):
    message = refusal(text, "x")
    assert expected in message
    assert "8642" not in message


def test_totals_are_dropped_or_kept_on_request(read, refusal):
    text = "id,x\na,1\nb,2\nTotal,3\n\nMean,1.5\n"
    assert "--skip-footer 2" in refusal(text, "x")
    assert read(text, "x", skip_footer=2).columns == [[1, 2]]
    assert read(text, "x", id="id", skip_footer=0).ids == ["a", "b", "Total", "Mean"]
    assert "line 2: this looks" in refusal("id,x\nTOTAL,4\na,1\nb,1\nc,1\nd,1\n", "x", id="id")


def test_data_that_only_resembles_totals_is_kept(read):
    assert read("x\n1\n2\n3\n", "x").columns == [[1, 2, 3]]
    assert read("loss,x\nsome,1\ntotal,5\n", "x", Field("loss", ("some", "total"))).row_count == 2


def test_a_repeated_name_is_reached_by_number_or_exact_case(read):
    assert read("id,x,x\na,1,2\n", "3").columns == [[2]]
    assert read("id,x,X\na,1,2\n", "X").columns == [[2]]


def test_nested_json_keys_are_joined_by_points(read):
    table = read('{"user": {"id": 7}, "x": 0.10000000000000000001}\n', "x", id="user.id")
    assert (table.ids, table.columns) == (["7"], [[Decimal("0.10000000000000000001")]])


def test_a_missing_file_is_bad_input(refusal, tmp_path):
    assert "nothing.csv: cannot read the table" in refusal(tmp_path / "nothing.csv", "x")


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: "x\n" + "1" * (1 << 21), "line 2: over the limit of 1,048,576 characters"),
        (lambda: 'x\n"' + ("1" * 9999 + "\n") * 200, "not closed within the limit"),
        (lambda: "x" + ",y" * 20_000 + "\n1" + ",1" * 20_000, "limit of 16,384 columns"),
        (lambda: gzip.compress(b"x,y\n" + (b"1," + b"a" * 99_999 + b"\n") * 180), "200 times"),
        (lambda: '{"x": ' + "[" * 50_000, "nested past the limit"),
        (lambda: '{"x": ' * 20 + "1" + "}" * 20, "nested past the limit"),
        (lambda: '{"x": 1e999999999}', "past the limit"),
        (lambda: '{"x": 1e99999999999999999999}', "past the limit"),
        (lambda: '{"x": ' + "9" * 5000 + "}", "past the limit"),
    ],
)
def test_input_past_a_limit_is_refused(refusal, make, expected):
    assert expected in refusal(make(), "x")


@pytest.mark.parametrize(
    ("limit", "text"),
    [
        ("MAX_ROWS", "x\n" + "1\n" * 11),
        ("MAX_ROWS", '{"x": 1}\n' * 11),
        ("MAX_CELLS", '{"x": 1}\n' * 11),
        ("MAX_EMPTY_ROWS", "x,y\n1,2\n" + ",\n" * 20),
        ("MAX_EMPTY_ROWS", '{"x": 1}' + "\n" * 20),
    ],
)
def test_row_limits_hold(refusal, monkeypatch, limit, text):
    monkeypatch.setattr(f"bitmeter.tables.request.{limit}", 10)
    assert "over the limit of 10 " in refusal(text, "x")


SHARED_FIXTURE = [HealthCheck.function_scoped_fixture]
NUMBERS = st.decimals(-(10**9), 10**9, places=2)


@settings(max_examples=40, suppress_health_check=SHARED_FIXTURE)
@given(
    rows=st.lists(st.tuples(st.text("ab ,;|\t\"'\n\\é", max_size=8), NUMBERS), min_size=1),
    separator=st.sampled_from(",;|\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_free_text_never_shifts_a_value(read, rows, separator, quoting):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting)
    writer.writerows([("note", "x"), *rows])
    assert read(text.getvalue(), "x").columns == [[number for _, number in rows]]


@settings(max_examples=80, suppress_health_check=SHARED_FIXTURE)
@given(text=st.text("x12,;.\t\"'\n\r\0 -{}[]:é", max_size=30), column=st.sampled_from("x12"))
def test_any_text_gives_a_table_or_an_input_error(read, text, column):
    try:
        table = read(text, column)
    except InputError as error:
        assert "table" in str(error)
    else:
        assert len(table.columns[0]) == len(table) > 0
