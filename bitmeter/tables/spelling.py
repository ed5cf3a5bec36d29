"""Text that only tables have: column names, rows of totals, and legacy code pages."""

import re
from collections.abc import Iterator
from contextlib import suppress

from ledger.errors import argument
from protocol.wire.spelling import DASHES as DASHES
from protocol.wire.spelling import fold, trim

_UNDECODED = re.compile("[\udc80-\udcff]")
_GAPS = re.compile(r"[\s_-]+")
_CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874)),
    *("cp932", "gb18030", "cp949", "cp950", "euc_jp", "mac_roman", "cp850", "cp866", "koi8_r"),
)
_TOTAL = re.compile(
    r"(?:(?:grand|sub)[ -]?)?"
    r"(?:totals?|totale|totaal|total général|sum|summe|somme|suma|gesamt|gesamtergebnis"
    r"|average|mean|итого|всего|合計|合计|总计|합계)\s*(?:\(.*\))?:?",
    re.IGNORECASE,
)


def setting(name: str, value: str) -> str:
    """Name an option with a word for its value, as the reader of a message would type it."""
    return argument(f"{name}={value!r}")


def encoding_advice() -> str:
    """Say how to name a file's code page."""
    return (
        f"name its code page with {argument('encoding')}, such as {setting('encoding', 'cp1252')}"
    )


def fold_name(name: str) -> str:
    """Fold a column's name, in which spaces, hyphens and underscores are alike."""
    return _GAPS.sub("_", fold(name))


def means_total(cell: object) -> bool:
    """Tell whether a cell is the label of a summary row."""
    return isinstance(cell, str) and _TOTAL.fullmatch(trim(cell)) is not None


def is_undecoded(text: str) -> bool:
    """Tell whether text holds bytes that its file's encoding could not decode."""
    return not text.isascii() and _UNDECODED.search(text) is not None


def decodings(text: str) -> Iterator[str]:
    """Yield text itself or, if it is not decoded, what each usual code page makes of it."""
    if not is_undecoded(text):
        yield text
        return
    for code_page in _CODE_PAGES:
        with suppress(UnicodeError):
            yield text.encode("utf-8", "surrogateescape").decode(code_page)


def quoted(name: str) -> str:
    """Show a name in a message: short, and with nothing that a terminal would obey."""
    name = trim(next(decodings(name), name))
    return repr(name if len(name) <= 60 else name[:60] + "...")


def listed(names: list[str] | tuple[str, ...], limit: int = 60) -> str:
    """Show names in a message."""
    rest = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(map(quoted, names[:limit])) + rest
