"""What a pandas or numpy user has in hand, and errors in Python's terms."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from bitmeter import InputError, Query, Reading, run
from bitmeter.api.simulate import simulate
from bitmeter.tables import Field, read_table
from protocol import Domain
from tests.support.ledgers import make_ledger

NARROW = np.array([0.1, np.nan, 3], np.float32)
IN_HAND = {
    **{
        kind: lambda kind=kind: pd.Series([0.1, None, 3], dtype=kind)
        for kind in (
            "Float32",
            "Float64",
            "float[pyarrow]",
            "category",
            "object",
            "Sparse[float32]",
        )
    },
    "nullable text": lambda: pd.Series(["0.1", None, "3"], dtype="string"),
    "narrow categories": lambda: pd.Series(NARROW).astype("category"),
    "categorical": lambda: pd.Categorical(NARROW),
    "index": lambda: pd.Index(NARROW),
    "masked": lambda: np.ma.array([0.1, 99, 3], mask=[0, 1, 0], dtype=np.float32),
    "masked column": lambda: np.ma.array([[0.1], [99], [3]], mask=[0, 1, 0]),
    "big-endian": lambda: NARROW.astype(">f4"),
    "bytes": lambda: np.array([b"0.1", b"", b"3"]),
    "series labelled columns": lambda: pd.Series(NARROW, index=["columns", "column_names", "c"]),
    "open text": lambda: io.StringIO("x\n0.1\nNA\n3\n"),
    "open bytes": lambda: io.BytesIO(b"x\n0.1\nNA\n3\n"),
}


@pytest.mark.parametrize("kind", IN_HAND)
def test_every_container_gives_the_same_values(kind):
    assert read_table(IN_HAND[kind](), "x").columns == [[Decimal("0.1"), None, 3]]


def test_a_level_of_an_index_holds_the_ids():
    visits = pd.DataFrame({"who": ["a", "a", "b"], "day": [1, 2, 1], "x": [1, 2, 4]})
    series = visits.groupby(["who", "day"])["x"].sum()
    table = read_table(series, "x", id_column="who", reading=Reading(combine="sum"))
    assert (table.ids, table.columns) == (["a", "b"], [[3, 4]])
    assert read_table(visits[1:], "x", id_column="index").ids == ["1", "2"]


def test_numbers_and_arrays_serve_as_names():
    frame = pd.DataFrame([["a", "up"], ["b", -1]])
    field = Field(1, np.array(["up", "down"]))
    table = read_table(frame, field, id_column=0, reading=Reading(missing_as=-1))
    assert (table.ids, table.columns) == (["a", "b"], [["up", None]])


def test_run_knows_clients_by_an_index_unless_it_may_be_row_numbers(tmp_path):
    frame = pd.DataFrame({"person": [f"p{n}" for n in range(40)], "years": range(40)})
    query = Query(metrics=("age",))
    with make_ledger(tmp_path / "L") as ledger:
        with pytest.raises(InputError, match="`id_column`, or `row_ids=True`"):
            run(ledger, frame, query, columns="years")
        indexed = frame.set_index("person")
        assert run(ledger, indexed, query, columns=indexed.columns).granted == 40
        assert run(ledger, indexed["years"], query, dry_run=True).refused == 40


def test_simulate_leaves_out_what_is_masked():
    ages = np.ma.array([10] * 100 + [99] * 100, mask=[0] * 100 + [1] * 100)
    with pytest.warns(UserWarning, match="left out: 100"):
        found = simulate(ages, Query(metrics=("age",)), Domain.between("age", 0, 127), repeat=1)
    assert (found.truth, found.clients) == (10, 100)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (b"id,x\na,12%\n", "`unit='%'`"),
        (b'id,x\na,"1,234"\n', "`decimal='point'`"),
        (b"id,x\na,1\na,2\n", "`combine='mean'"),
        (b"id,x\na,1\nTotal,1\n", "`skip_footer=1`"),
        (b"id,x\na,inf\n", "`missing_as`"),
        (b"id,x\na,caf\xe9\n", "`encoding='cp1252'`"),
    ],
)
def test_errors_name_arguments(text, advice):
    with pytest.raises(InputError) as caught:
        read_table(io.BytesIO(text), "x", id_column="id")
    assert advice in str(caught.value) and "--" not in str(caught.value)
