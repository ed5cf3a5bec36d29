"""Small random policies and histories, drawn from few enough choices that their rules interact."""

from msgspec.structs import replace

from ledger.budget.cost import Cost, Noise
from ledger.formats.entries import Mechanism
from ledger.formats.policy import METERS, Budget, Metric, Policy, Purpose, Tier
from ledger.formats.units import HOUR, MILLION

WINDOWS = [7 * HOUR, 24 * HOUR, 48 * HOUR, 100 * HOUR, None]
NOISES = [Noise(), *(Noise.of(epsilon=e) for e in ("0.000004", "0.25", "0.5", "1", "2", "3"))]
LIMITS = {
    "private_bits": [0, *(n * MILLION for n in (1, 1, 2, 2, 3, 3, 4, 6, 8))],
    "fractional_bits": [n * MILLION // 4 for n in (1, 2, 3, 4, 6, 8, 12, 16)],
    "epsilon": [n * MILLION // 2 for n in (1, 2, 3, 4, 6, 8, 12)],
}


def random_budgets(rng, least=0):
    budgets = []
    for window in rng.sample(WINDOWS, rng.randint(least, 2)):
        meters = rng.sample(METERS, rng.choice([1, 1, 2]))
        budgets.append(Budget(window, **{meter: rng.choice(LIMITS[meter]) for meter in meters}))
    return tuple(budgets)


def random_metric(rng, name):
    cap = rng.choice([None, None, MILLION // 2, MILLION, 2 * MILLION])
    return Metric(name, random_budgets(rng, 1), "0", "127", max_epsilon=cap)


def random_purposes(rng, metrics):
    names = [metric.name for metric in metrics]
    purposes = tuple(
        Purpose(use, tuple(sorted(rng.sample(names, rng.randint(1, len(names))))), budgets)
        for use in "pq"[: rng.choice([0, 0, 1, 2])]
        for budgets in [random_budgets(rng)]
    )
    return purposes or None


def random_policy(rng):
    metrics = tuple(random_metric(rng, name) for name in "ab"[: rng.randint(1, 2)])
    return Policy(1, "random", 10, 2, metrics, random_budgets(rng), random_purposes(rng, metrics))


def random_edit(rng, policy):
    """Redraw one or two parts of a policy."""
    for part in rng.sample(["per_client", "metric", "purposes"], rng.randint(1, 2)):
        if part == "per_client":
            policy = replace(policy, per_client=random_budgets(rng))
        elif part == "purposes":
            policy = replace(policy, purposes=random_purposes(rng, policy.metrics))
        else:
            name = rng.choice("ab")
            metrics = {m.name: m for m in policy.metrics} | {name: random_metric(rng, name)}
            policy = replace(policy, metrics=tuple(metrics[name] for name in sorted(metrics)))
    return policy


def random_cost(rng, purposes=(None, "p", "q")):
    metrics = rng.choice([("a",), ("a",), ("b",), ("a", "b")])
    return Cost(metrics, rng.choice(purposes), rng.choice([1, 1, 1, 2]), rng.choice(NOISES))


def random_tier(rng, name):
    metrics = rng.choice([None, None, ("a",), ("b",), ("a", "b")])
    cap = rng.choice([None, None, MILLION // 2, 2 * MILLION])
    return Tier(name, metrics, cap, random_budgets(rng))


def with_random_tiers(rng, policy):
    """Make a policy version 2, and drop, add or redraw its tiers s and t."""
    tiers = {tier.name: tier for tier in policy.tiers}
    for name in "st":
        tiers[name] = rng.choice([None, tiers.get(name), tiers.get(name), random_tier(rng, name)])
    return replace(policy, version=2, tiers=tuple(filter(None, map(tiers.get, "st"))))


def random_cost_of_any_mechanism(rng, purposes=(None, "p", "q")):
    cost = random_cost(rng, purposes)
    if rng.random() < 0.7:
        return cost
    return replace(cost, noise=Noise(), mechanism=Mechanism("laplace", cost.noise.epsilon))
