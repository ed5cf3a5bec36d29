"""Labels: those that a policy lists as categories, and plain ones read beside the values."""

from datetime import datetime
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from bitmeter.tables import Field, Reading, read_table
from ledger.errors import InputError


def test_plain_labels_are_trimmed_text_and_only_a_blank_is_none(tmp_path):
    path = tmp_path / "people.csv"
    path.write_text("id,age,Country,os\na,1, NA ,3.10\nb,2,,007\nc,3,Cafe\u0301,None\n")
    table = read_table(path, [Field("age")], id_column="id", labels=("country", "os"))
    assert table.columns == [[1, 2, 3]]
    assert table.labels == {"country": ["NA", None, "Café"], "os": ["3.10", "007", "None"]}
    alone = read_table(path, [], labels="os")
    assert (alone.columns, alone.labels, len(alone)) == ([], {"os": ["3.10", "007", "None"]}, 3)


def test_plain_labels_from_a_frame_are_spelled_as_its_csv_would_mean_them():
    frame = pd.DataFrame(
        {
            "arm": [7.0, None, 2.5],
            "paid": pd.array([True, None, False]),
            "day": [datetime.fromisoformat("2026-01-02"), None, None],
        }
    )
    assert read_table(frame, labels=frame.columns).labels == {
        "arm": ["7", None, "2.5"],
        "paid": ["true", None, "false"],
        "day": ["2026-01-02", None, None],
    }


def test_a_label_of_any_type_is_text():
    odd = {"x": [Fraction(1, 3), np.timedelta64(2, "D"), np.datetime64("NaT"), np.int8(3)]}
    assert read_table(odd, labels="x").labels == {"x": ["1/3", "2 days", None, "3"]}


def test_a_clients_rows_must_agree_on_a_label():
    visits = {"id": ["a", "b", "a", "b"], "x": [1, 2, 3, 4], "land": [None, "FR", "DE", "FR"]}
    options = {"id_column": "id", "labels": ["land"], "reading": Reading(combine="sum")}
    table = read_table(visits, ["x"], **options)
    assert (table.columns, table.labels) == ([[4, 6]], {"land": ["DE", "FR"]})
    visits["land"][3] = "Peru"
    with pytest.raises(InputError, match="row 4, column 'land': row 2 has the same id") as caught:
        read_table(visits, ["x"], **options)
    assert "Peru" not in str(caught.value)


@pytest.mark.parametrize("column", ["id", "X"])
def test_neither_an_id_nor_a_private_value_labels_rows(column):
    with pytest.raises(InputError, match="cannot also label"):
        read_table({"id": ["a"], "x": [1]}, ["x"], id_column="id", labels=[column])


@pytest.mark.parametrize("source", ["os\n3.10\n", '{"os": 3.10}\n', '{"os": "3.10"}\n'])
def test_a_version_keeps_its_last_zero(read, refusal, source):
    assert "not one of the categories" in refusal(source, Field("os", ("3.1", "3.9")))
    assert read(source, Field("os", ("3.1", "3.10"))).columns == [["3.10"]]


def test_a_version_gains_no_zero_and_a_float_that_could_be_two_is_refused(read, refusal):
    assert "not one of the categories" in refusal("os\n3.1\n", Field("os", ("3.10", "3.9")))
    assert "column as text" in refusal([3.9, 3.10], Field("os", ("3.1", "3.9", "3.10")))
    assert read([3.9, 3.10], Field("os", ("3.9", "3.10"))).columns == [["3.9", "3.10"]]


def test_true_is_yes_only_where_both_answers_are_listed(read, refusal):
    assert read([True, False], Field("x", ("Yes", "No"))).columns == [["Yes", "No"]]
    assert read("x\nyes\nNO\n", Field("x", ("true", "false"))).columns == [["true", "false"]]
    assert "not one of" in refusal([False], Field("x", ("NO", "SE")))
