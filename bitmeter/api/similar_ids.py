"""Finding new ids that differ from known ones only as exports of one column tend to differ.

`Ann` and `ann` may be two people, so they are never merged. The ledger keeps only hashes, so a
known spelling is found either by guessing it, or by a hash of its folded form kept from its table.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence

from ledger.ledger import Ledger
from ledger.outside_ids import plain_id

# By the hash of a folded id, the tag of the spelling that a table gave it.
_SPELLINGS = "ledger/id-spellings"
# An export respells a whole column, so a sample of a large table shows it.
_MOST_REMEMBERED = 20_000
_MOST_GUESSED = 5_000
_IDS_A_LOOKUP = 16_384
_WIDEST_PADDING = 20
_SPREADSHEET_DIGITS = 15

_PHONE_NUMBER = re.compile(r"\+?(?:[ ().-]{0,2}[0-9]){7,15}")
_NUMBERED = re.compile(r"\+?(?P<prefix>[^0-9]*+)(?P<digits>[0-9]++)")
_DECIMAL = re.compile(r"[0-9]{1,30}\.[0-9]+")


def find_similar(ledger: Ledger, unknown: Sequence[str]) -> list[str]:
    """Return those of these unlinked ids that are seen to be linked under a similar spelling."""
    directory = ledger.directory
    found: set[str] = set()

    def look_for(candidates: list[tuple[str, bytes]]) -> None:
        linked = directory.linked([tag for _, tag in candidates])
        found.update(id_ for id_, tag in candidates if tag in linked)

    for start in range(0, len(unknown), _IDS_A_LOOKUP):
        ids = unknown[start : start + _IDS_A_LOOKUP]
        folded = list(zip(ids, directory.tags_of(map(_fold, ids)), strict=True))
        with ledger.shards[0].records.read(_SPELLINGS) as spellings:
            kept = spellings.get_many([tag.hex() for _, tag in folded])
        look_for(folded + [(id_, kept[tag.hex()]) for id_, tag in folded if tag.hex() in kept])
    sample = _sample(unknown, _MOST_GUESSED)
    look_for([(id_, tag) for id_ in sample for tag in directory.tags_of(set(_guesses(id_)))])
    return [id_ for id_ in unknown if id_ in found]


def remember_spellings(ledger: Ledger, new: Sequence[str]) -> None:
    """Keep what `find_similar` needs to recognise these ids, which are about to be linked."""
    ids = [id_ for id_ in _sample(new, _MOST_REMEMBERED) if _fold(id_) != id_]
    if ids:
        names = [tag.hex() for tag in ledger.directory.tags_of(map(_fold, ids))]
        tags = ledger.directory.tags_of(map(plain_id, ids))
        with ledger.shards[0].records.write(_SPELLINGS) as spellings:
            # Sorted, so that the store's rows do not keep the table's order.
            spellings.put(dict(sorted(zip(names, tags, strict=True))))


def _sample(ids: Sequence[str], most: int) -> Sequence[str]:
    return ids[:: 1 + len(ids) // (most + 1)]


def _fold(id_: str) -> str:
    """Remove letter case, width, a +, leading zeros, a phone number's marks and doubtful digits."""
    text = " ".join(unicodedata.normalize("NFKC", plain_id(id_)).casefold().split())
    if _DECIMAL.fullmatch(text):
        return f"{float(text):.{_SPREADSHEET_DIGITS}g}"
    if _PHONE_NUMBER.fullmatch(text) and not _is_dotted_address(text):
        text = re.sub("[^0-9]", "", text)
    if numbered := _NUMBERED.fullmatch(text):
        return numbered["prefix"] + (numbered["digits"].lstrip("0") or "0")
    return text


def _is_dotted_address(text: str) -> bool:
    """Tell an IPv4 address, whose dots matter, from a phone number."""
    return text.count(".") == 3


def _guesses(id_: str) -> Iterator[str]:
    """Yield the spellings under which a caller, or 0.1.0, is likeliest to have linked an id."""
    folded = _fold(id_)
    for text in {id_, folded}:
        yield from (text.lower(), text.upper(), text.title(), text.capitalize())
    if numbered := _NUMBERED.fullmatch(id_):
        prefix, digits = numbered["prefix"], numbered["digits"].lstrip("0")
        yield from (prefix + digits.zfill(width) for width in range(1, _WIDEST_PADDING + 1))
    if folded.isdigit():
        yield from (f"+{folded}", f"0{folded}", f"00{folded}")
