"""A SQLite store's migrations and views, made through sqlite-utils.

Import this only when one is due: sqlite-utils loads pandas if that is installed, which takes most
of a second.
"""

import sqlite3

from sqlite_utils import Database, Migrations

from ledger.stores.schema import Schema, Table


def raise_format(connection: sqlite3.Connection, schema: Schema, found: int) -> None:
    """Turn a file of an earlier format into one of the schema's, in the caller's transaction."""
    database = Database(connection, execute_plugins=False)
    for view in database.views:  # A table that a view reads cannot be reshaped.
        if view.name in schema.sqlite_views:
            view.drop()
    for version in range(found, schema.version):
        schema.sqlite_migrations[version](database)


def add_derived(connection: sqlite3.Connection, schema: Schema) -> None:
    """Make the missing derived tables and define the views, in the caller's transaction."""
    database = Database(connection, execute_plugins=False)
    migrations = Migrations(f"bitmeter {schema.name}")
    for name, table in schema.derived_tables.items():
        _add_creation(migrations, name, table)
    for applied in migrations.applied(database):
        if applied.name in schema.derived_tables and not database.table(applied.name).exists():
            # The table was lost, so its migration is due again.
            database.table(migrations.migrations_table).delete_where(
                "migration_set = ? AND name = ?", [migrations.name, applied.name]
            )
    migrations.apply(database)
    for name, select in schema.sqlite_views.items():
        database.create_view(name, select, replace=True)


def _add_creation(migrations: Migrations, name: str, table: Table) -> None:
    @migrations(name=name)
    def create(database: Database) -> None:
        made = database.create_table(name, dict(table.columns), pk=table.key, if_not_exists=True)
        for columns in table.indexes:
            made.create_index(columns, if_not_exists=True)
