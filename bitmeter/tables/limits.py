"""How much of a table is read. Input past a limit is refused as soon as it gets there."""

MAX_ROWS = 10_000_000
MAX_COLUMNS = 16_384
MAX_CELLS = 50_000_000  # Of the asked columns; the others are not kept.
MAX_LINE = 1 << 20  # Characters, in a line or in one quoted cell.
MAX_EMPTY_ROWS = 1_100_000  # More than the data rows. A spreadsheet may save all 1,048,576 it has.
MAX_ID_LENGTH = 256
MAX_PARTS = 100_000  # Files in a folder of Parquet.
MAX_NESTING = 16
HEAD_ROWS = 100  # The header and the separator are looked for this far down.

# Formats that cannot be streamed (a JSON array; Parquet or xlsx that is piped or gzipped).
MAX_BYTES_IN_MEMORY = 1 << 28
MAX_UNPACKED_BYTES = 1 << 32
MAX_EXPANSION = 200
FREE_EXPANSION_BYTES = 1 << 24


def expands_too_far(packed: int, unpacked: int) -> bool:
    """Tell a decompression bomb from a table that merely compresses well."""
    return unpacked > min(max(FREE_EXPANSION_BYTES, packed * MAX_EXPANSION), MAX_UNPACKED_BYTES)


TOO_EXPANSIVE = (
    f"it unpacks to over {MAX_EXPANSION} times its size or {MAX_UNPACKED_BYTES >> 30} GiB; "
    "if that is right, save it as plain CSV"
)
