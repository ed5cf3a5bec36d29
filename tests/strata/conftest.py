import numpy as np
import pytest

from tests.support.estimating import ages


@pytest.fixture(scope="session")
def years():
    return ages(6000, np.random.default_rng(0))
