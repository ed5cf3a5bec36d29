"""Collections of arrays, through the real planner, dealer and tally."""

import numpy as np

from protocol.simulation.accuracy import setting_for
from protocol.simulation.arrivals import simulate_collection
from protocol.simulation.collection import collect_once
from tests.support.estimating import query_of

WIDE = 2**32 - 1


def setting_of(population, **options):
    return setting_for(query_of(population, **options), population, 100, 10)


def collected(population, *, seed=1, query=None, **period):
    setting = setting_of(population, **(query or {}))
    return collect_once(setting, population.grids, np.random.default_rng(seed), **period)


def in_order(population, repeat, *, query=None, **options):
    asked = query_of(population, **(query or {}))
    options = {"arrivals": "in-order", "repeat": repeat, "seed": 1} | options
    return simulate_collection(asked, population, **options)


def holds(estimate, truth):
    low, high = estimate.interval
    return low <= truth <= high


def says(estimate, words):
    return any(words in note for note in estimate.notes)
