"""Populations and queries for testing estimators without a ledger."""

import numpy as np

from protocol.query import Query
from protocol.simulation.accuracy import Population, simulate
from protocol.wire.domain import Domain

COLOURS = ("red", "green", "blue", "black", "white", "grey")


def numbers(values, low=0, high=127, resolution=1):
    """A population with one numeric metric, x. Rows of a matrix are vectors."""
    length = values.shape[1] if np.ndim(values) == 2 else None
    return Population.of([Domain.between("x", low, high, resolution, length=length)], [values])


def pairs(x, y, low=0, high=127):
    return Population.of([Domain.between(name, low, high) for name in "xy"], [x, y])


def colours(count, rng):
    labels = rng.choice(COLOURS, count, p=[0.4, 0.3, 0.15, 0.1, 0.04, 0.01]).tolist()
    return Population.of([Domain.among("x", COLOURS)], [labels])


def ages(count, rng):
    """Skewed like a country's ages."""
    return np.rint(90 * rng.beta(1.2, 2, count))


def query_of(population, **options):
    return Query(metrics=tuple(domain.name for domain in population.domains), **options)


def simulated(population, repeat, *, clients=None, dropouts=0.0, liars=0, **options):
    fleet = {"clients": clients, "dropouts": dropouts, "liars": liars}
    return simulate(query_of(population, **options), population, repeat=repeat, seed=1, **fleet)
