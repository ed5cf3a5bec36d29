"""A helper that is attached as a folder. Only a ledger that has one loads it, and the auditor."""

from concurrent.futures import Executor
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from ledger.ledger import Ledger

if TYPE_CHECKING:
    from bitmeter.helper.helper import Helper


def open_local(path: Path, ledger: Ledger, executor: Executor | None = None) -> "Helper":
    """Run the helper in a folder inside the ledger's own process. That protects nothing."""
    from bitmeter.helper.folder import HelperFolder
    from bitmeter.helper.helper import Helper

    return Helper(
        HelperFolder(path), lambda: nullcontext(ledger.views()), clock=ledger.now, executor=executor
    )
