"""Runs many real devices in one process: `python -m tests.service.devices_process PLAN`.

It prints a line when they are enrolled, answers until a query has no more use for them, waits for
a line on standard input, and prints each device's meter beside its comparison with the log.
"""

import json
import resource
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from bitmeter.remote import RemoteDevice


class BatteryDied(Exception):
    pass


class Dying(RemoteDevice):
    def _answer(self, *_):
        raise BatteryDied


def main(plan):
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 8192), most))
    owners, urls, seen_query = plan["devices"], plan["urls"], set()

    def enrol(number):
        folder = Path(plan["folder"]) / str(number)
        own_urls = urls[:: 1 if number % 2 else -1]
        token = owners[number]["token"]
        kind = Dying if owners[number]["fate"] == "dies holding its grant" else RemoteDevice
        return kind.enrol(folder, own_urls, token, key=plan["key"], patience=120)

    def is_finished(number):
        try:
            visit = devices[number].poll(owners[number])
        except BatteryDied:
            return True
        if visit.waiting:
            seen_query.add(number)
            return owners[number]["fate"] == "leaves after checking in"
        return number in seen_query

    def account(device):
        status, found = device.status(), device.compare()
        differences = [each.kind for each in found.differences]
        return [status.client, int(status.spent.private_bits), found.ok, differences]

    with ThreadPoolExecutor(16) as threads:
        devices = list(threads.map(enrol, range(len(owners))))
        print("enrolled", flush=True)
        active, give_up = list(range(len(owners))), time.monotonic() + 900
        while active and time.monotonic() < give_up:
            finished = list(threads.map(is_finished, active))
            active = [number for number, done in zip(active, finished, strict=True) if not done]
            time.sleep(0.3)
        if sys.stdin.readline():
            print(json.dumps(list(threads.map(account, devices))), flush=True)


if __name__ == "__main__":
    main(json.loads(Path(sys.argv[1]).read_text()))
