"""The example starts, its page's device answers, and Ctrl-C leaves nothing behind."""

import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress

import pytest
from playwright.sync_api import expect

from bitmeter import Ledger
from tests.support.ledgers import grants
from tests.typescript.meter_page import ROOT, Tab

COMMAND = [sys.executable, "-m", "examples.browser"]
FIRST_RESULT = 180_000  # Milliseconds: several periods, since a loaded machine may fill none.


@contextmanager
def example(temporary):
    """Run it in a process group of its own, as a terminal would. Gives it, and what it says."""
    with subprocess.Popen(
        COMMAND,
        cwd=ROOT,
        env=os.environ | {"TMPDIR": str(temporary)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            said = ""
            while "Ctrl-C" not in said:
                line = process.stdout.readline()
                assert line, said
                said += line
            yield process, said
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def assert_stops_cleanly(process, temporary):
    assert process.communicate(timeout=60)[0].strip() == "Stopped. Nothing was kept."
    assert process.returncode == 0
    assert list(temporary.iterdir()) == []
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)


def test_the_pages_device_answers_beside_the_fleet(app, context, tmp_path):
    with example(tmp_path) as (process, said):
        page_url, _ = re.findall(r"http://127\.0\.0\.1:\d+", said)
        tab = Tab(context, page_url)
        expect(tab.answers.first).to_contain_text(re.compile("screen time|sleep"))
        client = tab.page.locator("bitmeter-meter").evaluate("it => it.device.status()")["client"]
        with Ledger.open(next(tmp_path.glob("*/ledger"))) as ledger:
            assert client in {grant.client for grant in grants(ledger)}

        results = tab.page.frame_locator("iframe")
        expect(results.get_by_text(re.compile(r"Latest: \d")).first).to_be_visible(
            timeout=FIRST_RESULT
        )
        tab.button("Ask devices for more").click()
        tab.button("Accept").click()
        expect(tab.budget("About age")).to_contain_text("1 of 1")

        tab.page.reload()
        expect(tab.budget("About age")).to_be_visible()  # So it is the same device.
        tab.page.get_by_label("language").select_option("de")
        expect(tab.button("Anhalten")).to_be_visible()
        assert tab.complaints == []

        os.killpg(process.pid, signal.SIGINT)
        assert_stops_cleanly(process, tmp_path)


def test_it_stops_its_service_when_it_alone_is_told_to_stop(app, tmp_path):
    with example(tmp_path) as (process, _):
        process.terminate()
        assert_stops_cleanly(process, tmp_path)


def test_a_port_in_use_is_explained(app):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        flag = f"--port={taken.getsockname()[1]}"
        done = subprocess.run([*COMMAND, flag], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 1
    assert re.fullmatch(r"cannot listen on port \d+: .*; choose another --port\n", done.stderr)
