import dataclasses
from pathlib import Path
from typing import Annotated, Any

import pytest
import typer
from typer.testing import CliRunner

from bitmeter.cli.option_groups import option_group
from bitmeter.cli.table_options import with_table_options
from bitmeter.tables import Reading
from ledger.errors import InputError, naming_flags

MANUAL = (Path(__file__).parents[2] / "docs/reference/tables.md").read_text(encoding="utf-8")
FLAGS = {"--" + field.name.replace("_", "-") for field in dataclasses.fields(Reading)}


def noise_options(epsilon: Annotated[str | None, typer.Option("--epsilon")] = None):
    pass


def invoke(*arguments):
    app, seen = typer.Typer(rich_markup_mode=None), []

    @app.command()
    @option_group("noise", noise_options)
    @with_table_options
    def command(data: str, reading: dict[str, Any], noise: dict[str, Any], repeat: int = 1):
        seen.extend([data, Reading(**reading), noise, repeat])

    return CliRunner().invoke(app, arguments, catch_exceptions=False).output, seen


def test_option_groups_stack():
    flags = "--no-header --separator tab --missing-as=-1 --missing-as 99 --epsilon 2 --repeat 3"
    reading = Reading(header=False, separator="\t", missing_as=("-1", "99"))
    assert invoke("t.csv", *flags.split())[1] == ["t.csv", reading, {"epsilon": "2"}, 3]
    assert invoke("t.csv")[1] == ["t.csv", Reading(), {"epsilon": None}, 1]


def test_every_reading_option_has_a_documented_flag():
    usage, _ = invoke("--help")
    assert [flag for flag in FLAGS if flag not in usage or f"`{flag}" not in MANUAL] == []


@pytest.mark.parametrize(
    "options",
    [
        {"combine": "max"},
        {"encoding": "klingon"},
        {"encoding": "zlib"},
        {"separator": "ab"},
        {"decimal": ";"},
        {"skip_rows": -1},
    ],
)
def test_a_bad_option_names_its_flag(options):
    with (
        pytest.raises(InputError, match="--" + next(iter(options)).replace("_", "-")),
        naming_flags(),
    ):
        Reading(**options)


def test_the_manuals_example_runs():
    example = MANUAL.split("```python\n")[1].split("```")[0]
    exec(example, scope := {})
    assert len(scope["table"]) == 2
