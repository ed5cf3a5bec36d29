import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support.needs import need

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data and vectors."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    need(folder.is_dir(), "the folder ../shared, with outside data and vectors, is missing")
    return folder


@pytest.fixture
def cli(capsys):
    """Run a command in this process. Returns returncode, stdout and stderr."""
    from bitmeter.cli import main

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return subprocess.CompletedProcess(arguments, stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def cli_process():
    """Run a command as a real process."""

    def run(*arguments, env=None, **options):
        return subprocess.run(
            [sys.executable, "-m", "bitmeter", *map(str, arguments)],
            capture_output=True,
            text=True,
            timeout=170,
            env={**os.environ, **(env or {})},
            **options,
        )

    return run


# Suites of many processes, databases or whole fleets. Other slow tests are marked one by one.
SLOW_SUITES = (
    "tests/faults/",
    "tests/helper/",
    "tests/protocol/test_periods.py",
    "tests/service/test_commands.py",
    "tests/service/test_device_",
    "tests/service/test_lying_server.py",
    "tests/service/test_queries.py",
    "tests/service/test_results.py",
    "tests/service/test_schedules.py",
    "tests/service/test_visits.py",
    "tests/stores/test_backup.py",
    "tests/stores/test_init.py",
    "tests/stores/test_repair.py",
    "tests/stores/test_scrubbing.py",
    "tests/stores/test_shards.py",
    "tests/trust/test_witnessing.py",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(SLOW_SUITES):
            item.add_marker(pytest.mark.slow)
