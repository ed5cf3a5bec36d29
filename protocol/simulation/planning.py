"""How many clients, or how much budget, a wanted error takes. Found by simulating."""

import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from ledger.budget.cost import Cost, Noise, Number, Spent
from ledger.errors import InputError, argument
from protocol.query import Query
from protocol.simulation.accuracy import (
    Population,
    Simulation,
    fewest_clients,
    setting_for,
    simulate,
)

MOST_CLIENTS = 10**10
MOST_SIMULATED = 200_000  # Past this the error is taken to fall as one over the root.
_EPSILONS = ("0.1", "0.15", "0.25", "0.35", "0.5", "0.7", "1", "1.5", "2", "3", "4", "6", "8")
_BITS = (2, 3, 4, 6, 8, 12, 16)


class Plan(msgspec.Struct, frozen=True, kw_only=True):
    """A way to reach the wanted error or, if not `reached`, the nearest that was tried.

    `error` is the root mean squared error expected, in the same terms as `wanted`.
    """

    reached: bool
    wanted: float
    error: float | None
    relative: bool
    clients: int
    epsilon: Decimal | None
    bits_per_client: int
    cost: Spent  # To each client.
    stat: str
    method: str
    extrapolated: bool = False


def plan(
    query: Query,
    population: Population,
    error: float,
    *,
    relative: bool = True,
    clients: int | None = None,
    repeat: int = 60,
    seed: int | None = None,
    dropouts: float = 0.0,
    min_cohort: int = 100,
    min_cell: int = 10,
    tally_epsilon: Number | None = None,
    helper: bool = False,
    progress: Callable[[str, int, int], None] | None = None,
) -> Plan:
    """Find how many clients bring the error down to `error`, on values like the population's.

    Given `clients`, find the budget instead: the least epsilon that does it with the query's bits
    a client or, failing that, the fewest bits. If the query sets the noise, only bits are varied.
    """
    if not 0 < error < math.inf:
        example = argument("error=0.01", "--error 1%")
        raise InputError(f"the wanted error must be above 0, like {example}")
    seed = int(np.random.default_rng().integers(2**63)) if seed is None else seed
    common: dict[str, Any] = {"min_cohort": min_cohort, "min_cell": min_cell, "dropouts": dropouts}
    common |= {"tally_epsilon": tally_epsilon, "helper": helper}

    def attempt(query: Query, size: int) -> Plan:
        simulated = min(size, max(MOST_SIMULATED, 20 * least))
        result = simulate(
            query,
            population,
            clients=simulated,
            repeat=repeat,
            seed=seed,
            progress=progress,
            **common,
        )
        found = _error_of(result, relative)
        if found is not None:
            # A sum grows with the cohort, and so does its error.
            grows = not relative and query.stat in ("sum", "logproduct")
            found *= (simulated / size) ** (-0.5 if grows else 0.5)
        noise = Noise.of(query.epsilon, query.keep)
        cost = Cost(query.metrics, bits=query.bits_per_client, noise=noise).spent()
        return Plan(
            reached=found is not None and found <= error,
            wanted=error,
            error=found,
            relative=relative,
            clients=size,
            epsilon=None if cost.epsilon is None else cost.epsilon / query.bits_per_client,
            bits_per_client=query.bits_per_client,
            cost=cost,
            stat=result.stat,
            method=result.method,
            extrapolated=simulated < size,
        )

    least = fewest_clients(
        setting_for(query, population, min_cohort, min_cell, tally_epsilon, helper)
    )
    if clients is not None:
        return _least_budget(query, lambda each: attempt(each, clients))
    if not relative and query.stat in ("sum", "logproduct"):
        raise InputError(f"the error of a {query.stat} grows with the cohort; give it in percent")
    return search_clients(least, lambda size: attempt(query, size))


def _error_of(result: Simulation, relative: bool) -> float | None:
    if result.failures * 20 > len(result.estimates):
        return None
    if relative and result.nrmse is None:
        raise InputError("the true value is 0, so give the error in its own units, not in percent")
    return result.nrmse if relative else result.rmse


def search_clients(least: int, attempt: Callable[[int], Plan]) -> Plan:
    """Follow the square-root law from each attempt to the next, inside a shrinking bracket."""
    too_few, size, enough = least - 1, max(least, 5000), None
    for _ in range(12):
        tried = attempt(size)
        if tried.reached:
            enough = tried
        else:
            too_few = size
        ceiling = MOST_CLIENTS if enough is None else enough.clients
        ratio = 2.0 if tried.error is None else tried.error / tried.wanted
        if ceiling <= 1.2 * too_few or (tried.reached and ratio > 0.9):
            break
        size = int(size * min(max(1.1 * ratio**2, 1 / 16), 64))
        if not too_few < size < ceiling:
            size = ceiling if enough is None else int(math.sqrt(max(too_few, 1) * ceiling))
        unit = 10 ** max(len(str(size)) - 2, 0)
        size = max(min(-(-size // unit) * unit, MOST_CLIENTS), least)
        if enough is not None and size >= ceiling:
            break
    return enough or tried


def _least_budget(query: Query, attempt: Callable[[Query], Plan]) -> Plan:
    best = attempt(query)
    if best.reached and query.epsilon is None and query.keep is None:
        low, high = -1, len(_EPSILONS)
        while high - low > 1:
            middle = (low + high) // 2
            tried = attempt(replace(query, epsilon=_EPSILONS[middle]))
            low, high, best = (low, middle, tried) if tried.reached else (middle, high, best)
    for bits in _BITS:
        if not best.reached and bits > query.bits_per_client:
            try:
                best = attempt(replace(query, bits_per_client=bits))
            except InputError:  # The value has no more bits to give.
                break
    return best
