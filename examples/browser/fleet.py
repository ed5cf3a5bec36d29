"""Made-up people with real devices, so that the page's device has a crowd to hide in."""

import random
import threading
import time
from contextlib import suppress
from pathlib import Path

from bitmeter.remote import RemoteDevice, ServiceError

LAP_SECONDS = 10  # Under the shortest schedule's period, so that each device visits in every one.


def run_fleet(folder: Path, url: str, key: Path, tokens: list[str], stop: threading.Event) -> None:
    """Enrol a device for each token, and have them visit in turn until told to stop."""
    people = [_made_up_values(random.Random(number)) for number in range(len(tokens))]
    while True:
        for number, (token, values) in enumerate(zip(tokens, people, strict=True)):
            home, next_turn = folder / str(number), time.monotonic() + LAP_SECONDS / len(tokens)
            with suppress(ServiceError):  # Its turn will come again.
                if not (home / "device.json").exists():
                    RemoteDevice.enrol(home, url, token, key=key, patience=0).close()
                with RemoteDevice(home, patience=0) as device:
                    device.visit(values)
            if stop.wait(max(next_turn - time.monotonic(), 0)):
                return


def _made_up_values(chance: random.Random) -> dict[str, float]:
    return {"screen_minutes": chance.gauss(210, 60), "sleep_hours": chance.gauss(7, 1)}
