"""A PostgreSQL URL, held so that its password reaches the driver and nothing else."""

import re
from contextlib import suppress
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict

from ledger.errors import InputError

# A URL may set any of these itself. Keepalives end the wait for a server that has vanished.
_DEFAULTS = {
    "application_name": "bitmeter",
    "connect_timeout": "10",
    "keepalives_idle": "15",
    "keepalives_interval": "5",
    "keepalives_count": "3",
    "tcp_user_timeout": "30000",
}
# A raw @, / or ? in a password moves part of it into the host or the database's name.
_UNAMBIGUOUS = re.compile(r"[a-z]+://(?:[^@/?\x00]*@)?[^@\x00]*")
_PORTS = re.compile(r"[0-9]{0,5}(,[0-9]{0,5})*")
_SHOWN = re.compile(r"[\w.,:/-]{1,100}")


class PostgresUrl:
    """Prints as the host, port and database alone."""

    def __init__(self, url: str) -> None:
        self._options = {**_DEFAULTS, **_parse(url), "client_encoding": "UTF8"}

    def __repr__(self) -> str:
        host, port, database = (
            text if _SHOWN.fullmatch(text := self._options.get(name, "")) else ""
            for name in ("host", "port", "dbname")
        )
        return f"PostgreSQL at {host or 'the default host'}{port and ':'}{port}/{database}"

    def connect(self) -> psycopg.Connection[Any]:
        """Connect, with explicit transactions and no prepared statements."""
        return psycopg.connect(autocommit=True, prepare_threshold=None, **self._options)


def _parse(url: str) -> dict[str, Any]:
    # The driver's own message quotes the URL, so it is neither shown nor chained.
    with suppress(psycopg.Error, UnicodeError):
        if _UNAMBIGUOUS.fullmatch(url):
            options = conninfo_to_dict(url)
            if _PORTS.fullmatch(str(options.get("port", ""))):
                return options
    raise InputError(
        "a store's URL is malformed (it is not shown, since it may hold a password); write it as "
        "postgresql://USER:PASSWORD@HOST:PORT/DATABASE, with any @ / ? % or space in a part "
        "percent-encoded (%40 %2F %3F %25 %20)"
    )
