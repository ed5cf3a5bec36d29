"""Comparing text as people spell it: names, labels, and the words for no value."""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress

# Spaces of every width, direction marks, stray byte-order marks, and fixed-width exports' NULs.
_PADDING = (
    " \t\n\r\v\f\0\x85\xa0\u1680\u2028\u2029\u202f\u205f\u2060\u3000\ufeff"
    + "".join(map(chr, range(0x2000, 0x2010)))
    + "".join(map(chr, range(0x202A, 0x202F)))
)
_UNDECODED = re.compile("[\udc80-\udcff]")
_GAPS = re.compile(r"[\s_-]+")
_CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874)),
    *("cp932", "gb18030", "cp949", "cp950", "euc_jp", "mac_roman", "cp850", "cp866", "koi8_r"),
)
_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "(null)"}
    | {"none", "nil", "\\n", "missing", "(blank)", "undefined", "unknown", "?", ".", ".."}
)
DASHES = frozenset({"-", "--", "---", "\u2013", "\u2014", "\u2212"})
_TOTAL = re.compile(
    r"(?:(?:grand|sub)[ -]?)?"
    r"(?:totals?|totale|totaal|total général|sum|summe|somme|suma|gesamt|gesamtergebnis"
    r"|average|mean|итого|всего|合計|合计|总计|합계)\s*(?:\(.*\))?:?",
    re.IGNORECASE,
)
ENCODING_ADVICE = "name its code page with --encoding, such as --encoding cp1252"


def trim(text: str) -> str:
    """Drop the padding round a cell, and the ="..." that makes a spreadsheet keep it as text."""
    text = text.strip(_PADDING)
    if text.startswith('="') and text.endswith('"') and len(text) > 2:
        return text[2:-1].strip(_PADDING)
    return text


def is_blank(cell: object) -> bool:
    """Tell whether a cell holds nothing at all."""
    return cell is None or (isinstance(cell, str) and not cell.strip(_PADDING))


def fold(text: str) -> str:
    """Remove differences of case, width, accent composition and spacing."""
    return " ".join(unicodedata.normalize("NFKC", trim(text)).casefold().split())


def fold_name(name: str) -> str:
    """Fold a column's name, in which spaces, hyphens and underscores are alike."""
    return _GAPS.sub("_", fold(name))


def means_missing(text: str) -> bool:
    """Tell whether text is a usual way to write that there is no value."""
    folded = fold(text)
    return folded in _MISSING or folded in DASHES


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
