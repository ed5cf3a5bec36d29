"""Reading tables as people save them: the clean file's values, or a message saying why not."""

from bitmeter.tables.model import Field, Reading, Table
from bitmeter.tables.reader import read_table

__all__ = ["Field", "Reading", "Table", "read_table"]
