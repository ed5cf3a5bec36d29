"""The fuzzer's targets, run briefly and without atheris, so that they keep working."""

from random import Random

import pytest

from tests.fuzz.edits import edit
from tests.fuzz.specimens import Specimens
from tests.fuzz.targets import TARGETS, accepts


@pytest.fixture(scope="module")
def specimens(tmp_path_factory):
    made = Specimens(tmp_path_factory.mktemp("specimens"))
    with made.ledger:
        yield made


@pytest.mark.parametrize("name", TARGETS)
def test_a_parser_takes_its_own_output_and_refuses_damage_cleanly(specimens, name):
    seeds, check = TARGETS[name](specimens)
    for seed in seeds:
        check(seed)
    random = Random(name)
    assert False in {accepts(check, edit(random.choice(seeds), random)) for _ in range(25)}
