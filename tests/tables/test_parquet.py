"""Parquet as pandas, Spark and databases write it."""

import io
import uuid

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bitmeter.tables import parquet as parquet_module
from bitmeter.tables import read_table

PEOPLE = {"id": ["a", "b", "c", "d"], "x": [1, 2, 3, 4], "land": ["007", "a/b c", None, "007"]}


def parquet(columns, **options):
    pq.write_table(pa.table(columns), file := io.BytesIO(), **options)
    return file.getvalue()


def test_an_index_that_pandas_only_describes_is_a_column(read):
    frame = pd.DataFrame({"x": [5, 6]}, index=pd.RangeIndex(10, 30, 10, name="person"))
    assert read(frame.to_parquet(), "x", id="person").ids == ["10", "20"]
    plain = read(parquet({"x": [5, 6]}), "x")
    assert read(frame.to_parquet(), "x").fingerprint() == plain.fingerprint()


@pytest.mark.parametrize("kind", [pa.binary(16), pa.uuid(), pa.binary()])
def test_sixteen_bytes_are_a_uuid(read, kind):
    client = uuid.UUID("5bc8fbbc-bde5-4099-8164-d8399f767c45")
    assert read(parquet({"id": pa.array([client.bytes], kind)}), id="id").ids == [str(client)]


@pytest.mark.parametrize("encoding", ["DELTA_LENGTH_BYTE_ARRAY", "DELTA_BYTE_ARRAY", "PLAIN"])
def test_every_encoding_of_text_is_read(read, encoding):
    encodings = {"id": encoding, "x": "DELTA_BINARY_PACKED"}
    data = parquet(PEOPLE, use_dictionary=False, column_encoding=encodings, row_group_size=3)
    table = read(data, "x", id="id")
    assert (table.ids, table.columns) == (PEOPLE["id"], [PEOPLE["x"]])


def test_text_that_repeats_by_its_prefix_counts_as_it_unpacks(refusal, monkeypatch):
    monkeypatch.setattr(parquet_module, "MAX_UNPACKED_BYTES", 100_000)
    data = parquet(
        {"x": ["1" * 90] * 2000}, use_dictionary=False, column_encoding="DELTA_BYTE_ARRAY"
    )
    assert "unpacks to over" in refusal(data, "x")


def test_a_page_that_fails_its_checksum_is_refused(read, refusal):
    options = {"compression": None, "use_dictionary": False, "write_statistics": False}
    data = parquet({"x": [1, 0x4142434445]}, write_page_checksum=True, **options)
    assert read(data, "x").columns == [[1, 0x4142434445]]
    assert "damaged" in refusal(data.replace(b"EDCBA", b"DDCBA"), "x")


@pytest.fixture
def folder(tmp_path):
    pq.write_to_dataset(pa.table(PEOPLE), tmp_path / "people", partition_cols=["land"])
    (tmp_path / "people/_SUCCESS").touch()
    (tmp_path / "people/.part.crc").write_text("x")
    return tmp_path / "people"


def test_a_partitioned_folder_is_one_table(folder):
    table = read_table(folder, ["x"], id_column="id", labels=["land"])
    rows = zip(table.ids, table.columns[0], table.labels["land"], strict=True)
    assert sorted(rows) == list(zip(*PEOPLE.values(), strict=True))


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("land=8642/more.csv", b"id,x\ne,5\n", "this is not Parquet"),
        ("land=8642/more.parquet", parquet({"id": ["e"]}), "no column 'x'"),
        ("land=8642/more.parquet", parquet({"x": [5], "id": ["e"], "y": [1]}), "not those of"),
        ("_delta_log/0.json", b"{}", "deleted rows"),
    ],
    ids=["text", "fewer columns", "other columns", "versioned"],
)
def test_a_folder_that_is_not_one_table_is_refused(folder, refusal, name, content, expected):
    (folder / name).parent.mkdir()
    (folder / name).write_bytes(content)
    message = refusal(folder, "x", id="id")
    assert expected in message and "8642" not in message


def test_a_folder_has_no_last_row(folder, refusal):
    assert "no order" in refusal(folder, "x", id="id", combine="last")
