"""The tables of a store, declared once for every engine."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sqlite_utils import Database


@dataclass(frozen=True)
class Table:
    """Columns in order with their Python types, the primary key, and columns that are unique."""

    columns: dict[str, type]
    key: tuple[str, ...]
    unique: tuple[str, ...] = ()
    large_rows: bool = False
    erasable: bool = False  # Its deleted rows must not stay on the disk.
    indexes: tuple[tuple[str, ...], ...] = ()  # Only a derived table has any.

    def definition(self, types: dict[type, str]) -> str:
        """Return what follows CREATE TABLE and the name, given an engine's names for the types."""
        parts = [f"{column} {types[kind]}" for column, kind in self.columns.items()]
        parts += [f"PRIMARY KEY ({', '.join(self.key)})", *(f"UNIQUE ({c})" for c in self.unique)]
        return f"({', '.join(parts)})"


@dataclass(frozen=True)
class Schema:
    """One kind of database. `application_id` keeps SQLite files of different kinds apart.

    `sqlite_migrations[n]` turns a file of version n into one of version n + 1. `remedy` is the
    advice for a corrupt file. Derived tables and views come with `Store.migrate`, under the same
    version: earlier releases can use a store that has them.
    """

    name: str
    application_id: int
    version: int
    tables: dict[str, Table]
    derived_tables: dict[str, Table] = field(default_factory=dict)
    sqlite_views: dict[str, str] = field(default_factory=dict)
    postgres_views: dict[str, str] = field(default_factory=dict)
    sqlite_migrations: dict[int, Callable[["Database"], object]] = field(default_factory=dict)
    remedy: str = "restore it from a backup"


_VIEWS = {
    "round": ("query", "metrics", "purpose", "bits", "keep", "epsilon"),
    "grant": ("client", "round"),
    "refusal": ("client", "round", "rule", "frees"),
    "receipt": ("client", "round"),
}
_NUMBERS = {"time", "bits", "keep", "epsilon", "round", "frees"}


def _views(entry: str, extract: Callable[[str, str], str]) -> dict[str, str]:
    """Return the log as tables for people to query, given one engine's way to read JSON."""

    def columns(*names: str) -> str:
        return ", ".join(
            f'{extract(name, "bigint" if name in _NUMBERS else "text")} AS "{name}"'
            for name in names
        )

    parsed = f"(SELECT idx, {entry} AS entry FROM entries) AS parsed"
    return {"log": f"SELECT idx, {columns('kind', 'time')}, entry FROM {parsed}"} | {
        f"log_{kind}s": f"SELECT idx, time, {columns(*names)} FROM log WHERE kind = '{kind}'"
        for kind, names in _VIEWS.items()
    }


def _typed(kind: type, names: str) -> dict[str, type]:
    return dict.fromkeys(names.split(), kind)


RESULT_TABLES = {
    "result_queries": Table(
        _typed(str, "id name asked_by purpose status statistic metrics filter baseline reason")
        | _typed(int, "start_ms end_ms granted")
        | _typed(float, "cost_private_bits cost_fractional_bits cost_epsilon spent_private_bits"),
        ("id",),
        indexes=(("start_ms", "id"), ("name", "start_ms", "id")),
    ),
    "result_parts": Table(
        _typed(str, "id segment attributes part notes")
        | _typed(int, "place withheld reports")
        | _typed(float, "estimate interval_low interval_high unclipped_low unclipped_high")
        | _typed(float, "difference difference_low difference_high"),
        ("id", "place"),
    ),
}


def _results_view(moment: str) -> dict[str, str]:
    """Return the view for dashboards, given one engine's way to turn milliseconds into a time."""
    select = f"""SELECT q.id AS "query", name,
        {moment.format("start_ms")} AS period_start, {moment.format("end_ms")} AS period_end,
        asked_by, purpose, status, statistic, metrics, q."filter" AS "filter", baseline,
        segment, attributes, part, withheld, estimate, interval_low, interval_high,
        unclipped_low, unclipped_high, difference, difference_low, difference_high, reports,
        granted, cost_private_bits, cost_fractional_bits, cost_epsilon, spent_private_bits,
        reason, notes, start_ms, end_ms, place
        FROM result_queries q JOIN result_parts p ON p.id = q.id"""
    return {"results": select}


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
        "spends": Table({"chunk": int, "body": bytes}, ("chunk",)),
        "rounds": Table({"id": str, "opened_at": int, "closed_at": int}, ("id",)),
        # Decisions in open rounds; a refusal has no `granted_at`.
        "tickets": Table(
            {"round": int, "enrolled_at": int, "granted_at": int, "received_at": int},
            ("round", "enrolled_at"),
        ),
        # Beside the log.
        "links": Table({"tag": bytes, "enrolled_at": int}, ("tag",), erasable=True),
        "payloads": Table({"received_at": int, "sealed": bytes}, ("received_at",), erasable=True),
        "records": Table(
            {"space": str, "name": str, "value": bytes},
            ("space", "name"),
            large_rows=True,
            erasable=True,
        ),
    },
    derived_tables=RESULT_TABLES,
    sqlite_views=_views("CAST(body AS TEXT)", lambda name, _: f"json_extract(entry, '$.{name}')")
    | _results_view("strftime('%Y-%m-%dT%H:%M:%SZ', {} / 1000, 'unixepoch')"),
    postgres_views=_views(
        "convert_from(body, 'UTF8')::json", lambda name, kind: f"(entry ->> '{name}')::{kind}"
    )
    | _results_view("to_timestamp({} / 1000)"),
)
