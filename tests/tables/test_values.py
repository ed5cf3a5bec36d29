import json
from decimal import Decimal

import pytest

from bitmeter.tables import Field
from ledger.formats.policy import Budget, Metric


def column(*cells, separator=";"):
    rows = [f'c{number}{separator}"{cell}"\n' for number, cell in enumerate(cells)]
    return f"id{separator}x\n" + "".join(rows)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[(text, "0.5") for text in (".5", ",5", "0,5", "+0.5", " 0.50 ", "5e-1", "5,0E-01")],
        *[(f"1{gap}234{gap}567", "1234567") for gap in ",. '\u2019\xa0\u2009\u202f"],
        *[(text, "1234.5") for text in ("1,234.5", "1.234,5", "1 234,5", "1'234.50", "1.2345E+3")],
        *[(text, "-12") for text in ("\u221212", "\u201312", "(12)", "12-", "- 12", "($12.00)")],
        *[
            (text, "12")
            for text in ("12.", "012", "'12", "\uff11\uff12", "\u0661\u0662", "\u200e12")
        ],
        *[(text, "12.5") for text in ("$12.50", "12,50 €", "£ 12.5", "R$ 12,5")],
        ("-$5", "-5"),
        ("$ -", "0"),
        ("12,34,567", "1234567"),
        ("0,123", "0.123"),
        ("1234,567", "1234.567"),
        ("TRUE", "1"),
        ("false", "0"),
        ("12345678901234567890.123456789012345", "12345678901234567890.123456789012345"),
    ],
)
def test_a_number_is_read_exactly(read, text, value):
    assert read(column(text), "x").columns == [[Decimal(value)]]


def test_the_usual_spellings_of_no_value_are_missing(read):
    spellings = [
        "",
        " ",
        "NA",
        "n/a",
        "#N/A",
        "NaN",
        "NULL",
        "None",
        "\\N",
        "-",
        ".",
        "?",
        "\u2014",
    ]
    assert read(column(1, *spellings), "x").columns == [[1] + [None] * len(spellings)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("8642%", "--unit %"),
        ("8642 kg", "--unit"),
        ("<8642", "not a number"),
        ("8642\u00b2", "not a number"),
        ("8_642", "not a number"),
        ("0x8642", "not a number"),
        ("8642 1", "misplaced"),
        ("8642,1.5", "misplaced"),
        ("--8642", "misplaced"),
        ("(-8642)", "not a number"),
        ("8642-01-02", "date"),
        ("-inf", "infinite"),
        ("#DIV/0!", "spreadsheet's error"),
        ("=8642+1", "formula"),
        ("8642e999999999", "limit"),
        ("8642e-999999999", "limit"),
        ("8642e" + "9" * 30, "limit"),
        ("8642" * 30, "limit"),
        ("8642" * 2000, "too long"),
    ],
)
def test_a_bad_number_is_placed_and_not_echoed(refusal, text, cause):
    message = refusal(column(1, 1, text), "x")
    assert message.startswith("table, line 4, column 'x': ")
    assert cause in message and "642" not in message


@pytest.mark.parametrize(
    ("cells", "options", "first"),
    [
        (["1,234", "2.5"], {}, "1234"),
        (["1,234", "2,5"], {}, "1.234"),
        (["1,234", "1,000,000"], {}, "1234"),
        (["1.234", "2,5"], {}, "1234"),
        (["1.234", "0.125"], {}, "1.234"),
        (["1,234"], {"decimal": "point"}, "1234"),
        (["1,234"], {"decimal": "comma"}, "1.234"),
        (["12%"], {"unit": "%"}, "12"),
        (["USD 12"], {"unit": "USD"}, "12"),
    ],
)
def test_the_column_or_a_flag_settles_a_number(read, cells, options, first):
    assert read(column(*cells), "x", **options).columns[0][0] == Decimal(first)


def test_commas_between_cells_imply_a_decimal_point_and_no_more(read, refusal):
    assert read(column("1.234", separator=","), "x").columns == [[Decimal("1.234")]]
    assert "--decimal" in refusal(column("1,234", separator=","), "x")


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["7", "1,234"], {}, "--decimal point or --decimal comma"),
        (["7", "1.234"], {}, "--decimal point or --decimal comma"),
        (["1.5", "2,5"], {}, "mixes decimal points and decimal commas: this number and the one at"),
        (["1.5", "2,5"], {"decimal": "."}, "does not fit --decimal point"),
        (["$1", "€2"], {}, "the currency is not that of line 2"),
        (["(1)", "-"], {}, "--missing-as=-"),
    ],
)
def test_what_stays_ambiguous_is_refused(refusal, cells, options, expected):
    message = refusal(column(*cells), "x", **options)
    assert expected in message and "line 3" in message


def test_a_code_for_no_value_can_be_named(read):
    table = read(
        column("(3)", "-1", "-1.0", "Refused", "-"), "x", missing_as=["-1", "refused", "-"]
    )
    assert table.columns == [[-3, None, None, None, None]]


def test_a_blank_needs_the_policys_word(read, refusal):
    def field(**keys):
        return Field.of(Metric("age", (Budget(None, 1),), **keys), "x")

    message = refusal(column(1, ""), field())
    for part in ("line 3, column 'x'", "metrics.age.missing", "missing: NUMBER", "missing: skip"):
        assert part in message
    assert read(column(1, ""), field(missing="0")).columns == [[1, None]]
    assert read(column(1, ""), field(skip_missing=True)).columns == [[1, None]]


@pytest.mark.parametrize(
    ("written", "client"),
    [
        *[(text, "007") for text in ("007", " 007\xa0", '="007"', "'007", "007\0")],
        *[(text, "7") for text in ("7", "7.0", "7,00", 7, 7.0)],
        *[(f"125{gap}024", "125024") for gap in ",. \xa0"],
        *[(text, text) for text in ("12e34", "1.10", "Ann", "ann", "10.100.200.250", "Nan")],
        (12345678901234567890, "12345678901234567890"),
        ("e\u0301", "\xe9"),
    ],
)
def test_an_id_names_one_client_however_it_is_written(read, written, client):
    assert read(json.dumps({"id": written, "x": 1}), "x", id="id").ids == [client]


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        *[(text, "blank") for text in ("", " ", "NULL", "#N/A", "-")],
        *[(text, "lost digits") for text in ("1.23E+15", "1,23457E+15", "1e+05")],
        ("7.000", "decimals or thousands"),
        ("Zo\ufffd", "lost in an earlier conversion"),
        ("a\x1b[0m", "control character"),
        ("a" * 300, "limit of 256"),
    ],
)
def test_a_damaged_id_is_refused(refusal, written, cause):
    message = refusal(f"id;x\na;1\n{written};2\n", "x", id="id")
    assert "line 3, column 'id'" in message and cause in message


def test_a_private_value_cannot_be_the_id(refusal):
    assert "both the id and a private value" in refusal(column(1), "x", id="X")


VISITS = "id,x,kind\nann,0.1,a\nbob,,b\n\nann,0.2,b\nann,,\n"


def test_a_repeated_id_names_both_lines(refusal):
    message = refusal(VISITS, "x", id="id")
    assert "line 2 and line 5" in message and "--combine mean|sum|last" in message
    assert "ann" not in message


@pytest.mark.parametrize(("how", "value"), [("mean", "0.15"), ("sum", "0.3"), ("last", "0.2")])
def test_rows_combine_exactly_and_blanks_are_left_out(read, how, value):
    table = read(VISITS, "x", id="id", combine=how)
    assert (table.ids, table.columns, len(table)) == (["ann", "bob"], [[Decimal(value), None]], 2)


def test_combining_keeps_every_digit(read):
    rows = {"id": [1, 1, 1], "x": ["1e40", "1e-40", "0"]}
    exact = Decimal("1" + "0" * 40 + "." + "0" * 39 + "1")
    assert read(rows, "x", id="id", combine="sum").columns == [[exact]]
    rows["x"] = [1, 0, 0]
    assert read(rows, "x", id="id", combine="mean").columns == [[Decimal("0." + "3" * 50)]]


def test_labels_combine_only_by_last_and_only_with_ids(read, refusal):
    kind = Field("kind", ("a", "b"))
    assert read(VISITS, kind, id="id", combine="last").columns == [["b", "b"]]
    assert "--combine last" in refusal(VISITS, kind, id="id", combine="mean")
    assert "--id" in refusal(VISITS, "x", combine="mean")


def test_labels_take_the_policys_spelling(read):
    field = Field("x", ("High school", "Café", "None", "2", "02"))
    cells = [" HIGH  school", "cafe\u0301", "none", "2.0", "02", "n/a"]
    assert read(column(*cells), field).columns == [["High school", "Café", "None", "2", "02", None]]
    assert read([2, 2.0, None], field).columns == [["2", "2", None]]
    assert read([True, False], Field("x", ("false", "true"))).columns == [["true", "false"]]


def test_an_unlisted_label_is_refused_unseen(read, refusal):
    field = Field("x", ("flu", "Aa", "aA"))
    message = refusal(column("flu", "asthma"), field)
    assert "line 3, column 'x'" in message and "'flu'" in message and "asthma" not in message
    assert read(column("Aa", "asthma"), field, missing_as="asthma").columns == [["Aa", None]]
    assert "several categories" in refusal(column("aa"), field)


@pytest.mark.parametrize(
    ("source", "name"),
    [
        *[(column(cell, ""), "x") for cell in ("[1,2.5,-3]", "[1.  2.5 -3.]", "1; 2,5; -3")],
        ('{"x": [1, 2.5, -3]}\n{"x": null}\n', "x"),
        ("id,g0,g1,g2,gap\na,1,2.5,-3,9\nb,,,,9\n", "g"),
        ("id,G_10,G_9,G_11\na,2.5,1,-3\nb,,,\n", "g"),
        ("id,g[1],g[2],g[3]\na,1,2.5,-3\nb,,,\n", "g*"),
        ("id,z,y,x\na,-3,2.5,1\nb,,,\n", "x, y, z"),
        ("a,1,2.5,-3\nb,,,\n", "2,3,4"),
        ('{"g0": 1, "g1": 2.5, "g2": -3}\n{}\n', "g"),
    ],
)
def test_a_vector_is_one_cell_or_several_columns(read, source, name):
    assert read(source, Field(name, length=3)).columns == [[(1, Decimal("2.5"), -3), None]]


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("id;g\na;[1,2]\nb;[1,2,3]\n", "line 3, column 'g': the cell does not hold a list of 2"),
        ("id;g\na;[1,2]\nb;[1,z]\n", "line 3, column 'g': not a number"),
        ("g0,g1\n1,2\n3,\n", "line 3, column 'g1': part of the vector is blank"),
        ("g0,g2\n1,2\n", "skip or repeat"),
        ("g0,g1,g2\n1,2,3\n", "gives 3 columns, but the vector has length 2"),
    ],
)
def test_a_broken_vector_is_refused(refusal, source, expected):
    assert expected in refusal(source, Field("g", length=2))


def test_vectors_combine_part_by_part(read):
    table = read("id,g0,g1\na,1,2\na,2,4\n", Field("g", length=2), id="id", combine="mean")
    assert table.columns == [[(Decimal("1.5"), 3)]]


def test_the_fingerprint_follows_the_shape_and_no_value(read):
    table = read("a,b\n8642,2\n", "a")
    assert table.fingerprint() == read("B;A\n5;6\n", "b").fingerprint()
    assert table.fingerprint() != read("a,c\n8642,2\n", "a").fingerprint()
    assert table.fingerprint() != read("a,b\n8642,2\n1,1\n", "a").fingerprint()
    assert "8642" not in repr(table)


@pytest.mark.parametrize("words", ["Yes No", "Y n", "t f", "ON off", "WAHR FALSCH", "yes 0"])
def test_yes_and_no_are_one_and_zero(read, words):
    assert read(column(*words.split(), "n/a"), "x").columns == [[1, 0, None]]


def test_a_no_among_other_numbers_is_not_taken_for_zero(read, refusal):
    assert "line 3, column 'x': a yes or no among" in refusal(column("34", "no"), "x")
    assert read(column("34", "no"), "x", missing_as="no").columns == [[34, None]]


def test_a_bare_fraction_among_percentages_is_refused(read, refusal):
    assert "line 3, column 'x': among percentages" in refusal(column("12%", "0.5"), "x", unit="%")
    assert read(column("1 %", "0", "50", "7\uff05"), "x", unit="%").columns == [[1, 0, 50, 7]]


@pytest.mark.parametrize(
    "text",
    [
        "x,note\n1,\n2,\n3,\n",
        "x,note\n1,a\n2,b\n3,\n",
        "x,y\n1,5\n2,6\n3,\n",
        "note,x\n,1\n,2\n,3\n",
        "x,note\n10,late\n20,\n30,\n",
        "x,y\n10,5\n20,6\n30,\n",
    ],
)
def test_numbers_that_add_up_by_chance_are_no_total(read, text):
    assert len(read(text, "x")) == 3
