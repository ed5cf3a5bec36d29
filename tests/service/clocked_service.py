"""The real service on a clock that a file sets: `python -m ... LEDGER CLOCK_FILE PORT`."""

import sys
from pathlib import Path

from bitmeter import Ledger
from bitmeter.service import Settings, authenticator, serve
from tests.support.service import QUICK


class FileClock:
    """A time that several processes share, and that stands still until a test moves it."""

    def __init__(self, path):
        self.path = Path(path)

    def __call__(self):
        return int(self.path.read_text())

    def set(self, time):
        draft = self.path.with_suffix(".new")
        draft.write_text(str(time))
        draft.replace(self.path)


if __name__ == "__main__":
    folder, clock, port = sys.argv[1], FileClock(sys.argv[2]), int(sys.argv[3])
    authenticator.system_clock = clock
    with Ledger.open(folder, clock=clock) as ledger:
        serve(ledger, Settings(**QUICK), port=port, ready=lambda url: print(url, flush=True))
