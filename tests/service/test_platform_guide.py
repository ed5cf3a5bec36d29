"""The platform team's guide, followed step by step in an empty folder."""

import os
import re
import shlex
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from bitmeter import Ledger
from tests.support.service import Served

GUIDE = Path(__file__).resolve().parents[2] / "docs/guides/platform-team.md"
BLOCK = re.compile(r"(?:as `([\w.]+)`:\n\n)?```\w+\n(.*?)```", re.DOTALL)
GUIDE_URL = "http://127.0.0.1:8000"
PAST_THE_TRIAL = 150_000  # Milliseconds: its two minutes, and the wait for late reports.
PHONES = 100 if os.environ.get("BITMETER_LONG") else 15  # In each country. The guide has 100.


class Reader:
    """Types the guide's lines. Commands run in this process, and it sets the service's clock."""

    def __init__(self, cli, monkeypatch, stack):
        self.cli, self.monkeypatch, self.stack = cli, monkeypatch, stack
        self.service = self.stopped_at = None
        self.printed = {}

    def now(self):
        return self.stopped_at or time.time_ns() // 1_000_000

    def localised(self, text):
        return text.replace(GUIDE_URL, self.service.url) if self.service else text

    def type(self, line):
        line = re.sub(r"\$\(seq -f (\S+) (\d+)\)", sequence, self.localised(line))
        match shlex.split(line, comments=True):
            case ["export", *_]:
                name, command = re.fullmatch(r"export (\w+)=\$\(bitmeter (.*)\)", line).groups()
                self.monkeypatch.setenv(name, self.bitmeter(*shlex.split(command)).strip())
            case ["bitmeter", "serve", folder, "2>", _, "&"]:
                ledger = self.stack.enter_context(Ledger.open(folder, clock=self.now))
                self.service = self.stack.enter_context(Served(ledger))
            case ["bitmeter", "query", "start", *arguments]:
                self.stopped_at = self.now()  # However slow the machine, every phone is in time.
                self.bitmeter("query", "start", *arguments)
            case ["bitmeter", "query", "result", url, "ID"]:
                self.stopped_at += PAST_THE_TRIAL
                [query_id] = set(re.findall(r"[0-9a-f]{24}", self.printed["query start"]))
                self.bitmeter("query", "result", url, query_id)
            case ["bitmeter", *arguments, ">", file]:
                Path(file).write_text(self.bitmeter(*arguments))
            case ["bitmeter", *arguments]:
                self.bitmeter(*arguments)
            case ["python", script, *arguments]:
                self.monkeypatch.setattr(sys, "argv", [script, *arguments])
                exec(Path(script).read_text(), {})
            case _:
                raise AssertionError(f"this test cannot type: {line}")

    def bitmeter(self, *arguments):
        done = self.cli(*arguments)
        assert done.returncode == 0, done
        self.printed[" ".join(arguments[:2])] = done.stdout
        return done.stdout


def sequence(match):
    return " ".join(match[1] % number for number in range(1, int(match[2]) + 1))


@pytest.mark.slow
def test_the_guide_leads_to_a_figure_for_each_country(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    guide = GUIDE.read_text().replace("%g 100)", f"%g {PHONES})")
    guide = guide.replace("min_cohort: 50", f"min_cohort: {PHONES // 2}")
    with ExitStack() as stack:
        reader = Reader(cli, monkeypatch, stack)
        for file, text in BLOCK.findall(guide):
            if file:
                Path(file).write_text(reader.localised(text))
            else:
                for line in text.splitlines():
                    reader.type(line)

    figures = re.findall(r"^ +(\w\w) +(\d+) +[\d.]+ \(", reader.printed["query result"], re.M)
    assert figures == [("DE", str(PHONES)), ("FR", str(PHONES))]
    assert "within the policy, 0 warnings" in reader.printed["schedule check"]
    assert "screen-time" in reader.printed["schedule list"]
    assert Path("daily.csv").exists()
    assert "Audit passed" in reader.printed["audit ledger"]
