"""Making a helper, giving it a log to follow, and attaching it to a ledger."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import cache, partial
from pathlib import Path

from bitmeter.api import audit_sources as sources
from bitmeter.api.local_helper import open_local
from bitmeter.helper.folder import HelperFolder
from bitmeter.helper.follower import OpenLog
from bitmeter.helper.helper import LEAST_MINIMUMS, Helper
from ledger.errors import InputError, argument
from ledger.folder import Folder
from ledger.formats.policy import Policy
from ledger.formats.tiles import TileSource
from ledger.ledger import Ledger
from ledger.util.urls import is_loopback, split_http_url
from protocol.aggregation.helper_calls import HelperCalls, Readiness, ReadyRequest
from protocol.aggregation.helper_link import RemoteHelper, save_attachment
from protocol.aggregation.interface import Minimums


def open_helper(
    path: str | Path, log: str | Path, *, token: str | None = None, policy: Policy | None = None
) -> Helper:
    """Open a helper that follows a ledger's folder, an export or a URL.

    It keeps the minimums and noise of `policy`, where those are stricter than the log's.
    """
    folder = HelperFolder(path)
    shards = len({key.name for key in folder.log_keys})
    open_log: OpenLog
    if sources.is_url(log):
        split_http_url(str(log), "a log", f"; give a token with {argument('token')}")
        found = cache(partial(sources.url_shards, str(log), token, shards))
        open_log = partial(_served, found)
    else:
        open_log = partial(_on_disk, Path(log), shards)
    return Helper(folder, open_log, Minimums.of(policy) if policy else LEAST_MINIMUMS)


def attach_helper(ledger: Ledger, location: str | Path) -> Readiness:
    """Tell a ledger where the helper that its policy names is, once that helper has answered."""
    if (named := ledger.policy.helper) is None:
        raise InputError(
            "the policy in force names no helper; apply one that has `version: 2` and the line in "
            "helper.vkey as `helper:`"
        )
    helper: HelperCalls
    if sources.is_url(location):
        url = split_http_url(str(location), "a helper")
        if url.scheme == "http" and not is_loopback(url.hostname or ""):
            raise InputError(f"http://{url.netloc} is not encrypted; give the helper's https URL")
        helper = RemoteHelper(str(location), named, ledger)
    else:
        location = Path(location).absolute()
        helper = local = open_local(location, ledger)
        if local.key != named:
            raise InputError(f"the policy names the helper {named}, and {location} is {local.key}")
        local.follow()
    readiness = helper.ready(ReadyRequest())
    save_attachment(ledger, str(location))
    return readiness


@contextmanager
def _served(found: Callable[[], Sequence[TileSource]]) -> Iterator[Sequence[TileSource]]:
    yield found()


@contextmanager
def _on_disk(path: Path, shards: int) -> Iterator[Sequence[TileSource]]:
    if not (folder := Folder(path)).settings_file.exists():
        yield sources.export_shards(path, shards)
        return
    with ExitStack() as stack:
        numbers = range(len(folder.settings.stores))
        yield [stack.enter_context(closing(sources.StoreSource(folder, n))) for n in numbers]
