"""Reading from a table the ids of the clients who are to join or leave a tier."""

from bitmeter.api.id_checks import check_ids
from bitmeter.tables import Reading, read_table
from bitmeter.tables.objects import index_of_ids
from ledger.errors import InputError, argument
from ledger.ledger import Ledger
from ledger.shard.links import NAMED_IDS
from ledger.shard.tiers import TierChange, require_listed


def add_table_to_tier(
    ledger: Ledger,
    tier: str,
    data: object,
    *,
    id_column: str | None = None,
    reading: Reading | None = None,
    new_ids: bool = False,
) -> TierChange:
    """Put every client of a table in a tier.

    Ids that look like known clients' under another spelling are refused, unless `new_ids` vouches
    for them: the people meant would be left without the tier's limits.
    """
    require_listed(ledger.policy, [tier])
    id_column, ids = _read_ids(ledger, data, id_column, reading)
    check_ids(ledger, ids, id_column, new_id_column=False, new_ids=new_ids, record=True)
    return ledger.add_to_tier(tier, ids)


def remove_table_from_tier(
    ledger: Ledger,
    tier: str,
    data: object,
    *,
    id_column: str | None = None,
    reading: Reading | None = None,
) -> TierChange:
    """Take every client of a table out of a tier."""
    _, ids = _read_ids(ledger, data, id_column, reading)
    return ledger.remove_from_tier(tier, ids)


def _read_ids(
    ledger: Ledger, data: object, id_column: str | None, reading: Reading | None
) -> tuple[str, list[str]]:
    if (id_column := id_column or index_of_ids(data)) is None:
        raise InputError(f"name the column of ids with {argument('id_column', '--id')}")
    table = read_table(data, id_column=id_column, reading=reading or Reading())
    ledger.check_id_kind(NAMED_IDS)
    return id_column, table.ids or []
