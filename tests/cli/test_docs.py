import importlib
import re
import shlex
import sys
from pathlib import Path

import pytest
import typer

from bitmeter.cli import build_app

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
INDEX = ROOT / "docs/README.md"
MANUAL = "\n".join(page.read_text() for page in PAGES)
PUBLIC = [
    "bitmeter",
    "bitmeter.remote",
    "bitmeter.service",
    "bitmeter.tables",
    "ledger",
    "ledger.policies",
    "protocol",
    "auditor",
    "auditor.report",
]


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def commands(wanted=None):
    return typer.main.get_command(build_app(wanted)).commands


def test_the_readme_s_commands_work_as_it_says(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("people.csv").write_text("person,age\n" + "".join(f"{n},40\n" for n in range(150)))
    lines = blocks(PAGES[0].read_text(), "sh")[1].splitlines()
    for line in lines:
        done = cli(*shlex.split(line, comments=True)[1:])
        assert done.returncode == (3 if "exit 3" in line else 0), line
    assert "No device revealed more than 1 bit of age" in Path("report.html").read_text()


@pytest.mark.parametrize(
    "page", ["README.md", "docs/reference/meter.md", "docs/specification/protocol.md"]
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    [example] = blocks((ROOT / page).read_text(), "python")
    exec(example, {})
    assert list(tmp_path.glob("*/ledger.json"))


def test_examples_import_only_public_names():
    imports = re.findall(r"^from ([\w.]+) import (.*)", "".join(blocks(MANUAL, "python")), re.M)
    for package, names in imports:
        if package in sys.stdlib_module_names:
            continue
        assert package in PUBLIC
        assert set(names.split(", ")) <= set(importlib.import_module(package).__all__)


@pytest.mark.parametrize("package", PUBLIC)
def test_every_public_name_loads_and_is_described(package):
    module = importlib.import_module(package)
    assert all(getattr(module, name).__doc__ for name in module.__all__)
    assert not hasattr(module, "no_such_name")


def test_every_command_is_documented_has_an_example_and_loads_alone():
    listing = (ROOT / "docs/reference/commands.md").read_text()
    for name, command in commands().items():
        assert re.search(rf"`{name}\b", listing), name
        assert name in commands(name) and len(commands(name)) <= 5
        for part, leaf in getattr(command, "commands", {name: command}).items():
            assert re.search(rf"(`|{name} |\| ){part}\b", MANUAL), f"{name} {part}"
            assert "bitmeter " in leaf.help, f"{name} {part}"


def test_every_link_leads_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
                slugs = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
                assert anchor in slugs, f"{page.name}: {target}#{anchor}"


def test_the_index_lists_every_page():
    pages = {str(page.relative_to(INDEX.parent)) for page in INDEX.parent.rglob("*.md")}
    listed = set(re.findall(r"\]\(([^)#]*)\)", INDEX.read_text()))
    assert pages - listed == {INDEX.name}, "give each page a row in docs/README.md"


def test_every_source_path_that_a_page_names_exists():
    folders = "auditor|benchmarks|bitmeter|docs|ledger|policies|protocol|tests|\\.ci"
    source_path = rf"(?<![\w/.-])(?:{folders})/[\w/.-]*?(?:\.py|\.md|\.txt|\.yaml|/)(?=[`<\s])"
    for page in [*PAGES, ROOT / "docs/img/architecture.svg"]:
        for path in re.findall(source_path, page.read_text()):
            assert (ROOT / path).exists(), f"{page.name}: {path}"


def test_the_architecture_page_names_real_methods():
    page = (ROOT / "docs/architecture.md").read_text()
    places = re.findall(r"\| `([\w/]+)\.py` \| `(\w+)\.(\w+)` \|", page)
    assert len(places) == 4
    for path, class_name, method in places:
        module = importlib.import_module(path.replace("/", "."))
        assert method in vars(getattr(module, class_name))


def test_help_loads_nothing_heavy(cli_process):
    done = cli_process("--help", env={"PYTHONPROFILEIMPORTTIME": "1"})
    loaded = set(re.findall(r"\| +(\w+)$", done.stderr, re.M))
    assert "typer" in loaded
    assert not loaded & {"numpy", "cryptography", "fastapi", "jinja2", "sqlite3", "sqlite_utils"}
