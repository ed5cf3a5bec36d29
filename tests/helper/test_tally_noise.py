"""`tally_epsilon`: the sampler, and that nothing leaves either aggregator without its noise."""

import math
import random
from collections import Counter

import numpy as np
import pytest

from ledger.errors import InputError
from ledger.formats.entries import CloseEntry
from protocol.aggregation import noise
from tests.support.devices import Bench
from tests.support.ledgers import entries, make_ledger, policy

MILLION = 10**6


@pytest.mark.parametrize(("epsilon", "bits"), [(MILLION, 1), (350_001, 1), (3 * MILLION, 2)])
def test_the_noise_is_discrete_laplace_at_epsilon_over_the_bits(epsilon, bits):
    randbelow, draws = random.Random(epsilon).randrange, 10_000
    seen = Counter(noise.draw(epsilon, bits, randbelow) for _ in range(draws))
    decay = math.exp(-epsilon / MILLION / bits)
    chances = {z: (1 - decay) / (1 + decay) * decay ** abs(z) for z in range(-200, 201)}
    for z in range(-4, 5):
        assert abs(seen[z] - draws * chances[z]) < 4 * math.sqrt(draws * chances[z])
    assert noise.variance(epsilon, bits) == pytest.approx(
        sum(z * z * p for z, p in chances.items())
    )
    assert noise.draw(None, bits) == noise.variance(None, bits) == 0


def counted(bench, **options):
    """Return the tally of a round in which every answer is 0, as the leader stores it."""
    state = bench.start(method="uniform", find_range=False, bits_per_client=7, **options)
    bench.coordinator.submit(bench.reports(0))
    bench.coordinator._cohorts.step(state, state.round.id)
    return bench.coordinator.queries.get(state.id).round.outcome.tally


@pytest.mark.parametrize("has_helper", [False, True])
def test_every_count_has_noise_and_nothing_joint_is_kept(pair, has_helper):
    made = pair(tally_epsilon=MILLION // 2)
    if not has_helper:
        made.change_policy(helper=None)
    tally = counted(bench := made.bench(100))
    assert (tally.pairs, {cell.mean_offset for cell in tally.cells}) == ((), {0})
    assert bench.state.terms.setting(0).tally_variance == pytest.approx(2 * 14**2, rel=1e-3)
    ones = np.array([cell.ones for cell in tally.cells])
    assert len(ones) == 7 and len(set(ones)) >= 3 and 1 < np.abs(ones).mean() < 100


def test_noise_that_a_new_policy_asks_for_applies_to_a_round_that_is_open(pair):
    made = pair()
    made.change_policy(helper=None)
    bench = made.bench(60)
    state = bench.start(method="uniform", find_range=False)
    bench.coordinator.submit(bench.reports(0))
    made.change_policy(tally_epsilon=1000)
    bench.coordinator._cohorts.step(state, state.round.id)
    assert any(cell.ones for cell in state.round.outcome.tally.cells)

    made.change_policy(tally_epsilon=100)  # Too late for this count, which is then not used.
    assert "planned for less noise" in bench.coordinator.advance(state.id).reason
    assert [close.used for close in entries(made.ledger, CloseEntry)] == [False]
    with pytest.raises(InputError, match="dithering"):
        bench.start(method="dithering")


def test_without_it_counts_are_exact(tmp_path):
    with make_ledger(tmp_path / "ledger", policy("{window: lifetime, private_bits: 7}")) as ledger:
        tally = counted(Bench(ledger, 60))
    assert tally.pairs and not any(cell.ones for cell in tally.cells)
