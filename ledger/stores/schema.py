"""The tables of a store, declared once for every engine."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Table:
    """Columns in order with their Python types, the primary key, and columns that are unique."""

    columns: dict[str, type]
    key: tuple[str, ...]
    unique: tuple[str, ...] = ()
    large_rows: bool = False


@dataclass(frozen=True)
class Schema:
    """One kind of database. `application_id` keeps SQLite files of different kinds apart."""

    name: str
    application_id: int
    version: int
    tables: dict[str, Table]
    sqlite_views: dict[str, str] = field(default_factory=dict)


def _view(kind: str, *fields: str) -> str:
    columns = ", ".join(f"json_extract(entry, '$.{name}') AS \"{name}\"" for name in fields)
    return f"SELECT idx, time, {columns} FROM log WHERE kind = '{kind}'"


# A client is known to these tables by `enrolled_at`, the index of its first enrol entry.
LEDGER = Schema(
    name="ledger",
    application_id=int.from_bytes(b"bitL"),
    version=1,
    tables={
        # The log.
        "entries": Table({"idx": int, "body": bytes}, ("idx",)),
        "head": Table({"id": int, "checkpoint": bytes, "state": bytes}, ("id",)),
        # The cache, which the log can rebuild.
        "nodes": Table({"height": int, "idx": int, "hash": bytes}, ("height", "idx")),
        "governance": Table({"idx": int}, ("idx",)),
        "clients": Table(
            {"enrolled_at": int, "client": str, "state": bytes}, ("enrolled_at",), ("client",)
        ),
        "spends": Table(
            {"enrolled_at": int, "chunk": int, "body": bytes}, ("enrolled_at", "chunk")
        ),
        "rounds": Table({"id": str, "opened_at": int, "closed_at": int}, ("id",)),
        # Decisions in open rounds; a refusal has no `granted_at`.
        "tickets": Table(
            {"round": int, "enrolled_at": int, "granted_at": int, "received_at": int},
            ("round", "enrolled_at"),
        ),
        # Beside the log.
        "links": Table({"tag": bytes, "enrolled_at": int}, ("tag",)),
        "payloads": Table({"received_at": int, "sealed": bytes}, ("received_at",)),
        "records": Table(
            {"space": str, "name": str, "value": bytes}, ("space", "name"), large_rows=True
        ),
    },
    sqlite_views={
        "log": (
            "SELECT idx, json_extract(entry, '$.kind') AS kind, json_extract(entry, '$.time') "
            "AS time, entry FROM (SELECT idx, CAST(body AS TEXT) AS entry FROM entries)"
        ),
        "log_rounds": _view("round", "query", "metrics", "purpose", "bits", "keep", "epsilon"),
        "log_grants": _view("grant", "client", "round"),
        "log_refusals": _view("refusal", "client", "round", "rule", "frees"),
        "log_receipts": _view("receipt", "client", "round"),
    },
)
