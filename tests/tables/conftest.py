import pytest

from bitmeter.tables import Field, Reading, read_table
from ledger.errors import InputError, naming_flags


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file with no extension, and anything else as it is."""

    def read(source, *fields, id=None, **options):
        if isinstance(source, str | bytes):
            path = tmp_path / "table"
            path.write_bytes(source.encode() if isinstance(source, str) else source)
            source = path
        fields = [Field(field) if isinstance(field, str) else field for field in fields]
        return read_table(source, fields, id_column=id, reading=Reading(**options))

    return read


@pytest.fixture
def refusal(read, tmp_path):
    """Return the message with which `read` refuses a command, less the folder's name."""

    def refusal(*arguments, **options):
        with pytest.raises(InputError) as caught, naming_flags():
            read(*arguments, **options)
        # A chained error would print a library's own message, which may quote a cell.
        assert caught.value.__context__ is None or caught.value.__suppress_context__
        return str(caught.value).replace(f"{tmp_path}/", "")

    return refusal
