"""Reading tables as people save them: the clean file's values, or a message saying why not."""

from bitmeter.tables.model import Field, Reading, Table
from bitmeter.tables.reader import read_table
from bitmeter.tables.values import normalise_id

__all__ = ["Field", "Reading", "Table", "normalise_id", "read_table"]
