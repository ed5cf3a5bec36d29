"""Reading tables as people save them: the clean file's values, or a message saying why not."""

from bitmeter.shadowing import refuse_shadowing

refuse_shadowing("protocol")

from bitmeter.tables.model import Field, Reading, Table  # noqa: E402
from bitmeter.tables.reader import read_table  # noqa: E402

__all__ = ["Field", "Reading", "Table", "read_table"]
