"""Print a pin of the lowest version that pyproject.toml allows, for each requirement.

The arguments name the extras to include. Run by `make lowest`.
"""

import re
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
REQUIREMENT = re.compile(r"(?P<name>[\w.-]+)(\[(?P<extras>.*)\])?(>=(?P<lowest>[\w.]+))?(,.*)?")


def pins(requirements: list[str]) -> Iterator[str]:
    for requirement in requirements:
        parts = REQUIREMENT.fullmatch(requirement)
        if parts and parts["name"] == PROJECT["name"]:
            for extra in parts["extras"].split(","):
                yield from pins(PROJECT["optional-dependencies"][extra])
        elif parts and parts["lowest"]:
            yield requirement.partition(",<")[0].replace(">=", "==")
        else:
            sys.exit(f"pyproject.toml: write {requirement!r} as NAME>=LOWEST")


if __name__ == "__main__":
    extras = [f"{PROJECT['name']}[{extra}]" for extra in sys.argv[1:]]
    print(*sorted(set(pins(PROJECT["dependencies"] + extras))), sep="\n")
