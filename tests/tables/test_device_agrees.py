"""A value means the same in a table, in a device's file and from a device's own program."""

import json

import numpy as np
import pandas as pd
import pytest
from msgspec.structs import replace

from bitmeter.remote.value_reader import ANSWER_SECONDS
from bitmeter.tables import Field, read_table
from protocol.wire.domain import UNLISTED, Domain
from tests.service.test_device_values import clock, read  # noqa: F401
from tests.support.ledgers import policy

RULES = policy()
NUMBER = replace(RULES.metrics[0], min="-20", max="2000", resolution="0.001", missing="9")
LABELS = ("running", "Café au lait", "None", "2", "3.1", "yes", "no")
LABEL = replace(RULES.metrics[0], min=None, max=None, categories=LABELS, missing="no")

pytestmark = pytest.mark.usefixtures("clock")


def on_device(metric, source):
    return read(source, replace(RULES, metrics=(metric,)))


@pytest.fixture(params=["mapping", "file"])
def holding(request, tmp_path):
    def holding(value):
        (file := tmp_path / "me.json").write_text(json.dumps({"age": value}))
        return file if request.param == "file" else {"age": value}

    return holding


@pytest.mark.parametrize(
    ("metric", "cells"),
    [
        (
            NUMBER,
            ["1,234.5", "0,5", "1.234", "\u221212", "(12)", "$3", "Yes", "FALSE", "n/a", " 7 "],
        ),
        (LABEL, ["Running", " CAFE\u0301  au lait", "none", "2.0", 2.0, 3.1, True, "N/A", ""]),
    ],
)
def test_a_device_reads_what_a_table_reads(holding, caplog, metric, cells):
    domain = Domain.of(metric)
    for cell in cells:
        [[expected]] = read_table([cell], Field.of(metric)).columns
        value = on_device(metric, holding(cell))
        assert domain.encode(value) == domain.encode(cell) == domain.encode(expected), cell
        assert (value is None) == (expected is None)  # Which decides `missing: skip`.
    assert not caplog.text


@pytest.mark.parametrize(
    ("metric", "cell", "point"),
    [
        (LABEL, "asthma", UNLISTED),
        (LABEL, "3.10", UNLISTED),
        (NUMBER, "1,234", 29_000),
        (NUMBER, "12%", 29_000),
    ],
)
def test_what_a_table_refuses_only_warns_on_a_device(holding, caplog, clock, metric, cell, point):  # noqa: F811
    on_device(metric, holding("2"))
    usual = clock.now
    assert usual >= ANSWER_SECONDS and not caplog.text
    assert Domain.of(metric).encode(on_device(metric, holding(cell))) == point
    assert clock.now == pytest.approx(2 * usual)
    [warning] = caplog.messages
    assert "age" in warning and cell not in warning.rpartition("me.json")[2]


@pytest.mark.parametrize("null", [pd.NA, pd.NaT, np.ma.masked, np.nan])
def test_every_null_is_no_value(null):
    assert on_device(LABEL, {"age": null}) is None
    assert Domain.of(LABEL).encode(null) == Domain.of(LABEL).encode("no")
