"""The ids by which a platform knows its clients. The log never holds one."""

import unicodedata

from ledger.errors import InputError

MAX_ID_LENGTH = 1024
OutsideId = str | int


def id_text(id_: object) -> str:
    """Return an id as text, in the one Unicode spelling under which it is linked."""
    if isinstance(id_, str):
        return unicodedata.normalize("NFC", id_)
    if hasattr(id_, "__index__") and not isinstance(id_, bool):
        return str(id_.__index__())
    raise InputError(f"a client's id is text or a whole number, not {type(id_).__name__}")
