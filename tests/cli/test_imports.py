"""What the packages show, and what happens when a user's module has the name of one."""

import ast
import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LAZY = sorted(
    ".".join(file.parent.relative_to(ROOT).parts)
    for top in ("bitmeter", "ledger", "protocol", "auditor")
    for file in (ROOT / top).rglob("__init__.py")
    if "lazy_exports" in file.read_text()
)


def python(folder, *arguments):
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("name", LAZY)
def test_dir_shows_the_names_that_type_checkers_see(name):
    package = importlib.import_module(name)
    [typed] = [n for n in ast.parse(Path(package.__file__).read_text()).body if type(n) is ast.If]
    homes = {alias.asname: line.module for line in typed.body for alias in line.names}
    assert [each for each in dir(package) if each[0] != "_"] == package.__all__ == sorted(homes)
    for export, home in homes.items():
        assert getattr(package, export) is getattr(importlib.import_module(home), export)


@pytest.mark.parametrize(
    ("own", "program"),
    [
        ("protocol.py", "from bitmeter import run"),
        ("protocol.py", "import bitmeter.tables"),
        ("protocol.py", "from bitmeter.remote import Client"),
        ("ledger.py", "from bitmeter.remote import RemoteDevice"),
        ("auditor/__init__.py", "from bitmeter import audit"),
    ],
)
def test_a_module_that_hides_ours_is_named_and_not_run(tmp_path, own, program):
    (tmp_path / own).parent.mkdir(exist_ok=True)
    (tmp_path / own).write_text("print('ran')")
    message = f"{tmp_path / own.split('/')[0]} hides bitmeter's own package"
    imported = python(tmp_path, "-c", program)
    assert f"ImportError: {message}" in imported.stderr and "rename it" in imported.stderr
    command = python(tmp_path, "-m", "bitmeter", "status", "L")
    assert command.stderr.startswith(f"error: {message}")
    assert (command.returncode, command.stdout, imported.stdout) == (2, "", "")


def test_a_script_named_ledger_is_told_so(tmp_path):
    (tmp_path / "ledger.py").write_text("print('ran')\nfrom bitmeter import Ledger")
    done = python(tmp_path, "ledger.py")
    assert f"{tmp_path / 'ledger.py'} hides" in done.stderr and "my_ledger.py" in done.stderr
    assert done.stdout == "ran\n"


def test_a_folder_of_data_hides_nothing(tmp_path):
    (tmp_path / "ledger").mkdir()
    assert python(tmp_path, "-c", "from bitmeter import Cost").returncode == 0


def test_a_program_may_hide_a_package_that_it_never_needs(tmp_path):
    (tmp_path / "protocol.py").write_text("OWN = 1")
    program = "import protocol; from bitmeter import Ledger, audit; assert protocol.OWN"
    assert python(tmp_path, "-c", program).returncode == 0
