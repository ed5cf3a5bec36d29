"""Where an audit reads from: an export's folder, a URL, or a ledger's own stores."""

import os
import re
import stat
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from urllib.parse import urljoin, urlsplit

from auditor.checks.tree import claimed_size
from ledger.errors import InputError, StoreError, VerificationError, argument
from ledger.folder import Folder
from ledger.formats.entries import MAX_SHARDS
from ledger.formats.note import MAX_NOTE_BYTES
from ledger.formats.tiles import MAX_BUNDLE_BYTES, WIDTH, Tile, TileSource, shard_prefix
from ledger.shard.log_view import LogView
from ledger.shard.shard import Shard
from ledger.stores import open_store
from ledger.stores.sqlite import SqliteStore
from ledger.util import http
from ledger.util.clock import system_clock
from ledger.util.urls import split_http_url

SECONDS_A_READ = 60
_TILES_AHEAD = 4
_RETRY_PAUSES = (0.2, 1.0, 3.0)
_MAX_RETRY_AFTER = 30
_REDIRECTS = (301, 302, 303, 307, 308)
_MAX_REDIRECTS = 10
_TOKEN = re.compile(r"[\x21-\x7e]{1,4096}")


def _limit(path: str) -> int:
    """Return the most bytes that a path can honestly have."""
    if path.startswith("tile/"):
        return MAX_BUNDLE_BYTES if path.startswith("tile/entries/") else 32 * WIDTH
    return MAX_NOTE_BYTES


def _over_limit(path: str) -> VerificationError:
    return VerificationError(f"{path} is over its limit of {_limit(path):,} bytes")


class FolderSource:
    """One log in an export."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()

    def read(self, path: str) -> bytes | None:
        """Return a file's bytes, or None if it is not there."""
        try:
            found = (self._folder / path).stat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        if not stat.S_ISREG(found.st_mode):  # Opening a pipe would wait for ever.
            raise VerificationError(f"{path} is not a plain file")
        with (self._folder / path).open("rb") as file:
            data = file.read(min(found.st_size, _limit(path)) + 1)
        if len(data) > _limit(path):
            raise _over_limit(path)
        return data


class _Denied(InputError):
    """The server answered 401 or 403."""


class UrlSource:
    """One log served as tlog-tiles. The token goes to this URL, and never on to a redirect."""

    def __init__(self, url: str, token: str | None, size: int = 0) -> None:
        self._url = url
        self._token = token
        self._size = size
        self._http = http.HttpClient(connections=2 * _TILES_AHEAD + 1)
        self._threads = ThreadPoolExecutor(2 * _TILES_AHEAD)
        self._last: dict[int | None, int] = {}
        self._ahead: dict[int | None, dict[int, Future[bytes | None]]] = {}

    def __reduce__(self) -> tuple[type, tuple[str, str | None, int]]:
        return UrlSource, (self._url, self._token, self._size)

    def read(self, path: str) -> bytes | None:
        """Return a response's bytes, or None for "not found"."""
        if path != "checkpoint":
            tile = Tile.parse(path)
            return (
                self._read_ahead(tile)
                if tile.width == WIDTH and not tile.level
                else self._try(path)
            )
        self._size = claimed_size(note := self._try(path))
        return note

    def _read_ahead(self, tile: Tile) -> bytes | None:
        """Once tiles are read in order, fetch the next few, or round trips would set the pace."""
        level, index = tile.level, tile.index
        ahead = self._ahead.pop(level, {})
        if self._last.get(level) == index - 1:
            self._ahead[level] = {
                n: ahead.get(n) or self._threads.submit(self._try, Tile(level, n).path)
                for n in range(index + 1, min(index + 1 + _TILES_AHEAD, self._size // WIDTH))
            }
        self._last[level] = index
        return ahead[index].result() if index in ahead else self._try(tile.path)

    def _try(self, path: str) -> bytes | None:
        for pause in (*_RETRY_PAUSES, None):
            try:
                response = self._get(path)
            except http.NoAnswer as error:
                if isinstance(error, http.Unreachable) and path == "checkpoint":
                    raise InputError(f"cannot reach {self._url}: {error}; check the URL") from None
                if pause is None or isinstance(error, http.TimedOut):
                    raise StoreError(str(error)) from None
            else:
                if 200 <= response.status < 300:
                    return response.body
                if response.status in (404, 410):
                    return None
                if pause is None or response.status not in http.PASSING_TROUBLE:
                    break
                if response.retry_after is not None:
                    pause = min(response.retry_after, _MAX_RETRY_AFTER)
            time.sleep(pause)
        raise StoreError(f"the server answered {response.status}")

    def _get(self, path: str) -> http.Response:
        """Fetch a path, following redirects without the token."""
        url, token = self._url + path, self._token
        for redirects in range(_MAX_REDIRECTS + 1):
            response = self._fetch(url, token, path)
            if response.status in (401, 403):
                raise self._denied(response.status, was_redirected=redirects > 0)
            if (target := _redirect_target(url, response)) is None:
                break
            url, token = target, None
        return response

    def _fetch(self, url: str, token: str | None, path: str) -> http.Response:
        headers = {"Accept-Encoding": "gzip"}
        if token:
            headers["Authorization"] = f"Bearer {token}"
        try:
            return self._http.request(
                "GET", url, headers, limit=_limit(path), seconds=SECONDS_A_READ
            )
        except http.TooLong:
            raise _over_limit(path) from None
        except http.BadEncoding:
            raise VerificationError(f"{path} came in a damaged or unknown encoding") from None

    def _denied(self, status: int, was_redirected: bool) -> _Denied:
        if was_redirected:
            return _Denied(
                f"{self._url} redirects to a place that wants a token, and a token is never sent "
                "across a redirect; give the log's final URL"
            )
        if self._token:
            return _Denied(f"{self._url} refused the token ({status}); ask for an auditor's token")
        ways = argument("token", "--token, or set BITMETER_TOKEN")
        return _Denied(f"{self._url} needs an auditor's token; give {ways}")


def _redirect_target(url: str, response: http.Response) -> str | None:
    """Return where a response redirects to, if that is a well-formed place on the web."""
    if response.status not in _REDIRECTS or "Location" not in response.headers:
        return None
    try:
        target = urlsplit(urljoin(url, response.headers["Location"]))
        is_web = target.scheme in ("http", "https") and target.hostname and target.port != 0
    except ValueError:
        return None
    return target.geturl() if is_web else None


class StoreSource:
    """One shard of a ledger, opened at the first read so that a lost store is a finding."""

    def __init__(self, folder: Folder, number: int) -> None:
        self._folder = folder
        self._number = number
        self._shard: Shard | None = None
        self._view: LogView | None = None

    def read(self, path: str) -> bytes | None:
        """Return the checkpoint or a tile, as of the first read."""
        if self._shard is None:
            folder, settings = self._folder, self._folder.settings
            store = open_store(settings.stores[self._number], folder.path)
            if isinstance(store, SqliteStore):
                _require_room_for_journal(store.path)
            self._shard = Shard(settings.origins[self._number], store, folder.signer, system_clock)
        self._view = self._view or self._shard.view()
        return self._view.read(path)

    def close(self) -> None:
        """Release the store."""
        if self._shard:
            self._shard.close()


def _require_room_for_journal(path: Path) -> None:
    """A read-only copy is the auditor's trouble, and must not count against the log."""
    in_use = path.with_name(f"{path.name}-wal").exists()
    if path.is_file() and not in_use and not os.access(path.parent, os.W_OK):
        raise InputError(
            f"{path.parent} is read-only, and SQLite needs to write there even to read {path.name}; "
            "audit a writable copy, or an export"
        )


def is_url(source: object) -> bool:
    """Say whether a source names a place on the network."""
    return isinstance(source, str) and re.match(r"[A-Za-z][A-Za-z0-9+.-]*://", source) is not None


def url_shards(url: str, token: str | None, expected: int) -> list[TileSource]:
    """Return the shards served under a URL, of which the auditor has keys for `expected`."""
    parts = split_http_url(url, "a log", f"; give a token with {argument('token')}")
    if token is not None and not _TOKEN.fullmatch(token := token.strip()):
        raise InputError("the token is empty, or has spaces or unusual characters; copy it again")
    prefix = parts.geturl().removesuffix("/checkpoint").rstrip("/") + "/"
    shards = _discover(lambda folder: UrlSource(prefix + folder, token), expected)
    if not shards:
        raise InputError(f"{prefix} serves no checkpoint; check the URL")
    return shards


def export_shards(folder: Path, expected: int) -> list[TileSource]:
    """Return the shards of an export, of which the auditor has keys for `expected`."""
    if not folder.is_dir():
        problem = "is not a folder" if os.path.lexists(folder) else "does not exist"
        raise InputError(f"{folder} {problem}; name a ledger's folder, an export or a URL")
    if shards := _discover(lambda name: FolderSource(folder / name), expected):
        return shards
    # Tiles without a checkpoint are damaged evidence, where an unrelated folder is a slip.
    if (folder / "tile").is_dir():
        return [FolderSource(folder)]
    if any(folder.glob("shard-*/tile")):
        return [FolderSource(folder / shard_prefix(n, 2)) for n in range(max(expected, 2))]
    raise InputError(
        f"{folder} has no ledger.json, checkpoint or tiles; name a ledger or an export"
    )


def _discover(source_at: Callable[[str], TileSource], expected: int) -> list[TileSource]:
    # Some servers deny a path that they lack, so a denial counts only if nothing else answers.
    denials: list[_Denied] = []

    def is_there(source: TileSource) -> bool:
        try:
            return source.read("checkpoint") is not None
        except _Denied as denial:
            denials.append(denial)
            return False
        except (StoreError, VerificationError, OSError):
            return True  # The audit will meet the same trouble, and report it.

    if is_there(whole := source_at("")):
        return [whole]
    shards, found = [], 0
    for number in range(MAX_SHARDS):
        shards.append(source_at(shard_prefix(number, MAX_SHARDS)))
        if is_there(shards[-1]):
            found = number + 1
        elif number >= expected:
            break
    if denials and not found:
        raise denials[0]
    return shards[: max(found, expected)] if found else []
