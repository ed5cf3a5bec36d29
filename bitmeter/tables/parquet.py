"""A Parquet file, or a folder of them that is one partitioned table."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

from bitmeter.tables.extras import as_damage, library
from bitmeter.tables.limits import MAX_PARTS, MAX_UNPACKED_BYTES, TOO_EXPANSIVE
from bitmeter.tables.objects import arrow_cells
from bitmeter.tables.request import Cells, Request
from bitmeter.tables.spelling import setting

PARQUET_START = re.compile(rb"PAR1[\x00-\x08\x15]")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# Delta Lake, Hudi and Iceberg keep deleted rows in files beside the current ones.
_VERSION_LOGS = ("_delta_log", ".hoodie", "metadata")
_BATCH_ROWS = 1024


class _Unpacked:
    """Counts a table's bytes, in all its files, against the limit."""

    def __init__(self, request: Request) -> None:
        self._request, self._size = request, 0

    def add(self, size: int) -> None:
        self._size += size
        if self._size > MAX_UNPACKED_BYTES:
            raise self._request.error(TOO_EXPANSIVE)


def read_parquet(file: IO[bytes], request: Request) -> Cells:
    """Read the asked columns of a Parquet file, and no others."""
    return _read_part(file, request, {}, _Unpacked(request))


def read_partitions(folder: Path, request: Request) -> Cells:
    """Read a folder's files in the order of their paths. A subfolder `key=value` is a column."""
    parts = _parts(folder, request)
    if len(parts) > 1 and request.reading.combine == "last":
        raise request.error(
            f"the rows of a folder have no order, which {setting('combine', 'last')} "
            "needs; sort them and save them as one file"
        )
    unpacked, found, rows = _Unpacked(request), [], 0
    for number, path in enumerate(parts, 1):
        # A path is never shown, since it may hold a value.
        part = replace(request, origin=f"{request.origin}, file {number} of {len(parts)}")
        with path.open("rb") as file:
            if not PARQUET_START.match(file.read(5)):
                raise part.error(
                    "a folder is read as one Parquet table, and this is not Parquet; "
                    "name the table's own file, or move the other files out"
                )
            found.append(_read_part(file, part, _partition(path.relative_to(folder)), unpacked))
        rows += len(found[-1].places)
        request.check_size(rows, 0, rows * len(found[-1].columns))
        if found[-1].names != found[0].names:
            raise part.error("its columns are not those of file 1; export the table again")
    columns = {
        index: [cell for cells in found for cell in cells.columns[index]]
        for index in found[0].columns
    }
    return Cells(request.origin, found[0].names, found[0].picks, columns, range(1, rows + 1))


def _parts(folder: Path, request: Request) -> list[Path]:
    def fail(error: OSError) -> None:
        raise error  # Otherwise the walk would leave out those clients without a word.

    parts: list[Path] = []
    for parent, folders, files in os.walk(folder, onerror=fail, followlinks=True):
        if any(name in folders for name in _VERSION_LOGS):
            raise request.error(
                "this is a Delta Lake, Hudi or Iceberg table, whose files may hold deleted rows; "
                "export its current rows as plain Parquet"
            )
        folders[:] = [name for name in folders if "=" in name or not name.startswith(("_", "."))]
        parts += [Path(parent, name) for name in files if not name.startswith(("_", "."))]
        if len(parts) > MAX_PARTS:
            raise request.error(f"over the limit of {MAX_PARTS:,} files; save the table in fewer")
    if not parts:
        raise request.error("the folder holds no Parquet files; name the table's file")
    return sorted(parts)


def _partition(path: Path) -> dict[str, str | None]:
    pairs = (name.split("=", 1) for name in path.parent.parts if "=" in name)
    return {
        unquote(key): None if value == _NULL_PARTITION else unquote(value, errors="surrogateescape")
        for key, value in pairs
    }


def _read_part(
    file: IO[bytes], request: Request, partition: Mapping[str, str | None], unpacked: _Unpacked
) -> Cells:
    parquet = library("pyarrow.parquet", "parquet", request)
    with as_damage("Parquet file", request):
        source = parquet.ParquetFile(file)
        stored, rows = source.schema_arrow.names, source.metadata.num_rows
        request.check_size(rows, len(stored))
        keys = {name: [value] * rows for name, value in partition.items() if name not in stored}
        counted = dict(_range_index(source.schema_arrow, rows))
        names = [*stored, *keys, *counted]
        picks = request.pick(names)
        chunks = {
            index: list(_chunks(source, stored[index]))
            for index in picks.indexes
            if index < len(stored)
        }
        every = [chunk for column in chunks.values() for chunk in column]
        request.check_size(rows, len(names), sum(chunk.num_values for chunk in every))
        unpacked.add(sum(chunk.total_uncompressed_size for chunk in every))
        columns = {}
        for index in picks.indexes:
            name = names[index]
            if index not in chunks:
                columns[index] = list(keys[name] if name in keys else counted[name])
                continue
            twin = stored[:index].count(name)  # Two columns may share a name.
            columns[index] = [
                cell
                for piece in _pieces(parquet, file, source.metadata, name, chunks[index], unpacked)
                for cell in arrow_cells(
                    piece.column(piece.schema.get_all_field_indices(name)[twin])
                )
            ]
            if len(columns[index]) != rows:
                raise ValueError("a column is shorter or longer than the file says")
    if picks.indexes[-1] < len(stored) + len(keys):
        names = [*stored, *keys]  # An index that was not asked for is no part of the fingerprint.
    # pandas stores an unnamed index under a name of its own, which its CSV leaves blank.
    names = ["" if name.startswith("__index_level_") else name for name in names]
    return Cells(request.origin, names, picks, columns, range(1, rows + 1))


def _range_index(schema: Any, rows: int) -> Iterator[tuple[str, range]]:
    """pandas saves an index of evenly spaced whole numbers as a description, not as a column."""
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index.get("name") not in (None, *schema.names):
            numbers = range(index["start"], index["stop"], index["step"])
            if (
                len(numbers) == rows
            ):  # Otherwise it describes a larger table, of which this is part.
                yield str(index["name"]), numbers


def _chunks(source: Any, name: str) -> Iterator[Any]:
    for group in map(source.metadata.row_group, range(source.num_row_groups)):
        for chunk in map(group.column, range(group.num_columns)):
            if name in (chunk.path_in_schema, chunk.path_in_schema.split(".")[0]):
                yield chunk


def _pieces(
    parquet: Any, file: IO[bytes], metadata: Any, name: str, chunks: list[Any], unpacked: _Unpacked
) -> Iterator[Any]:
    """Read a column so that one long text, repeated in every row, cannot fill the memory."""
    options = {"metadata": metadata, "page_checksum_verification": True}
    texts = [chunk for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"]
    if any(encoding.startswith("DELTA") for chunk in texts for encoding in chunk.encodings):
        # Arrow cannot read these as a dictionary, so they are counted as they unpack.
        source = parquet.ParquetFile(file, **options)
        for batch in source.iter_batches(_BATCH_ROWS, columns=[name], use_threads=False):
            unpacked.add(batch.nbytes)
            yield batch
    else:
        paths = list({chunk.path_in_schema for chunk in texts})
        source = parquet.ParquetFile(file, read_dictionary=paths, **options)
        yield source.read([name], use_threads=False)
